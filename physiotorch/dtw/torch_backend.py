"""The reference back end: tensor operations on one anti-diagonal of the whole batch at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from physiotorch.devices import constant
from physiotorch.dtw.problem import MOVES, Problem

MOVE_BYTES = dict.fromkeys(MOVES, 1)  # per cell: a move is stored as one uint8


class Diagonal(NamedTuple):
    """One anti-diagonal, indexed by row.

    A cell outside the matrix or the band costs inf, and its `place` is a spare slot after all the real cells.
    """

    number: int
    columns: Tensor  # (n,)
    place: Tensor  # (n,) in the problem's layout
    difference: Tensor  # (pair, channels, n)
    cost: Tensor  # (pair, n)


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    """Each pair's last row of accumulated costs (pair, m), and the move into each cell."""
    pairs, _, n, m = problem.sizes
    moves = problem.x.new_zeros(pairs, (problem.layout.cells + 1) * with_moves, dtype=torch.uint8)
    blocked = problem.x.new_full((pairs, n), inf)
    ends = []
    # The latest diagonals, newest first. The longest move comes from four diagonals back and pays for three cells.
    totals = deque([blocked] * 4, maxlen=4)
    costs = deque([blocked] * 3, maxlen=3)
    for diagonal in _diagonals(problem, range(n + m - 1)):
        costs.appendleft(diagonal.cost)
        arrivals = []
        for dx, dy in MOVES[problem.step]:
            arrival = _shift(totals[dx + dy - 1], dx)
            for back in range(max(dx, dy) - 1, 0, -1):  # the cells that a long move passes through
                arrival = arrival + _shift(costs[back], back * (dx > 1))
            arrivals.append(arrival)
        best, move = torch.stack(arrivals).min(0)
        totals.appendleft(best + costs[0] if diagonal.number else costs[0])
        ends.append(_in_last_row(problem, totals[0]))
        if with_moves:
            moves[:, diagonal.place] = move.byte()
    return _last_row(problem, ends).masked_fill(problem.x_lengths[:, None] == 0, inf), moves


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    """Fill path (pair, max_len, 2) with the cells that lead to column end - 1, and return their number (pair,)."""
    table = constant(MOVES[problem.step], end.device)
    cells, row_stride, shift = problem.layout
    cell = torch.stack([problem.x_lengths, end], 1) * (end[:, None] > 0) - 1
    remaining = torch.zeros_like(cell)  # the part of the current move that is still to be walked
    for position in range(path.shape[1]):
        path[:, position] = cell
        place = (cell[:, :1] * row_stride + cell[:, 1:] + shift).clamp(0, cells)
        move = moves.gather(1, place)[:, 0]
        remaining = torch.where(remaining.any(1, keepdim=True), remaining, table[move.long()])
        # A long move is walked one cell at a time: first along its long axis, and last diagonally.
        step = torch.where(remaining.amax(1, keepdim=True) > 1, (remaining > 1).long(), remaining)
        cell = cell - step
        remaining = remaining - step
        cell = cell.masked_fill((cell < 0).any(1, keepdim=True), -1)
    return turn_around(path)


def soften(problem: Problem, gamma: float, with_gradients: bool) -> tuple[Tensor, ...]:
    """The soft cost (pair,), and its gradients for each pair's x, y and weights."""
    pairs, _, n, m = problem.sizes
    shares = problem.x.new_zeros(3, pairs, (problem.layout.cells + 1) * with_gradients)
    previous = before_previous = problem.x.new_full((pairs, n), inf)
    ends = []
    for diagonal in _diagonals(problem, range(n + m - 1)):
        arrivals = -torch.stack([_shift(before_previous, 1), _shift(previous, 1), previous]) / gamma
        before_previous = previous
        previous = diagonal.cost - gamma * arrivals.logsumexp(0) if diagonal.number else diagonal.cost
        ends.append(_in_last_row(problem, previous))
        if with_gradients:
            shares[..., diagonal.place] = arrivals.softmax(0).nan_to_num()
    cost = _last_row(problem, ends).gather(1, (problem.y_lengths[:, None] - 1).clamp(min=0))[:, 0]
    if with_gradients:
        return cost, *_soft_gradients(problem, shares)
    return cost, *(cost.new_empty(pairs, 0) for _ in range(3))


