"""A validated batch of pairs, which is the input of every back end."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physiotorch.devices import upload

# The moves of each step pattern, as (dx, dy) in samples. A move adds the costs of its last max(dx, dy) cells.
# On a tie, the move that is listed first wins.
MOVES = {"classic": ((1, 1), (1, 0), (0, 1)), "slope": ((1, 1), (2, 1), (1, 2), (3, 1), (1, 3))}
METRICS = ("euclidean", "sqeuclidean")


class Problem(NamedTuple):
    """Pair p is series `x_items[p]` of x against series `y_items[p]` of y, so a series can be in many pairs."""

    x: Tensor  # (series, channels, n)
    y: Tensor  # (series, channels, m)
    weights: Tensor  # (pair, channels)
    x_lengths: Tensor  # (pair,)
    y_lengths: Tensor
    x_items: Tensor
    y_items: Tensor
    step: str
    metric: str
    band: int

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """Pairs, channels, n and m."""
        return self.weights.shape[0], self.x.shape[1], self.x.shape[2], self.y.shape[2]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self[:7]

    @property
    def layout(self) -> "Layout":
        _, _, n, m = self.sizes
        width = 2 * self.band + 1
        if width < m:
            rows_in_band = min(n, m + self.band)
            return Layout(cells=rows_in_band * width, stride=width - 1, shift=self.band)
        return Layout(cells=n * m, stride=m, shift=0)

    def pairs(self, part: slice) -> "Problem":
        """The same series, with only a slice of the pairs."""
        by_pair = (field[part] for field in self.tensors[2:])
        return Problem(self.x, self.y, *by_pair, self.step, self.metric, self.band)  # type: ignore[arg-type, call-arg]


class Layout(NamedTuple):
    """How per-cell values are stored: cell (i, j) is at `i * stride + j + shift`. Only cells in the band are kept."""

    cells: int
    stride: int
    shift: int


def check_option(name: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}")


def make_problem(
    x: Any, y: Any, weights: Any, x_lengths: Any, y_lengths: Any,
    step: str, metric: str, band: int | None, all_pairs: bool = False,
) -> Problem:  # fmt: skip
    """Check options and shapes and fill in defaults, without reading any tensor's values.

    x[k] is paired with y[k], or, with `all_pairs`, every series of x with every series of y.
    """
    check_option("step", step, tuple(MOVES))
    check_option("metric", metric, METRICS)
    if band is not None and (not isinstance(band, (int, np.integer)) or band < 0):
        raise ValueError(f"band must be None or a whole number of samples >= 0, got {band!r}")
    x = _tensor(x)
    y = _tensor(y)
    shared = slice(int(all_pairs), 2)  # the axes that must match: channels, and batch unless `all_pairs`
    if x.ndim != 3 or y.ndim != 3 or x.shape[shared] != y.shape[shared] or x.shape[1] == 0:
        raise ValueError(
            "x and y must have shapes (batch, channels, n) and (batch, channels, m) with at least one channel, "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    if x.device != y.device:
        raise ValueError(f"x and y must be on one device, got {x.device} and {y.device}")
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    x = x.to(dtype)
    y = y.to(dtype)
    weights = x.new_ones(x.shape[:2]) if weights is None else upload(_tensor(weights), x.device).to(dtype)
    if all_pairs and weights.shape == x.shape[1:2]:
        weights = weights.expand(x.shape[:2])
    if weights.shape != x.shape[:2]:
        raise ValueError(
            f"weights must have shape (batch, channels) = {tuple(x.shape[:2])}, got {tuple(weights.shape)}"
        )
    x_lengths = _lengths("x_lengths", x_lengths, x)
    y_lengths = _lengths("y_lengths", y_lengths, y)
    x_items, y_items = (torch.arange(series.shape[0], device=x.device) for series in (x, y))
    if all_pairs:
        x_items, y_items = (grid.flatten() for grid in torch.meshgrid(x_items, y_items, indexing="ij"))
        weights = weights[x_items]
        x_lengths = x_lengths[x_items]
        y_lengths = y_lengths[y_items]
    longest = max(x.shape[2], y.shape[2])
    band = longest if band is None else min(int(band), longest)
    return Problem(_not_empty(x), _not_empty(y), weights, x_lengths, y_lengths, x_items, y_items, step, metric, band)


def path_indices(path: Tensor, channels: int) -> tuple[Tensor, Tensor, Tensor]:
    """For a (pair, step, 2) path: indices (pair, channel, step) into x and into y, and the mask of its real steps."""
    on_path = path[:, None, :, 0] >= 0
    cells = path.clamp(min=0)[:, None].expand(-1, channels, -1, -1)
    return cells[..., 0], cells[..., 1], on_path


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def _not_empty(series: Tensor) -> Tensor:
    """Pad series of length 0 to one sample, so that the kernels never see an empty axis."""
    return series if series.shape[2] else torch.nn.functional.pad(series, (0, 1))


def _lengths(name: str, lengths: Any, series: Tensor) -> Tensor:
    batch, _, size = series.shape
    if lengths is None:
        return torch.full((batch,), size, device=series.device)
    lengths = _tensor(lengths)
    if lengths.shape != (batch,) or (batch and lengths.is_floating_point()):
        raise ValueError(f"{name} must be integers of shape ({batch},), got {lengths.dtype} {tuple(lengths.shape)}")
    return upload(lengths, series.device).long()
