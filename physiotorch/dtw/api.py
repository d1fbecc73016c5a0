"""Distances and paths between series."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from physiotorch.dtw.operators import SoftWarp, Warp, differentiable, needs_gradient, soft_warp, warp
from physiotorch.dtw.problem import Problem, make_problem


class Alignment(NamedTuple):
    """The best warping path of each pair, and its cost.

    Attributes:
        distance: (batch,) the cost of the path.
        path: (batch, n + m - 1, 2) the x index and the y index of each cell on the path, padded with -1.
        path_lengths: (batch,) the number of cells on the path, or 0 if there is none.

    Examples:
        >>> align([[[0, 1]]], [[[0, 0, 1]]]).path_lengths
        tensor([3])
    """

    distance: Tensor
    path: Tensor
    path_lengths: Tensor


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
    """The DTW distance of each pair: the total cost of the cells on its best warping path.

    A cell costs sqrt(sum_c weights_c (x_c - y_c)^2), where c runs over the channels.

    Args:
        x, y: (batch, channels, n) and (batch, channels, m), tensors or arrays.
        weights: (batch, channels), non-negative channel weights. The default is all ones.
        x_lengths, y_lengths: (batch,) in samples. Later samples are ignored.
        step: "classic", or "slope" for slopes from 1/3 to 3.
        metric: "euclidean", or "sqeuclidean" to leave the square root out of the cell cost.
        band: the Sakoe-Chiba radius, which limits the path to |i - j| <= band.
        open_end: match all of x to the best prefix of y.
        backend: "auto", "numba", "triton" or "torch".

    Returns:
        (batch,), differentiable. It is inf where no path fits, and NaN for a pair that contains NaN.

    Examples:
        >>> from physiotorch import dtw
        >>> dtw.distance([[[0, 1, 2]]], [[[0, 0, 1, 3]]])
        tensor([1.])
    """
    problem = make_problem(x, y, weights, x_lengths, y_lengths, step, metric, band)
    return _warp(problem, backend, open_end).distance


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
    """`distance`, together with each pair's best path.

    Args:
        x, y: (batch, channels, n) and (batch, channels, m).
        weights, x_lengths, y_lengths, step, metric, band, open_end, backend: as for `distance`.

    Returns:
        An `Alignment`.

    Examples:
        >>> from physiotorch import dtw
        >>> _, path, (length,) = dtw.align([[[0, 1]]], [[[0, 0, 1]]])
        >>> path[0, :length].tolist()
        [[0, 0], [0, 1], [1, 2]]
    """
    problem = make_problem(x, y, weights, x_lengths, y_lengths, step, metric, band)
    return _warp(problem, backend, open_end, with_path=True)


def pairwise(
    x: Any,
    y: Any = None,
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
    """The `distance` between every series of x and every series of y.

    The kernels do not copy the series for each pair. The backward pass does.

    Args:
        x, y: (a, channels, n) and (b, channels, m). y defaults to x.
        weights: (channels,), or (a, channels) for each series of x.
        x_lengths, y_lengths: (a,) and (b,).
        step, metric, band, open_end, backend: as for `distance`.

    Returns:
        (a, b), differentiable.

    Examples:
        >>> from physiotorch import dtw
        >>> dtw.pairwise([[[0, 1]], [[2, 2]]]).tolist()
        [[0.0, 3.0], [3.0, 0.0]]
    """
    if y is None:
        y = x
        y_lengths = x_lengths if y_lengths is None else y_lengths
    problem = make_problem(x, y, weights, x_lengths, y_lengths, step, metric, band, all_pairs=True)
    return _warp(problem, backend, open_end).distance.view(problem.x.shape[0], problem.y.shape[0])


def soft_distance(
    x: Any,
    y: Any,
    gamma: float = 1.0,
    divergence: bool = False,
    *,
    weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    metric: str = "euclidean",
    band: int | None = None,
    backend: str = "auto",
) -> Tensor:
    """Cuturi and Blondel's soft DTW: a soft minimum over all paths. It is smooth, so it makes a good loss.

    Args:
        x, y: (batch, channels, n) and (batch, channels, m).
        gamma: the smoothing, in the unit of a cell's cost. As it goes to 0, the result tends to `distance`.
        divergence: subtract the mean of the costs of (x, x) and (y, y), so that equal series give 0.
        weights, x_lengths, y_lengths, metric, band, backend: as for `distance`. The papers use "sqeuclidean".

    Returns:
        (batch,), differentiable once.

    Examples:
        >>> from physiotorch import dtw
        >>> dtw.soft_distance([[[0, 1, 2]]], [[[0, 0, 1, 3]]], gamma=0.01)
        tensor([1.])
    """
    if not 0 < gamma < math.inf:
        raise ValueError(f"gamma must be a positive number, got {gamma!r}")

    def measure(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> Tensor:
        problem = make_problem(x, y, weights, x_lengths, y_lengths, "classic", metric, band)
        return differentiable(SoftWarp, soft_warp, problem, backend, float(gamma), needs_gradient(problem))[0]

    cost = measure(x, y, x_lengths, y_lengths)
    if not divergence:
        return cost
    self_costs = measure(x, x, x_lengths, x_lengths) + measure(y, y, y_lengths, y_lengths)
    return cost - self_costs.to(cost.dtype).where(cost.isfinite(), 0) / 2


def _warp(problem: Problem, backend: str, open_end: bool, with_path: bool = False) -> Alignment:
    with_path = with_path or needs_gradient(problem)  # the gradient flows along the path
    return Alignment(*differentiable(Warp, warp, problem, backend, bool(open_end), with_path))
