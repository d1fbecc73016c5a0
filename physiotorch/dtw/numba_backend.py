"""The CPU back end: each SIMD lane sweeps the rows of one pair.

The slope step's long moves are built up a cell at a time. `entered` is the cost of reaching a cell by the diagonal;
`across` and `down` are those of reaching it one step further along a row or a column.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numba import njit
from numpy import ndarray as Array
from torch import Tensor

from physiotorch.dtw.lanes import filled, if_less, load, magnitude, root, store
from physiotorch.dtw.problem import MOVES, Problem

LANES, FEW_LANES = {"classic": 16, "slope": 8}, 4  # as many as keep a step's values in registers
CACHED_VALUES = 5376  # columns are swept in strips that touch this many, so that they stay in the L1 cache
UNROLL = 4  # columns in a loop body, which saves moving the carried values between registers
THREAD_CELLS = 4_000_000  # less work is not worth starting a thread for

Flag = bool | None


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Array | None]:
    x, y, weights, x_lengths = (tensor.detach().contiguous().numpy() for tensor in problem[:4])
    batch, n, m = len(x), x.shape[2], y.shape[2]
    lanes = LANES[problem.step] if batch > FEW_LANES else FEW_LANES
    groups = -(-batch // lanes)
    last_row = np.full((batch, m), np.inf, x.dtype)
    moves = np.empty((groups, n, m, lanes), np.uint8) if with_moves else None
    threads = max(min(torch.get_num_threads(), groups, batch * n * m // THREAD_CELLS), 1)
    # Numba compiles the branches on a None away, which leaves the inner loops straight.
    flags = (problem.step == "slope" or None, problem.metric == "sqeuclidean" or None, x.shape[1] > 1 or None)
    zeros = (x.dtype.type(0),) * lanes

    def work(thread: int) -> None:
        own = np.arange(thread, groups, threads)
        _sweep(x, y, weights, x_lengths, last_row, moves, own, problem.band, *flags, zeros)

    if threads == 1:
        work(0)
    else:
        with ThreadPoolExecutor(threads) as pool:  # unlike Numba's own threads, these leave nothing to break a fork
            list(pool.map(work, range(threads)))
    return torch.from_numpy(last_row), moves


def trace(problem: Problem, moves: Array, end: Tensor, path: Tensor) -> Tensor:
    x_lengths = problem.x_lengths.contiguous().numpy()
    return torch.from_numpy(_trace(moves, np.array(MOVES[problem.step]), x_lengths, end.numpy(), path.numpy()))


@njit(nogil=True, cache=True)
def _sweep(
    x: Array, y: Array, weights: Array, x_lengths: Array, last_row: Array, moves: Array | None, groups: Array,
    band: int, slope: Flag, squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    (batch, channels, n), m, lanes = x.shape, y.shape[2], len(zeros)
    xs, ys = np.zeros((n * channels, lanes), x.dtype), np.zeros((m * channels, lanes), x.dtype)
    ws = np.zeros((channels, lanes), x.dtype)
    planes = 1 if slope is None else 3
    width = CACHED_VALUES // (lanes * (planes + 1))
    rows, edge = np.empty((planes * m, lanes), x.dtype), np.empty((3 * n, lanes), x.dtype)
    for group in groups:
        first, shortest, longest = group * lanes, n, 0
        used = min(lanes, batch - first)
        for lane in range(used):
            shortest, longest = min(shortest, x_lengths[first + lane]), max(longest, x_lengths[first + lane])
            for c in range(channels):
                ws[c, lane] = weights[first + lane, c]
            _put_in_lane(x[first + lane], xs, lane)
            _put_in_lane(y[first + lane], ys, lane)
        for j in range(len(rows)):
            store(rows, j, filled(zeros, np.inf))
        for strip in range(0, m, width):
            paired = False
            for i in range(max(strip - band, 0), min(longest, strip + width + band, m + band)):
                start, stop = max(i - band, strip), min(i + band + 1, strip + width, m)
                place = i, start, stop, start > max(i - band, 0), (group * n + i) * m
                if slope is None:
                    _classic_row(xs, ys, ws, rows, edge, moves, place, squared, several, zeros)
                elif paired:
                    paired = False  # done with the row before
                else:
                    paired = 0 < i < shortest - 1 and band >= max(n, m)  # a last row must reach `rows`
                    _slope_rows(xs, ys, ws, rows, edge, moves, place, paired, squared, several, zeros)
                for lane in range(used if i + 1 >= shortest else 0):
                    if x_lengths[first + lane] == i + 1:
                        scale = _lone_weight(ws[0, lane], squared) if several is None else 1.0
                        for j in range(start, stop):
                            total = rows[planes * j, lane]
                            last_row[first + lane, j] = scale * total if total < np.inf else total


@njit(forceinline=True, _nrt=False)
def _cell(x0: Any, xs: Array, ys: Array, ws: Array, i: int, j: int, squared: Flag, several: Flag, zeros: Any) -> Any:
    """`x0` is row i's first channel. A lone channel's weight cannot change the path, so `_sweep` applies it last."""
    if several is None:
        difference = x0 - load(ys, j, zeros)
        return magnitude(difference) if squared is None else difference * difference
    channels = len(ws)
    difference = x0 - load(ys, j * channels, zeros)
    total = load(ws, 0, zeros) * difference * difference
    for c in range(1, channels):
        difference = load(xs, i * channels + c, zeros) - load(ys, j * channels + c, zeros)
        total = total + load(ws, c, zeros) * difference * difference
    return root(total) if squared is None else total


@njit(forceinline=True, _nrt=False)
def _put_in_lane(series: Array, interleaved: Array, lane: int) -> None:
    channels, length = series.shape
    for c in range(channels):
        for t in range(length):
            interleaved[np.uintp(t * channels + c), np.uintp(lane)] = series[c, t]  # unsigned: no wrap-around check


@njit(forceinline=True)
def _lone_weight(weight: float, squared: Flag) -> float:
    return np.sqrt(weight) if squared is None else weight


@njit(forceinline=True)
def _least(a: Any, b: Any) -> Any:
    return if_less(b, a, b, a)


@njit(forceinline=True, _nrt=False)
def _note_move(moves: Array | None, cell: int, options: Any, zeros: Any) -> None:
    """Store the number of the first cheapest of `options`, which come in the order of `MOVES`."""
    if moves is not None:
        best, move = options[0], filled(zeros, 0.0)
        for k in range(1, len(options)):
            best, move = _least(best, options[k]), if_less(options[k], best, filled(zeros, k), move)
        store(moves, cell, move)


@njit(forceinline=True, _nrt=False)
def _classic_row(
    xs: Array, ys: Array, ws: Array, rows: Array, edge: Array, moves: Array | None, place: Any,
    squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Advance `rows` to row i within a strip. `edge` carries the row's last values over to the next strip."""
    (i, start, stop, resumed, first_cell), left = place, filled(zeros, np.inf)
    x0 = load(xs, i * len(ws), zeros)
    if resumed:
        left, corner = load(edge, 2 * i, zeros), load(edge, 2 * i + 1, zeros)
    else:
        corner = load(rows, start - 1, zeros) if start else filled(zeros, np.inf if i else 0.0)

    def advance(j: int, left: Any, corner: Any) -> Any:
        above = load(rows, j, zeros)
        _note_move(moves, first_cell + j, (corner, above, left), zeros)
        total = _least(_least(corner, above), left) + _cell(x0, xs, ys, ws, i, j, squared, several, zeros)
        store(rows, j, total)
        return total, above

    blocks = (stop - start) // UNROLL
    for block in range(blocks):
        for k in range(UNROLL):
            left, corner = advance(start + block * UNROLL + k, left, corner)
    for j in range(start + blocks * UNROLL, stop):
        left, corner = advance(j, left, corner)
    store(edge, 2 * i, left)
    store(edge, 2 * i + 1, corner)


