"""The polarity of a PPG. Monitors show absorbed light, while a raw sensor gives the remaining light, its inverse."""

import torch
from torch import Tensor

from physiotorch.signals.rate import samples

STRETCH_S = 2.0  # long enough to hold a pulse
STRIDE = 2  # every second sample is enough for a pulse wave
UPSIDE_DOWN = -0.5  # below this skewness a wave is clearly inverted


def rise_skew(wave: Tensor, live: Tensor) -> Tensor:
    """(row, time) -> (row,) from -1 to 1: positive where the wave rises faster than it falls, as a pulse does.

    It is the skewness of the slope, clipped and averaged over short stretches so that an artifact cannot dominate.
    """
    rise = (wave.diff(append=wave[:, -1:]) * live)[:, ::STRIDE]
    width = min(samples(STRETCH_S) // STRIDE, rise.shape[-1])
    rise = rise.unfold(-1, width, width)
    third_moment = rise.pow(3).mean(-1)
    second_moment = rise.square().mean(-1)
    skew = third_moment / second_moment.pow(1.5).clamp_min(torch.finfo(rise.dtype).tiny)
    live_stretches = (skew != 0).sum(-1).clamp_min(1)
    return skew.clamp(-1, 1).sum(-1) / live_stretches
