"""Sweeps of whole cost matrices, row by row, and backtracking through them."""

from typing import Any

import numpy as np
from numba import njit
from numpy import ndarray as Array

from physiotorch.dtw.cpu.rows import Flag, classic_row, slope_rows
from physiotorch.lanes import filled, put_in_lane, store

CACHED_VALUES = 5376  # a strip of columns touches this many values (21 KiB of float32), so it stays in the L1 cache


@njit(nogil=True, cache=True)
def sweep(
    x: Array, y: Array, scales: Array, x_lengths: Array, x_items: Array, y_items: Array, last_row: Array,
    moves: Array | None, groups: Array, layout: Any, band: int, slope: Flag,
    squared: Flag, multichannel: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Fill `last_row` and `moves` for each of `groups`. A group has one pair per lane. `scales` is sqrt(weights)."""
    pairs, channels = scales.shape
    n = x.shape[2]
    m = y.shape[2]
    lanes = len(zeros)
    xs = np.zeros((n * channels, lanes), x.dtype)
    ys = np.zeros((m * channels, lanes), x.dtype)
    cells, stride, shift = layout
    planes = 1 if slope is None else 3  # values per column in `rows`
    cached_columns = CACHED_VALUES // (lanes * (planes + channels))
    width = max(cached_columns // 4 * 4, 32)  # of a strip; a multiple of the rows' UNROLL
    rows = np.empty((planes * m, lanes), x.dtype)
    edge = np.empty((3 * n, lanes), x.dtype)
    for group in groups:
        first = group * lanes
        shortest = n
        longest = 0
        used = min(lanes, pairs - first)
        for lane in range(used):
            shortest = min(shortest, x_lengths[first + lane])
            longest = max(longest, x_lengths[first + lane])
            put_in_lane(x[x_items[first + lane]], scales[first + lane], xs, lane)
            put_in_lane(y[y_items[first + lane]], scales[first + lane], ys, lane)
        for j in range(len(rows)):
            store(rows, j, filled(zeros, np.inf))
        for strip in range(0, m, width):
            paired = False
            for i in range(max(strip - band, 0), min(longest, strip + width + band, m + band)):
                start = max(i - band, strip)
                stop = min(i + band + 1, strip + width, m)
                resumed = start > max(i - band, 0)  # the row began in an earlier strip
                place = i, start, stop, resumed, group * cells + i * stride + shift
                if slope is None:
                    classic_row(xs, ys, channels, rows, edge, moves, place, squared, multichannel, zeros)
                elif paired:
                    paired = False  # already computed together with the previous row
                else:
                    # The first of two paired rows is never stored, so it must not be any pair's last row.
                    paired = 0 < i < shortest - 1 and band >= max(n, m)
                    slope_rows(xs, ys, channels, rows, edge, moves, place, paired, squared, multichannel, zeros)
                # Copy out the row for the pairs that end here.
                for lane in range(used if i + 1 >= shortest else 0):
                    if x_lengths[first + lane] == i + 1:
                        for j in range(start, stop):
                            last_row[first + lane, j] = rows[planes * j, lane]


@njit(nogil=True, cache=True)
def sweep_one(x: Array, y: Array, scale: Array, last_row: Array, squared: Flag, multichannel: Flag, zeros: Any) -> None:
    """One pair as a wavefront: each lane has its own strip of columns, and is one row behind the lane before it."""
    channels, n = x.shape
    m = y.shape[1]
    lanes = len(zeros)
    width = -(-m // lanes)
    steps = n + lanes - 1
    xs = np.zeros((steps * channels, lanes), x.dtype)
    ys = np.zeros((width * channels, lanes), x.dtype)
    for lane in range(lanes):
        put_in_lane(x, scale, xs[lane * channels :], lane)
        put_in_lane(y[:, lane * width : (lane + 1) * width], scale, ys, lane)
    rows = np.full((width, lanes), np.inf, x.dtype)
    edge = np.full((2 * steps + 2, lanes), np.inf, x.dtype)
    edge[1, 0] = 0
    for step in range(steps):
        classic_row(xs, ys, channels, rows, edge, None, (step, 0, width, True, 0), squared, multichannel, zeros)
        for lane in range(1, lanes):  # hand each strip's right edge to the next lane
            edge[2 * step + 2, lane] = edge[2 * step, lane - 1]
            edge[2 * step + 3, lane] = edge[2 * step + 1, lane - 1]
        finished = step - n + 1  # the lane that has just computed the last row
        if finished >= 0:
            for j in range(finished * width, min((finished + 1) * width, m)):
                last_row[j] = rows[j - finished * width, finished]


@njit(nogil=True, cache=True)
def walk(moves: Array, lanes: int, layout: Any, table: Array, x_lengths: Array, end: Array, path: Array) -> Array:
    """Fill `path` from the bits of `moves`, and return the paths' lengths."""
    lengths = np.zeros(len(end), np.int64)
    cells, stride, shift = layout
    count = len(table) - 1
    backwards = np.empty((path.shape[1], 2), np.int64)
    for pair in range(len(end)):
        group, lane = divmod(pair, lanes)
        i = x_lengths[pair] - 1
        j = end[pair] - 1
        length = 0
        dx = dy = 0  # the part of the current move that is still to be walked
        while i >= 0 and j >= 0:
            backwards[length, 0] = i
            backwards[length, 1] = j
            if dx + dy == 0:  # read the next move: the last one whose bit is set for this lane
                at = (group * cells + i * stride + j + shift) * count
                move = 0
                for k in range(count):
                    move = k + 1 if moves[np.uintp(at + k)] >> lane & 1 else move
                dx = table[move, 0]
                dy = table[move, 1]
            # A long move is walked one cell at a time: first along its long axis, and last diagonally.
            up, back = (1, 0) if dx > 1 else (0, 1) if dy > 1 else (dx, dy)
            i -= up
            j -= back
            dx -= up
            dy -= back
            length += 1
        for k in range(length):
            path[pair, k, 0] = backwards[length - 1 - k, 0]
            path[pair, k, 1] = backwards[length - 1 - k, 1]
        lengths[pair] = length
    return lengths


@njit(nogil=True, cache=True)
def scan_one(x: Array, y: Array, weights: Array, squared: bool, last_row: Array, starts: Array) -> None:
    """Subsequence DTW of one pair, column by column. A path may start in any column, and each cell records where."""
    channels, n = x.shape
    totals = np.full(n, np.inf, x.dtype)
    origins = np.zeros(n, np.int64)
    cells = np.empty(n, x.dtype)
    for j in range(y.shape[1]):
        cells[:] = 0
        for c in range(channels):
            for i in range(n):
                cells[i] += weights[c] * (x[c, i] - y[c, j]) ** 2
        corner = x.dtype.type(0)
        corner_origin = j
        above = x.dtype.type(np.inf)
        above_origin = j
        for i in range(n):
            left = totals[i]
            left_origin = origins[i]
            cell = cells[i] if squared else np.sqrt(cells[i])
            best, origin = (above, above_origin) if above < corner else (corner, corner_origin)
            best, origin = (left, left_origin) if left < best else (best, origin)
            totals[i] = best + cell if cell == cell else np.inf  # a NaN cell blocks the path
            origins[i] = origin
            corner = left
            corner_origin = left_origin
            above = totals[i]
            above_origin = origin
        last_row[j] = above
        starts[j] = above_origin
