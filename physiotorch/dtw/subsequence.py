"""Subsequence search: finding a short series in a long one."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physiotorch.dtw import operators
from physiotorch.dtw.problem import make_problem


class Matches(NamedTuple):
    """The result of `search`. Each field is (batch, k), best match first.

    If fewer than k matches fit, the rest have a distance of inf, and a start and end of -1.

    Attributes:
        distance: the DTW distance between the query and `series[..., start:end]`.
        start, end: in samples.

    Examples:
        >>> distance, start, end = search([[[1, 2]]], [[[9, 1, 2, 9]]])
        >>> int(start), int(end)
        (1, 3)
    """

    distance: Tensor
    start: Tensor
    end: Tensor


def search(
    query: Any,
    series: Any,
    k: int = 1,
    *,
    weights: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    metric: str = "euclidean",
    backend: str = "auto",
) -> Matches:
    """Find the k best non-overlapping matches of each query in its series, in one pass.

    The candidates are the best match ending at each sample. A candidate that overlaps a better one is dropped.

    Args:
        query, series: (batch, channels, n) and (batch, channels, m). No match includes a NaN of the series.
        k: the number of matches.
        x_lengths, y_lengths: (batch,) the lengths of the queries and of the series.
        weights, metric, backend: as for `distance`.

    Returns:
        `Matches`, without gradients.

    Examples:
        >>> from physiotorch import dtw
        >>> found = dtw.search([[[1, 2]]], [[[9, 1, 2, 9, 9, 1, 3, 9]]], k=2)
        >>> found.start.tolist(), found.distance.tolist()
        ([[1, 5]], [[0.0, 1.0]])
    """
    if not isinstance(k, (int, np.integer)) or k < 1:
        raise ValueError(f"k must be a whole number from 1 on, got {k!r}")
    problem = make_problem(query, series, weights, x_lengths, y_lengths, "classic", metric, None)
    with torch.no_grad():
        return Matches(*operators.search(*problem, backend, int(k)))
