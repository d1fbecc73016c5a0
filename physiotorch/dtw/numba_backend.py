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

LANES, SOFT_LANES = {"classic": 16, "slope": 8}, 8  # as many as keep a step's values in registers
MOVE_BYTES = {"classic": 0.25, "slope": 1}  # for each cell of each of 16 pairs
FEW_PAIRS, LONG_ROW = 8, 256  # fewer pairs with rows so long are quicker one by one
SOFT_WORK = 8  # a soft cell takes at least as long as so many others
THREAD_CELLS = 4_000_000  # less work is not worth starting a thread for


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Array | None]:
    (pairs, _, n, m), (x, y, weights, x_lengths, _, x_items, y_items) = problem.sizes, _arrays(problem)
    lanes, scales, last_row = LANES[problem.step], np.sqrt(weights), np.full((pairs, m), np.inf, x.dtype)
    groups, zeros, slope = -(-pairs // lanes), (x.dtype.type(0),) * lanes, problem.step == "slope" or None
    moves = np.empty(groups * problem.layout.cells * (len(MOVES[problem.step]) - 1), np.uint16) if with_moves else None

    def in_lanes(own: Array) -> None:
        arrays = x, y, scales, x_lengths, x_items, y_items, last_row, moves
        sweep(*arrays, own, tuple(problem.layout), problem.band, slope, *_flags(problem), zeros)

    def one_by_one(own: Array) -> None:
        for pair in own[x_lengths[own] > 0]:
            rows = np.ascontiguousarray(x[x_items[pair], :, : x_lengths[pair]])
            sweep_one(rows, y[y_items[pair]], scales[pair], last_row[pair], *_flags(problem), zeros)

    if pairs < FEW_PAIRS and m >= LONG_ROW and problem.band >= max(n, m) and not (slope or with_moves):
        _share_out(one_by_one, pairs, problem)
    else:
        _share_out(in_lanes, groups, problem)
    return torch.from_numpy(last_row), moves


def trace(problem: Problem, moves: Array, end: Tensor, path: Tensor) -> Tensor:
    arrays = np.array(MOVES[problem.step]), problem.x_lengths.contiguous().numpy(), end.numpy(), path.numpy()
    return torch.from_numpy(walk(moves, LANES[problem.step], tuple(problem.layout), *arrays))


def soften(problem: Problem, gamma: float, with_gradients: bool) -> tuple[Tensor, ...]:
    (pairs, channels, n, m), arrays = problem.sizes, _arrays(problem)
    dtype, shapes = arrays[0].dtype, [(), (channels, n), (channels, m), (channels,)]
    results = [np.zeros((pairs * (with_gradients or not shape), *shape), dtype) for shape in shapes]
    options = tuple(problem.layout), problem.band, gamma, with_gradients, *_flags(problem)
    constants = power_series(dtype.itemsize), (dtype.type(0),) * SOFT_LANES
    groups = -(-pairs // SOFT_LANES)
    _share_out(lambda own: soft_sweep(*arrays, *results, own, *options, *constants), groups, problem, SOFT_WORK)
    cost, *gradients = map(torch.from_numpy, results)
    return cost, *(own if with_gradients else cost.new_empty(pairs, 0) for own in gradients)


def scan(problem: Problem) -> tuple[Tensor, Tensor]:
    (pairs, _, _, m), (x, y, weights, x_lengths, _, x_items, y_items) = problem.sizes, _arrays(problem)
    last_row, starts = np.empty((pairs, m), x.dtype), np.empty((pairs, m), np.int64)

    def work(own: Array) -> None:
        for pair in own:
            query, squared = (
                np.ascontiguousarray(x[x_items[pair], :, : x_lengths[pair]]),
                problem.metric == "sqeuclidean",
            )
            scan_one(query, y[y_items[pair]], weights[pair], squared, last_row[pair], starts[pair])

    _share_out(work, pairs, problem)
    return torch.from_numpy(last_row), torch.from_numpy(starts)


def _arrays(problem: Problem) -> list[Array]:
    return [tensor.detach().contiguous().numpy() for tensor in problem.tensors]


def _flags(problem: Problem) -> tuple[bool | None, bool | None]:
    return problem.metric == "sqeuclidean" or None, problem.x.shape[1] > 1 or None


def _share_out(work: Callable[[Array], None], count: int, problem: Problem, cell_work: int = 1) -> None:
    share_out(work, count, most_threads=cell_work * problem.sizes[0] * problem.layout.cells // THREAD_CELLS)
