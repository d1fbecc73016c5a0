"""Resampling at exact times, whatever the two rates."""

import math

import torch
from torch import Tensor

from physiotorch.dsp.filters import butterworth

PASSBAND = 0.4  # of the new rate
ANTIALIAS_ORDER = 6
ON_A_SAMPLE = 1e-6


def resample(x: Tensor, fs: float, new_fs: float, length: int | None = None, start_s: float = 0.0) -> Tensor:
    """`length` samples of `x` (..., time) at `new_fs`, the first `start_s` after the first of `x`."""
    if length is None:
        length = math.floor((x.shape[-1] - 1) * new_fs / fs) + 1
    if fs > 2 * PASSBAND * new_fs:
        x = butterworth(x, fs, None, PASSBAND * new_fs, ANTIALIAS_ORDER)
    positions = (torch.arange(length, dtype=torch.float64) / new_fs + start_s) * fs
    if (nearest := positions.round()).sub(positions).abs().le(ON_A_SAMPLE).all():
        return x.index_select(-1, nearest.long().clamp(0, x.shape[-1] - 1).to(x.device))
    return interpolate(x, positions.to(x.device))


def interpolate(x: Tensor, positions: Tensor) -> Tensor:
    """Catmull-Rom values of `x` (..., time) at fractional `positions`, (n,) or (..., n), with the edges held."""
    last = x.shape[-1] - 1
    positions = positions.clamp(0, last)
    index = positions.long()
    t = (positions - index).to(x.dtype)
    a, b, c, d = (x.gather(-1, (index + k).clamp(0, last).expand(*x.shape[:-1], -1)) for k in (-1, 0, 1, 2))
    result = torch.addcmul(b, a - b, t * (t - 1) * (1 - t) / 2)
    result.addcmul_(c - b, t * (1 + t * (4 - 3 * t)) / 2)
    return result.addcmul_(d - b, t * t * (t - 1) / 2)
