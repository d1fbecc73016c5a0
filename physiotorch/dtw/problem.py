"""The checked batch that every back end takes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# (x samples, y samples) that each move advances. It pays for its last max(dx, dy) cells; the first move wins a tie.
MOVES = {"classic": ((1, 1), (1, 0), (0, 1)), "slope": ((1, 1), (2, 1), (1, 2), (3, 1), (1, 3))}
METRICS = ("euclidean", "sqeuclidean")


class Problem(NamedTuple):
    x: Tensor  # (batch, channels, n)
    y: Tensor  # (batch, channels, m)
    weights: Tensor  # (batch, channels)
    x_lengths: Tensor  # (batch,)
    y_lengths: Tensor  # (batch,)
    step: str
    metric: str
    band: int

    def items(self, part: slice) -> "Problem":
        return Problem._make(field[part] if isinstance(field, Tensor) else field for field in self)


def check_option(name: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}")


def make_problem(
    x: Any, y: Any, weights: Any, x_lengths: Any, y_lengths: Any, step: str, metric: str, band: int | None
) -> Problem:
    """Check options and shapes and fill in defaults, without reading any tensor's values."""
    check_option("step", step, tuple(MOVES))
    check_option("metric", metric, METRICS)
    if band is not None and (not isinstance(band, int | np.integer) or band < 0):
        raise ValueError(f"band must be None or a whole number of samples >= 0, got {band!r}")
    x, y = _tensor(x), _tensor(y)
    if x.ndim != 3 or y.ndim != 3 or x.shape[:2] != y.shape[:2] or x.shape[1] == 0:
        raise ValueError(
            "x and y must have shapes (batch, channels, n) and (batch, channels, m) with at least one channel, "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    if x.device != y.device:
        raise ValueError(f"x and y must be on one device, got {x.device} and {y.device}")
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    x, y = x.to(dtype), y.to(dtype)
    weights = x.new_ones(x.shape[:2]) if weights is None else _tensor(weights).to(x)
    if weights.shape != x.shape[:2]:
        raise ValueError(
            f"weights must have shape (batch, channels) = {tuple(x.shape[:2])}, got {tuple(weights.shape)}"
        )
    x_lengths, y_lengths = _lengths("x_lengths", x_lengths, x), _lengths("y_lengths", y_lengths, y)
    longest = max(x.shape[2], y.shape[2])
    band = longest if band is None else min(int(band), longest)
    return Problem(_not_empty(x), _not_empty(y), weights, x_lengths, y_lengths, step, metric, band)


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _not_empty(series: Tensor) -> Tensor:
    return series if series.shape[2] else torch.nn.functional.pad(series, (0, 1))


def _lengths(name: str, lengths: Any, series: Tensor) -> Tensor:
    batch, _, size = series.shape
    if lengths is None:
        return torch.full((batch,), size, device=series.device)
    lengths = _tensor(lengths)
    if lengths.shape != (batch,) or (batch and lengths.is_floating_point()):
        raise ValueError(f"{name} must be integers of shape ({batch},), got {lengths.dtype} {tuple(lengths.shape)}")
    return lengths.to(series.device, torch.int64)
