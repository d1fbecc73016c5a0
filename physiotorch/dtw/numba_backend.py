"""The CPU back end: compiled kernels with a pair in each SIMD lane, on as many threads as torch has."""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from physiotorch.batching import share_out
from physiotorch.dtw.cpu.soft import power_series, soft_sweep
from physiotorch.dtw.cpu.sweeps import scan_one, sweep, sweep_one, walk
from physiotorch.dtw.problem import MOVES, Problem

LANES = {"classic": 16, "slope": 8}  # pairs per SIMD vector: as many as let a step's values stay in registers
SOFT_LANES = 8  # the same for soft DTW
MOVE_BYTES = {"classic": 0.25, "slope": 1}  # per cell and pair: the lanes share a uint16 for each move but the first
FEW_PAIRS = 8  # with fewer pairs most lanes would be idle, so long pairs are swept one at a time
LONG_ROW = 256  # the samples of y from which that is faster
SOFT_WORK = 8  # a soft DTW cell takes at least this many times as long as a plain one
THREAD_CELLS = 4_000_000  # less work is not worth starting a thread for


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Array | None]:
    """Each pair's last row of accumulated costs (pair, m), and the move into each cell, packed as bits."""
    pairs, _, n, m = problem.sizes
    x, y, weights, x_lengths, _, x_items, y_items = _arrays(problem)
    lanes = LANES[problem.step]
    group_count = -(-pairs // lanes)  # rounded up
    zeros = (x.dtype.type(0),) * lanes  # its type tells Numba the dtype and the number of lanes
    slope = problem.step == "slope" or None  # a `Flag`
    scales = np.sqrt(weights)
    last_row = np.full((pairs, m), np.inf, x.dtype)
    words_per_cell = len(MOVES[problem.step]) - 1
    moves = np.empty(group_count * problem.layout.cells * words_per_cell, np.uint16) if with_moves else None

    def in_lanes(groups: Array) -> None:
        arrays = x, y, scales, x_lengths, x_items, y_items, last_row, moves
        sweep(*arrays, groups, tuple(problem.layout), problem.band, slope, *_flags(problem), zeros)

    def one_by_one(chosen: Array) -> None:
        for pair in chosen[x_lengths[chosen] > 0]:
            rows = np.ascontiguousarray(x[x_items[pair], :, : x_lengths[pair]])
            sweep_one(rows, y[y_items[pair]], scales[pair], last_row[pair], *_flags(problem), zeros)

    suits_wavefront = problem.band >= max(n, m) and not (slope or with_moves)
    if pairs < FEW_PAIRS and m >= LONG_ROW and suits_wavefront:
        _share_out(one_by_one, pairs, problem)
    else:
        _share_out(in_lanes, group_count, problem)
    return torch.from_numpy(last_row), moves


def trace(problem: Problem, moves: Array, end: Tensor, path: Tensor) -> Tensor:
    """Fill `path` by backtracking from column end - 1, and return the paths' lengths."""
    arrays = np.array(MOVES[problem.step]), problem.x_lengths.contiguous().numpy(), end.numpy(), path.numpy()
    return torch.from_numpy(walk(moves, LANES[problem.step], tuple(problem.layout), *arrays))


def soften(problem: Problem, gamma: float, with_gradients: bool) -> tuple[Tensor, ...]:
    """The soft cost (pair,), and its gradients for each pair's x, y and weights."""
    pairs, channels, n, m = problem.sizes
    arrays = _arrays(problem)
    dtype = arrays[0].dtype
    gradient_rows = pairs if with_gradients else 0
    gradient_shapes = [(channels, n), (channels, m), (channels,)]  # for x, y and the weights
    results = [np.zeros(pairs, dtype), *(np.zeros((gradient_rows, *shape), dtype) for shape in gradient_shapes)]
    options = tuple(problem.layout), problem.band, gamma, with_gradients, *_flags(problem)
    constants = power_series(dtype.itemsize), (dtype.type(0),) * SOFT_LANES
    group_count = -(-pairs // SOFT_LANES)  # rounded up

    def work(groups: Array) -> None:
        soft_sweep(*arrays, *results, groups, *options, *constants)

    _share_out(work, group_count, problem, SOFT_WORK)
    cost, *gradients = map(torch.from_numpy, results)
    return cost, *(gradient if with_gradients else cost.new_empty(pairs, 0) for gradient in gradients)


def scan(problem: Problem) -> tuple[Tensor, Tensor]:
    """(pair, m) each: the cost of the best match of x that ends at each sample of y, and where that match starts."""
    pairs, _, _, m = problem.sizes
    x, y, weights, x_lengths, _, x_items, y_items = _arrays(problem)
    last_row = np.empty((pairs, m), x.dtype)
    starts = np.empty((pairs, m), np.int64)

    def work(chosen: Array) -> None:
        for pair in chosen:
            query = np.ascontiguousarray(x[x_items[pair], :, : x_lengths[pair]])
            squared = problem.metric == "sqeuclidean"
            scan_one(query, y[y_items[pair]], weights[pair], squared, last_row[pair], starts[pair])

    _share_out(work, pairs, problem)
    return torch.from_numpy(last_row), torch.from_numpy(starts)


def _arrays(problem: Problem) -> list[Array]:
    return [tensor.detach().contiguous().numpy() for tensor in problem.tensors]


def _flags(problem: Problem) -> tuple[bool | None, bool | None]:
    """The kernels' `squared` and `multichannel` flags. Each is True or None, so Numba compiles a version for each."""
    return problem.metric == "sqeuclidean" or None, problem.x.shape[1] > 1 or None


def _share_out(work: Callable[[Array], None], count: int, problem: Problem, cell_work: int = 1) -> None:
    total_work = cell_work * problem.sizes[0] * problem.layout.cells
    share_out(work, count, most_threads=total_work // THREAD_CELLS)
