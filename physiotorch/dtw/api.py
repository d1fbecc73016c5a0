"""The public functions, and gradients along the best path."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from physiotorch.dtw.problem import make_problem
from physiotorch.dtw.solver import solve


class Alignment(NamedTuple):
    distance: Tensor  # (batch,)
    path: Tensor  # (batch, max_len, 2): x index and y index of every charged cell, padded with -1
    path_lengths: Tensor  # (batch,), 0 where there is no path


def distance(
    x: Any,
    y: Any,
    *,
    weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    step: str = "classic",
    metric: str = "euclidean",
    band: int | None = None,
    open_end: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Sum of the cells on the best path: x (batch, channels, n), y (batch, channels, m) -> (batch,).

    A cell costs sqrt(sum_c weights_c (x_c - y_c)^2), without the root for metric="sqeuclidean". `step` is "classic"
    or "slope" (slopes of 1/3 to 3). `band` keeps |i - j| <= band. `open_end` matches all of x to the best prefix of y.
    Samples beyond an item's length are ignored. The result is inf where no path fits and NaN for an item with NaN.
    """
    return _warp(x, y, weights, x_lengths, y_lengths, step, metric, band, open_end, backend, with_path=False).distance


def align(
    x: Any,
    y: Any,
    *,
    weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    step: str = "classic",
    metric: str = "euclidean",
    band: int | None = None,
    open_end: bool = False,
    backend: str = "auto",
) -> Alignment:
    """`distance`, together with each item's best path."""
    return _warp(x, y, weights, x_lengths, y_lengths, step, metric, band, open_end, backend, with_path=True)


def _warp(
    x: Any, y: Any, weights: Any, x_lengths: Any, y_lengths: Any,
    step: str, metric: str, band: int | None, open_end: bool, backend: str, *, with_path: bool,
) -> Alignment:  # fmt: skip
    problem = make_problem(x, y, weights, x_lengths, y_lengths, step, metric, band)
    if weights is not None and (problem.weights < 0).any():
        raise ValueError(f"weights must not be negative, got {problem.weights.min().item()}")
    for name, given, series in (("x_lengths", x_lengths, problem.x), ("y_lengths", y_lengths, problem.y)):
        lengths, size = getattr(problem, name), series.shape[2]
        if given is not None and (wrong := (lengths < 0) | (lengths > size)).any():
            raise ValueError(f"{name} must lie between 0 and {size}, got {lengths[wrong][0].item()}")
    with_grad = torch.is_grad_enabled() and any(t.requires_grad for t in (problem.x, problem.y, problem.weights))
    cost, _, path, lengths = solve(problem, backend, open_end=open_end, with_path=with_path or with_grad)
    if with_grad:
        total = _path_cost(problem.x, problem.y, problem.weights, path, problem.metric)
        cost = cost + (total - total.detach())
    return Alignment(cost, path, lengths)


def _path_cost(x: Tensor, y: Tensor, weights: Tensor, path: Tensor, metric: str) -> Tensor:
    index = path.clamp(min=0)[:, None].expand(-1, x.shape[1], -1, -1)
    on_path = path[:, None, :, 0] >= 0
    difference = torch.where(on_path, x.gather(2, index[..., 0]) - y.gather(2, index[..., 1]), 0)
    cells = (torch.where(on_path, weights[..., None], 0) * difference.square()).sum(1)
    if metric == "euclidean":
        cells = torch.where(cells > 0, cells, 1).sqrt() * (cells > 0)  # the root has no slope at zero
    return cells.sum(1)
