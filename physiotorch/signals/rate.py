"""The working rate, and cells: steps of time shorter than any beat, so that tensors of events stay dense."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.windows import moving_max

FS = 125.0
CELL_S = 0.128


def samples(seconds: float) -> int:
    return round(seconds * FS)


def cells(seconds: float) -> int:
    return round(seconds / CELL_S)


CELL = samples(CELL_S)


def peaks(curve: Tensor) -> tuple[Tensor, Tensor]:
    """Position and height (..., cell) of the points of `curve` that are highest within a cell's length; else 0."""
    height, offset = curve.unflatten(-1, (-1, CELL)).max(-1)
    position = offset + CELL * torch.arange(height.shape[-1], device=curve.device)
    return position, height * (height >= moving_max(curve, CELL, CELL).gather(-1, position))


def in_cells(values: Tensor, position: Tensor) -> Tensor:
    """Look up `values` (batch, channel, cell) at sample positions (batch, channel or 1, n)."""
    return values.take_along_dim(_cell_of(position, values), -1)


def nearby(values: Tensor, position: Tensor, radius: int) -> Tensor:
    """`values` (batch, channel, cell) within `radius` cells of each position: (batch, channel, n, 2 radius + 1)."""
    index = _cell_of(position, values)[..., None] + torch.arange(2 * radius + 1, device=values.device)
    return F.pad(values, (radius, radius)).gather(-1, index.flatten(-2)).view(index.shape)


def _cell_of(position: Tensor, values: Tensor) -> Tensor:
    return (position / CELL).long().clamp(0, values.shape[-1] - 1)
