"""Faults of a line or a sensor that leave its pulses perfectly alike, and so need rules of their own."""

import torch
from torch import Tensor

from physiotorch.dsp.windows import TINY, moving_mean
from physiotorch.quality.pressure import HIGHEST_SYSTOLIC_MMHG, MEAN_MMHG
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import samples

CONDITIONS = ("impossible", "test_wave", "damped", "ringing")
LOWEST_MEAN_MMHG, LOWEST_MMHG = 10.0, -10.0  # a mean that is merely low may be shock
FLAT_SHARE = 0.12  # a pulse pressure under this share of the mean is damped, whatever its shape
NARROW_SHARE, ROUNDED = 0.3, 0.012  # and so is a narrow one that has lost its corners
RINGING, RINGING_S = 1.5, 0.04  # how far the fast part of a pulse travels, in the pulse's heights
ALIKE, EVEN_HEIGHT, SYMMETRIC = 0.004, 0.02, 0.25  # a generator's cycles: their mismatch, log height and skew of slope
SAME_PULSES = 0.1  # the mismatch up to which a shape is the line's, and not that of noise


def pulse_measures(pulses: Pulses, wave: Tensor) -> Tensor:
    """(pulse, 3): the height of each `wave` (pulse, POINTS), and its fast part's size and travel against that."""
    height = (wave.amax(-1) - wave.amin(-1)).clamp_min(TINY)
    if not pulses.arterial:
        return height[:, None].expand(-1, 3)
    fast = pulses.smooth - moving_mean(pulses.smooth, samples(RINGING_S))
    size = pulses.cut(fast, pulses.length).abs().mean(-1)
    travel = pulses.cut(fast.diff(prepend=fast[:, :1]).abs(), pulses.length).mean(-1) * pulses.length
    return torch.stack([height, size / height, travel / height], -1)


def find_conditions(
    pulses: Pulses, raw: Tensor, measures: Tensor, mismatch: Tensor, height_step: Tensor, skew: Tensor
) -> Tensor:
    """(row, window, CONDITIONS), 1 or 0. `raw` is (row, window, time), and the rest are means over each window."""
    found = dict.fromkeys(CONDITIONS, torch.zeros_like(skew, dtype=torch.bool))
    found["test_wave"] = (mismatch < ALIKE) & (height_step < EVEN_HEIGHT) & (skew.abs() < SYMMETRIC)
    if pulses.arterial:
        mean, (low, high), (height, corners, travel) = raw.mean(-1), raw.aminmax(dim=-1), measures.unbind(-1)
        possible = (mean >= LOWEST_MEAN_MMHG) & (mean <= MEAN_MMHG[1]) & (high <= HIGHEST_SYSTOLIC_MMHG)
        regular = (mismatch < SAME_PULSES) & (height > 0)
        narrow = (height < NARROW_SHARE * mean) & (corners < ROUNDED)
        found["impossible"] = ~possible | (low < LOWEST_MMHG)
        found["damped"] = regular & ((height < FLAT_SHARE * mean) | narrow)
        found["ringing"] = regular & (travel > RINGING)
    return torch.stack(list(found.values()), -1).float()