@njit(forceinline=True, _nrt=False)
def _slope_rows(
    xs: Array, ys: Array, ws: Array, rows: Array, edge: Array, moves: Array | None, place: Any, paired: bool,
    squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """As `_classic_row`, with a column's total, `entered` and `down` in `rows`.

    Storing these is what takes the time, so a `paired` next row is done in the same pass, straight from registers.
    """
    (i, start, stop, resumed, first_cell), m = place, len(rows) // 3
    blocked, x0 = filled(zeros, np.inf), load(xs, i * len(ws), zeros)
    if i == 0:
        if start == 0:
            store(rows, 0, _cell(x0, xs, ys, ws, i, start, squared, several, zeros))
            _note_move(moves, first_cell, (blocked,), zeros)
        return
    if resumed:
        carried = _load_three(edge, i, zeros)
    else:
        carried = blocked, blocked, load(rows, 3 * (start - 1), zeros) if start else blocked
    if paired:
        x1 = load(xs, (i + 1) * len(ws), zeros)
        below = _load_three(edge, i + 1, zeros) if resumed else (blocked, blocked, blocked)
        for j in range(start, stop):
            cell = _cell(x0, xs, ys, ws, i, j, squared, several, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j, zeros)
            cell = _cell(x1, xs, ys, ws, i + 1, j, squared, several, zeros)
            below, column = _slope_step(cell, below, column, moves, first_cell + m + j, zeros)
            _store_three(rows, j, column)
        _store_three(edge, i + 1, below)
    else:
        for j in range(start, stop):
            cell = _cell(x0, xs, ys, ws, i, j, squared, several, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j, zeros)
            _store_three(rows, j, column)
    _store_three(edge, i, carried)


@njit(forceinline=True, _nrt=False)
def _slope_step(cell: Any, carried: Any, column: Any, moves: Array | None, at: int, zeros: Any) -> Any:
    """From what the left and the upper neighbour pass on, what this cell passes to the right and downwards."""
    (entered, across, corner), (above, entered_above, down) = carried, column
    _note_move(moves, at, (corner, entered_above, entered, down, across), zeros)
    best = _least(_least(corner, _least(entered, across)), _least(entered_above, down))
    return (corner + cell, entered + cell, above), (best + cell, corner + cell, entered_above + cell)


@njit(forceinline=True, _nrt=False)
def _load_three(array: Array, at: int, zeros: Any) -> Any:
    return load(array, 3 * at, zeros), load(array, 3 * at + 1, zeros), load(array, 3 * at + 2, zeros)


@njit(forceinline=True, _nrt=False)
def _store_three(array: Array, at: int, values: Any) -> None:
    store(array, 3 * at, values[0])
    store(array, 3 * at + 1, values[1])
    store(array, 3 * at + 2, values[2])


@njit(nogil=True, cache=True)
def _trace(moves: Array, table: Array, x_lengths: Array, end: Array, path: Array) -> Array:
    lengths = np.zeros(len(end), np.int64)
    for item in range(len(end)):
        group, lane = divmod(item, moves.shape[3])
        i, j, length, dx, dy = x_lengths[item] - 1, end[item] - 1, 0, 0, 0
        while i >= 0 and j >= 0:
            path[item, length, 0], path[item, length, 1] = i, j
            if dx + dy == 0:
                dx, dy = table[moves[group, i, j, lane], 0], table[moves[group, i, j, lane], 1]
            up, back = (1, 0) if dx > 1 else (0, 1) if dy > 1 else (dx, dy)
            i, j, dx, dy, length = i - up, j - back, dx - up, dy - back, length + 1
        for k in range(length // 2):
            for axis in range(2):
                other = length - 1 - k
                path[item, k, axis], path[item, other, axis] = path[item, other, axis], path[item, k, axis]
        lengths[item] = length
    return lengths
