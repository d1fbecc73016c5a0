"""The CPU back end. Rows are stored flat as (time, lane), one batch item a lane, so that inner loops vectorise."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import torch
from numba import njit, uint64
from torch import Tensor

from physiotorch.dtw.problem import MOVES, Problem

LANES = 64
REACH = 3  # the longest move: so many blocked columns stand before each row
CELLS_PER_THREAD = 2**20  # less work does not repay starting a thread


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    """Each item's last row of accumulated costs (batch, m), and the moves (groups, n or 0, m * lanes)."""
    arrays = [t.detach().contiguous().numpy() for t in (problem.x, problem.y, problem.weights, problem.x_lengths)]
    (batch, _, n), m = problem.x.shape, problem.y.shape[2]
    lanes = max(1, min(LANES, batch))
    groups = -(-batch // lanes)
    row = np.full((batch, m), np.inf, arrays[0].dtype)
    moves = np.empty((groups, n * with_moves, m * lanes), np.uint8)
    options = (lanes, problem.step == "slope", problem.metric == "euclidean", problem.band)

    def run(span: tuple[int, int]) -> None:
        items = slice(span[0] * lanes, span[1] * lanes)
        x, y, weights, lengths = (array[items] for array in arrays)
        _accumulate(x, y, weights, lengths, row[items], moves[span[0] : span[1]], *options)

    threads = min(torch.get_num_threads(), groups, batch * n * m // CELLS_PER_THREAD)
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:  # a pool that outlived the call would not survive a fork
            list(pool.map(run, pairwise(groups * k // threads for k in range(threads + 1))))
    else:
        run((0, groups))
    return torch.from_numpy(row), torch.from_numpy(moves)


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    """Fill path (batch, max_len, 2) with the cells that lead to column end - 1, and return their number (batch,)."""
    lengths = torch.zeros_like(end)
    lanes = moves.shape[2] // problem.y.shape[2]
    arrays = (t.numpy() for t in (moves, problem.x_lengths.contiguous(), end, path, lengths))
    _trace(np.array(MOVES[problem.step]), lanes, *arrays)
    return lengths


@njit(cache=True, nogil=True)
def _to_lanes(series: np.ndarray, first: int, lanes: int, out: np.ndarray) -> None:
    for channel in range(series.shape[1]):
        for lane in range(min(lanes, len(series) - first)):
            source, target = series[first + lane, channel], out[channel]
            for t in range(len(source)):
                target[uint64(t * lanes + lane)] = source[t]


@njit(cache=True, nogil=True)
def _accumulate(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    x_lengths: np.ndarray,
    row: np.ndarray,
    moves: np.ndarray,
    lanes: int,
    slope: bool,
    root: bool,
    band: int,
) -> None:
    # Indices are unsigned: the test for a negative index would stop the loops from vectorising.
    (batch, channels, n), m = x.shape, y.shape[2]
    xs, ys = np.zeros((channels, n * lanes), x.dtype), np.zeros((channels, m * lanes), x.dtype)
    ws = np.zeros((channels, lanes), x.dtype)
    totals, costs = np.empty((4, (m + REACH) * lanes), x.dtype), np.empty((4, (m + REACH) * lanes), x.dtype)
    one, two, three = uint64(lanes), uint64(2 * lanes), uint64(3 * lanes)
    for group in range(len(moves)):
        first = group * lanes
        count = min(lanes, batch - first)
        _to_lanes(x, first, lanes, xs)
        _to_lanes(y, first, lanes, ys)
        _to_lanes(weights.reshape(batch, channels, 1), first, lanes, ws)
        totals[:] = np.inf
        costs[:] = np.inf
        for i in range(min(n, m + band)):
            low, high = max(0, i - band), min(m, i + band + 1)
            start, size = uint64((low + REACH) * lanes), uint64((high - low) * lanes)
            d0, d1, d2, d3 = totals[i & 3], totals[(i - 1) & 3], totals[(i - 2) & 3], totals[(i - 3) & 3]
            c0, c1, c2 = costs[i & 3], costs[(i - 1) & 3], costs[(i - 2) & 3]
            for k in range(start - three, start):  # the band has moved on since this buffer was last used
                d0[k] = c0[k] = np.inf
            for k in range(size):
                c0[start + k] = 0
            for c in range(channels):
                here = uint64(i * lanes)
                if lanes == 1:
                    for k in range(size):
                        gap = xs[c, here] - ys[c, start - three + k]
                        c0[start + k] += ws[c, 0] * gap * gap
                    continue
                for j in range(low, high):
                    there = uint64(j * lanes)
                    for k in range(one):
                        gap = xs[c, here + k] - ys[c, there + k]
                        c0[there + three + k] += ws[c, k] * gap * gap
            if root:
                for k in range(size):
                    c0[start + k] = np.sqrt(c0[start + k])
            if slope:
                for k in range(size):
                    p = start + k
                    tall = min(d2[p - one], d3[p - one] + c2[p]) + c1[p]
                    wide = min(d1[p - two], d1[p - three] + c0[p - two]) + c0[p - one]
                    d0[p] = min(d1[p - one], min(tall, wide)) + c0[p]
            if i == 0:
                for k in range(one):
                    d0[start + k] = c0[start + k]
            if not slope:
                for j in range(max(low, int(i == 0)), high):
                    there = uint64((j + REACH) * lanes)
                    for k in range(one):
                        p = there + k
                        d0[p] = min(min(d1[p - one], d1[p]), d0[p - one]) + c0[p]
            if moves.shape[1]:
                chosen = moves[group, i]
                for k in range(size):
                    p = start + k
                    best, move = d1[p - one], 0
                    tall, wide = (d2[p - one] + c1[p], d1[p - two] + c0[p - one]) if slope else (d1[p], d0[p - one])
                    best, move = (tall, 1) if tall < best else (best, move)
                    best, move = (wide, 2) if wide < best else (best, move)
                    if slope:
                        tall, wide = d3[p - one] + c2[p] + c1[p], d1[p - three] + c0[p - two] + c0[p - one]
                        best, move = (tall, 3) if tall < best else (best, move)
                        move = 4 if wide < best else move
                    chosen[p - three] = move
            for lane in range(count):
                if x_lengths[uint64(first + lane)] == i + 1:
                    for j in range(low, high):
                        row[first + lane, j] = d0[(j + REACH) * lanes + lane]


@njit(cache=True, nogil=True)
def _trace(
    table: np.ndarray,
    lanes: int,
    moves: np.ndarray,
    x_lengths: np.ndarray,
    end: np.ndarray,
    path: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for item in range(len(end)):
        i, j, count, cells = x_lengths[item] - 1, end[item] - 1, 0, path[item]
        while i >= 0 and j >= 0:
            move = moves[item // lanes, i, j * lanes + item % lanes]
            dx, dy = table[move, 0], table[move, 1]
            for back in range(max(dx, dy)):
                cells[count, 0], cells[count, 1] = i - back * (dx > 1), j - back * (dy > 1)
                count += 1
            i, j = i - dx, j - dy
        for k in range(count // 2):
            for axis in range(2):
                cells[k, axis], cells[count - 1 - k, axis] = cells[count - 1 - k, axis], cells[k, axis]
        lengths[item] = count
