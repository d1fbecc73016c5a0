"""The reference back end: tensor operations on one anti-diagonal of the whole batch at a time."""

from collections import deque
from math import inf

import torch
from torch import Tensor
from torch.nn.functional import pad

from physiotorch.dtw.problem import MOVES, Problem


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    """Each item's last row of accumulated costs (batch, m), and the move into each cell (batch, n or 0, m)."""
    x, y, weights, x_lengths, _, step, metric, band = problem
    (batch, _, n), m = x.shape, y.shape[2]
    rows = torch.arange(n, device=x.device)
    row = x.new_empty(batch, m + 2 * n)
    moves = x.new_zeros(batch, n * with_moves, m, dtype=torch.uint8)
    last = (x_lengths[:, None] - 1).clamp(min=0)
    blocked = x.new_full((batch, n), inf)
    totals, costs = deque([blocked] * 4, maxlen=4), deque([blocked] * 3, maxlen=3)  # newest first, indexed by row
    for diagonal in range(n + m - 1):
        columns = diagonal - rows
        cost = (weights[..., None] * (x - y[..., columns.clamp(0, m - 1)]).square()).sum(1)
        cost = cost.sqrt() if metric == "euclidean" else cost
        outside = (columns < 0) | (columns >= m) | ((rows - columns).abs() > band)
        costs.appendleft(cost.masked_fill(outside | cost.isnan(), inf))
        arrivals = []
        for dx, dy in MOVES[step]:
            arrival = _shift(totals[dx + dy - 1], dx)
            for back in range(max(dx, dy) - 1, 0, -1):
                arrival = arrival + _shift(costs[back], back * (dx > 1))
            arrivals.append(arrival)
        best, move = torch.stack(arrivals).min(0)
        totals.appendleft(best + costs[0] if diagonal else costs[0])
        row[:, diagonal] = totals[0].gather(1, last)[:, 0]
        if with_moves:
            inside = slice(max(0, diagonal - m + 1), diagonal + 1)
            moves[:, rows[inside], columns[inside]] = move[:, inside].byte()
    row = row.gather(1, last + torch.arange(m, device=x.device))
    return row.masked_fill(x_lengths[:, None] == 0, inf), moves


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    """Fill path (batch, max_len, 2) with the cells that lead to column end - 1, and return their number (batch,)."""
    table = end.new_tensor(MOVES[problem.step])
    items = torch.arange(len(end), device=end.device)
    cell = torch.stack([problem.x_lengths, end], 1) * (end[:, None] > 0) - 1
    left = torch.zeros_like(cell)
    for position in range(path.shape[1]):
        path[:, position] = cell
        left = torch.where(left.any(1, keepdim=True), left, table[moves[items, cell[:, 0], cell[:, 1]].long()])
        stride = torch.where(left.amax(1, keepdim=True) > 1, (left > 1).long(), left)
        cell, left = cell - stride, left - stride
        cell = cell.masked_fill((cell < 0).any(1, keepdim=True), -1)
    return turn_around(path)


def turn_around(path: Tensor) -> Tensor:
    """Reverse each path in place, leaving its padding at the end, and return the lengths."""
    lengths = (path[..., 0] >= 0).sum(1)
    order = (lengths[:, None] - 1 - torch.arange(path.shape[1], device=path.device)) % path.shape[1]
    path.copy_(path.gather(1, order[..., None].expand_as(path)))
    return lengths


def _shift(diagonal: Tensor, rows: int) -> Tensor:
    return pad(diagonal, (rows, 0), value=inf)[:, : diagonal.shape[1]]
