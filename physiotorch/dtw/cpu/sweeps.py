"""Whole matrices, row by row, and the paths back through them."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from physiotorch.compiling import njit
from physiotorch.dtw.cpu.rows import Flag, classic_row, slope_rows
from physiotorch.lanes import filled, put_in_lane, store

CACHED_VALUES = 5376  # columns are swept in strips that touch this many, so that they stay in the L1 cache


@njit(nogil=True, cache=True)
def sweep(
    x: Array, y: Array, scales: Array, x_lengths: Array, x_items: Array, y_items: Array, last_row: Array,
    moves: Array | None, groups: Array, layout: Any, band: int, slope: Flag, squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Each lane sweeps one pair of each of `groups`. `scales` are the roots of the weights."""
    (pairs, channels), n, m, lanes = scales.shape, x.shape[2], y.shape[2], len(zeros)
    xs, ys = np.zeros((n * channels, lanes), x.dtype), np.zeros((m * channels, lanes), x.dtype)
    planes, (cells, stride, shift) = 1 if slope is None else 3, layout
    width = max(CACHED_VALUES // (lanes * (planes + channels)) // 4 * 4, 32)
    rows, edge = np.empty((planes * m, lanes), x.dtype), np.empty((3 * n, lanes), x.dtype)
    for group in groups:
        first, shortest, longest = group * lanes, n, 0
        used = min(lanes, pairs - first)
        for lane in range(used):
            shortest, longest = min(shortest, x_lengths[first + lane]), max(longest, x_lengths[first + lane])
            put_in_lane(x[x_items[first + lane]], scales[first + lane], xs, lane)
            put_in_lane(y[y_items[first + lane]], scales[first + lane], ys, lane)
        for j in range(len(rows)):
            store(rows, j, filled(zeros, np.inf))
        for strip in range(0, m, width):
            paired = False
            for i in range(max(strip - band, 0), min(longest, strip + width + band, m + band)):
                start, stop = max(i - band, strip), min(i + band + 1, strip + width, m)
                place = i, start, stop, start > max(i - band, 0), group * cells + i * stride + shift
                if slope is None:
                    classic_row(xs, ys, channels, rows, edge, moves, place, squared, several, zeros)
                elif paired:
                    paired = False  # done with the row before
                else:
                    paired = 0 < i < shortest - 1 and band >= max(n, m)  # a last row must reach `rows`
                    slope_rows(xs, ys, channels, rows, edge, moves, place, paired, squared, several, zeros)
                for lane in range(used if i + 1 >= shortest else 0):
                    if x_lengths[first + lane] == i + 1:
                        for j in range(start, stop):
                            last_row[first + lane, j] = rows[planes * j, lane]


@njit(nogil=True, cache=True)
def sweep_one(x: Array, y: Array, scale: Array, last_row: Array, squared: Flag, several: Flag, zeros: Any) -> None:
    """One pair as a wavefront: each lane has its own strip of columns, and is one row behind the lane before it."""
    (channels, n), m, lanes = x.shape, y.shape[1], len(zeros)
    width, steps = -(-m // lanes), n + lanes - 1
    xs, ys = np.zeros((steps * channels, lanes), x.dtype), np.zeros((width * channels, lanes), x.dtype)
    for lane in range(lanes):
        put_in_lane(x, scale, xs[lane * channels :], lane)
        put_in_lane(y[:, lane * width : (lane + 1) * width], scale, ys, lane)
    rows, edge = np.full((width, lanes), np.inf, x.dtype), np.full((2 * steps + 2, lanes), np.inf, x.dtype)
    edge[1, 0] = 0
    for step in range(steps):
        classic_row(xs, ys, channels, rows, edge, None, (step, 0, width, True, 0), squared, several, zeros)
        for lane in range(1, lanes):
            edge[2 * step + 2, lane], edge[2 * step + 3, lane] = edge[2 * step, lane - 1], edge[2 * step + 1, lane - 1]
        finished = step - n + 1
        if finished >= 0:
            for j in range(finished * width, min((finished + 1) * width, m)):
                last_row[j] = rows[j - finished * width, finished]


@njit(nogil=True, cache=True)
def walk(moves: Array, lanes: int, layout: Any, table: Array, x_lengths: Array, end: Array, path: Array) -> Array:
    """Fill `path` from the bits of `moves`, and return the paths' lengths."""
    lengths, (cells, stride, shift), count = np.zeros(len(end), np.int64), layout, len(table) - 1
    backwards = np.empty((path.shape[1], 2), np.int64)
    for pair in range(len(end)):
        group, lane = divmod(pair, lanes)
        i, j, length, dx, dy = x_lengths[pair] - 1, end[pair] - 1, 0, 0, 0
        while i >= 0 and j >= 0:
            backwards[length, 0], backwards[length, 1] = i, j
            if dx + dy == 0:
                at, move = (group * cells + i * stride + j + shift) * count, 0
                for k in range(count):
                    move = k + 1 if moves[np.uintp(at + k)] >> lane & 1 else move
                dx, dy = table[move, 0], table[move, 1]
            up, back = (1, 0) if dx > 1 else (0, 1) if dy > 1 else (dx, dy)
            i, j, dx, dy, length = i - up, j - back, dx - up, dy - back, length + 1
        for k in range(length):
            path[pair, k, 0], path[pair, k, 1] = backwards[length - 1 - k, 0], backwards[length - 1 - k, 1]
        lengths[pair] = length
    return lengths


@njit(nogil=True, cache=True)
def scan_one(x: Array, y: Array, weights: Array, squared: bool, last_row: Array, starts: Array) -> None:
    """Column by column, with a path free to start in any. Each cell carries its path's start along."""
    channels, n = x.shape
    totals, origins, cells = np.full(n, np.inf, x.dtype), np.zeros(n, np.int64), np.empty(n, x.dtype)
    for j in range(y.shape[1]):
        cells[:] = 0
        for c in range(channels):
            for i in range(n):
                cells[i] += weights[c] * (x[c, i] - y[c, j]) ** 2
        corner, corner_origin, above, above_origin = x.dtype.type(0), j, x.dtype.type(np.inf), j
        for i in range(n):
            left, left_origin, cell = totals[i], origins[i], cells[i] if squared else np.sqrt(cells[i])
            best, origin = (above, above_origin) if above < corner else (corner, corner_origin)
            best, origin = (left, left_origin) if left < best else (best, origin)
            totals[i], origins[i] = best + cell if cell == cell else np.inf, origin
            corner, corner_origin, above, above_origin = left, left_origin, totals[i], origin
        last_row[j], starts[j] = above, above_origin
