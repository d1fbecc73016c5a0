"""Resampling at exact times, whatever the two rates."""

import math

import torch
from torch import Tensor

from physiotorch.dsp.filters import butterworth

PASSBAND = 0.4  # the anti-aliasing cutoff as a share of the new rate, a little under the Nyquist limit of 0.5
ANTIALIAS_ORDER = 6  # higher is steeper, but rings longer
ON_A_SAMPLE = 1e-6  # in samples: positions this close to a sample need no interpolation


def resample(x: Tensor, fs: float, new_fs: float, length: int | None = None, start_s: float | Tensor = 0.0) -> Tensor:
    """Resample a signal by cubic interpolation, after a low-pass filter if it could alias.

    Args:
        x: (..., time), without NaN.
        fs, new_fs: its rate and the new rate, in Hz.
        length: the number of output samples; by default as many as `x` covers.
        start_s: the time of the first output sample, from the start of `x`; a number, or (..., 1).

    Returns:
        (..., length).

    Examples:
        >>> import torch
        >>> resample(torch.zeros(3, 500), 250, 125).shape
        torch.Size([3, 250])
    """
    if length is None:
        length = math.floor((x.shape[-1] - 1) * new_fs / fs) + 1
    if fs > 2 * PASSBAND * new_fs:
        x = butterworth(x, fs, None, PASSBAND * new_fs, ANTIALIAS_ORDER)
    positions = positions_of(fs, new_fs, length, start_s, x.device)
    if not isinstance(start_s, Tensor) and _is_whole(start_s * fs, 1) and _is_whole(fs / new_fs, length):
        return x.index_select(-1, positions.round().long().clamp(0, x.shape[-1] - 1))
    return interpolate(x, positions)


def positions_of(fs: float, new_fs: float, length: int, start_s: float | Tensor, device: torch.device) -> Tensor:
    """(..., length): the positions of the new samples, as fractional indices of the old ones."""
    return (torch.arange(length, dtype=torch.float64, device=device) / new_fs + start_s) * fs


def _is_whole(value: float, multiple: int) -> bool:
    """Whether `value` stays an integer even when its error accumulates `multiple` times."""
    return abs(value - round(value)) * multiple <= ON_A_SAMPLE


def interpolate(x: Tensor, positions: Tensor) -> Tensor:
    """Catmull-Rom values of `x` (..., time) at fractional `positions`, (n,) or (..., n), with the edges held."""
    last = x.shape[-1] - 1
    positions = positions.clamp(0, last)
    index = positions.long()
    t = (positions - index).to(x.dtype)

    def sample(offset: int) -> Tensor:
        held = (index + offset).clamp(0, last)
        return x.gather(-1, held.expand(*x.shape[:-1], -1))

    base = sample(0)
    result = torch.addcmul(base, sample(-1) - base, t * (t - 1) * (1 - t) / 2)
    result.addcmul_(sample(1) - base, t * (1 + t * (4 - 3 * t)) / 2)
    return result.addcmul_(sample(2) - base, t * t * (t - 1) / 2)
