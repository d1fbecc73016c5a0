"""The mean of series under warping."""

from typing import Any

import torch
from torch import Tensor

from physiotorch.dtw.api import align
from physiotorch.dtw.problem import make_problem, path_indices

COST_FLOOR = 1e-6  # as a share of the mean cell cost; it keeps Weiszfeld's weights, 1 / cost, finite


@torch.no_grad()
def barycenter(
    x: Any,
    *,
    weights: Any = None,
    x_lengths: Any = None,
    metric: str = "sqeuclidean",
    band: int | None = None,
    iterations: int = 30,
    start: Any = None,
    backend: str = "auto",
) -> Tensor:
    """Average the series of x by Petitjean's DTW barycenter averaging (DBA), which lowers the sum of distances to them.

    Args:
        x: (batch, channels, n). A series with NaN, or with no path in the band, is left out.
        weights: (channels,), or (batch, channels).
        x_lengths: (batch,).
        metric: "sqeuclidean" takes means, and "euclidean" medians.
        band, backend: as for `distance`.
        iterations: the number of updates. All are run, because a convergence test would force a host sync on a GPU.
        start: (channels, length), the first guess; by default the mean of the series, each stretched to n samples.

    Returns:
        (channels, n), or the shape of `start`. It has no gradient.

    Examples:
        >>> from physiotorch import dtw
        >>> dtw.barycenter([[[0, 4, 0, 0, 0]], [[0, 0, 0, 4, 0]]], start=[[0, 0, 1, 0, 0]])
        tensor([[0., 0., 4., 0., 0.]])
    """
    if weights is not None and torch.as_tensor(weights).ndim == 1:
        weights = torch.as_tensor(weights).expand(len(x), -1)
    x, _, weights, lengths, *_ = make_problem(x, x, weights, x_lengths, x_lengths, "classic", metric, band)
    if not len(x):
        raise ValueError("x must hold at least one series, got none")
    center = _stretched(x, lengths).nanmean(0) if start is None else torch.as_tensor(start).to(x)
    for _ in range(iterations):
        centers = center.expand(len(x), *center.shape)
        path = align(centers, x, weights=weights, y_lengths=lengths, metric=metric, band=band, backend=backend).path
        i, j, on_path = path_indices(path, x.shape[1])
        difference = (x.gather(2, j) - centers.gather(2, i)).where(on_path, 0)
        pull = weights[..., None].where(on_path, 0)
        if metric == "euclidean":  # Weiszfeld's step toward the median
            cells = (pull * difference.square()).sum(1, keepdim=True).sqrt()
            pull = pull / cells.clamp_min(COST_FLOOR * cells.mean() + torch.finfo(x.dtype).eps)
        weighted_sum = torch.zeros_like(centers).scatter_add_(2, i, pull * difference).sum(0)
        total_pull = torch.zeros_like(centers).scatter_add_(2, i, pull).sum(0)
        center = center + (weighted_sum / total_pull).where(total_pull > 0, 0)
    return center


def _stretched(x: Tensor, lengths: Tensor) -> Tensor:
    """Stretch each series to the full length by nearest neighbor. An empty or non-finite series becomes all NaN."""
    size = x.shape[2]
    at = torch.arange(size, device=x.device) * lengths.clamp(0, size)[:, None, None] // size
    stretched = x.take_along_dim(at, 2)
    usable = (lengths > 0) & stretched.isfinite().flatten(1).all(1)
    return stretched.where(usable[:, None, None], torch.nan)
