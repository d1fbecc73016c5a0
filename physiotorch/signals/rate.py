"""The working rate, and cells: steps of time shorter than any beat, so that tensors of events stay dense."""

import torch
from torch import Tensor

from physiotorch.dsp.windows import moving_max

FS = 125.0
CELL_S = 0.128
WINDOW_S = 6.0  # in which quality is judged, as by Li and Clifford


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
