"""The working sample rate, and cells: time steps that hold at most one beat, so that events fit dense tensors."""

import torch
from torch import Tensor

from physiotorch.dsp.windows import moving_max

FS = 125.0  # Hz: a common rate of bedside monitors, and enough for a QRS
CELL_S = 0.128  # 16 samples, and shorter than any interval between beats
WINDOW_S = 6.0  # the window in which quality is judged, as by Li and Clifford


def samples(seconds: float) -> int:
    return round(seconds * FS)


def cells(seconds: float) -> int:
    return round(seconds / CELL_S)


CELL = samples(CELL_S)


def peaks(curve: Tensor) -> tuple[Tensor, Tensor]:
    """Position and height (..., cell) of each cell's maximum. The height is 0 if a higher point is within a cell."""
    height, offset = curve.unflatten(-1, (-1, CELL)).max(-1)
    position = offset + CELL * torch.arange(height.shape[-1], device=curve.device)
    return position, height * (height >= moving_max(curve, CELL, CELL).gather(-1, position))