def scan(problem: Problem) -> tuple[Tensor, Tensor]:
    """(pair, m) each: the cost of the best match of x that ends at each sample of y, and where that match starts."""
    pairs, _, n, m = problem.sizes
    previous = before_previous = problem.x.new_full((pairs, n), inf)
    previous_start = before_previous_start = problem.x_lengths.new_zeros(pairs, n)
    ends = []
    starts = []
    for diagonal in _diagonals(problem, range(n + m - 1)):
        best, move = torch.stack([_shift(before_previous, 1, 0), _shift(previous, 1), previous]).min(0)
        origins = torch.stack(
            [_shift(before_previous_start, 1, diagonal.number), _shift(previous_start, 1, 0), previous_start]
        )
        before_previous = previous
        before_previous_start = previous_start
        previous = best + diagonal.cost
        previous_start = origins.gather(0, move[None])[0]
        ends.append(_in_last_row(problem, previous))
        starts.append(_in_last_row(problem, previous_start))
    return _last_row(problem, ends), _last_row(problem, starts)


def turn_around(path: Tensor) -> Tensor:
    """Reverse each path in place, leaving its padding at the end, and return the lengths."""
    lengths = (path[..., 0] >= 0).sum(1)
    order = (lengths[:, None] - 1 - torch.arange(path.shape[1], device=path.device)) % path.shape[1]
    path.copy_(path.gather(1, order[..., None].expand_as(path)))
    return lengths


def _soft_gradients(problem: Problem, shares: Tensor) -> tuple[Tensor, ...]:
    """The backward pass of soft DTW.

    A cell's occupancy is the probability that the path goes through it. Each cell passes its occupancy back to its
    three predecessors, in proportion to their `shares`.
    """
    pairs, channels, n, m = problem.sizes
    grad_x, grad_y, grad_weights = (problem.x.new_zeros(pairs, channels, *size) for size in ([n], [m], []))
    in_last_row = torch.arange(n, device=grad_x.device) == problem.x_lengths[:, None] - 1
    arriving = later = grad_x.new_zeros(pairs, n)  # what has been passed to the next diagonal, and to the one after
    for diagonal in _diagonals(problem, range(n + m - 2, -1, -1)):
        inside = diagonal.cost.isfinite()
        is_last_cell = in_last_row * (diagonal.columns == problem.y_lengths[:, None] - 1)
        occupancy = (arriving + is_last_cell) * inside
        corner, above, left = shares[..., diagonal.place] * occupancy
        arriving = later + pad(above, (-1, 1)) + left
        later = pad(corner, (-1, 1))
        if problem.metric == "euclidean":
            occupancy = (occupancy / (2 * diagonal.cost)).where(diagonal.cost > 0, 0)
        difference = diagonal.difference.where(inside[:, None], 0)
        scaled = occupancy[:, None] * difference
        grad_x = grad_x + scaled
        grad_weights = grad_weights + (scaled * difference).sum(2)
        grad_y.index_add_(2, diagonal.columns.clamp(0, m - 1), scaled)
    return 2 * problem.weights[..., None] * grad_x, -2 * problem.weights[..., None] * grad_y, grad_weights


def _diagonals(problem: Problem, numbers: Iterable[int]) -> Iterator[Diagonal]:
    x = problem.x[problem.x_items]
    y = problem.y[problem.y_items]
    _, _, n, m = problem.sizes
    rows = torch.arange(n, device=x.device)
    cells, stride, shift = problem.layout
    for number in numbers:
        columns = number - rows
        difference = x - y[..., columns.clamp(0, m - 1)]
        cost = (problem.weights[..., None] * difference.square()).sum(1)
        cost = cost.sqrt() if problem.metric == "euclidean" else cost
        outside = (columns < 0) | (columns >= m) | ((rows - columns).abs() > problem.band)
        place = (rows * stride + columns + shift).masked_fill(outside, cells)
        yield Diagonal(number, columns, place, difference, cost.masked_fill(outside | cost.isnan(), inf))


def _in_last_row(problem: Problem, by_row: Tensor) -> Tensor:
    """(pair, 1): a diagonal's value in the last row of each pair."""
    return by_row.gather(1, (problem.x_lengths[:, None] - 1).clamp(min=0))


def _last_row(problem: Problem, by_diagonal: list[Tensor]) -> Tensor:
    """(pair, m) from each diagonal's `_in_last_row`."""
    columns = torch.arange(problem.y.shape[2], device=problem.x.device)
    return torch.cat(by_diagonal, 1).gather(1, (problem.x_lengths[:, None] - 1).clamp(min=0) + columns)


def _shift(diagonal: Tensor, rows: int, fill: float = inf) -> Tensor:
    """Move a diagonal down by `rows`, so that entry i holds the value of row i - rows."""
    return pad(diagonal, (rows, 0), value=fill)[:, : diagonal.shape[1]]
