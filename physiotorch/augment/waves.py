"""The tools that waves and noise are drawn with."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.signals.rate import FS, samples

# Shapes are added by circular convolution. What spills over one end lands in the other's margin, which is cut off.
BEFORE_S = 1.536  # the margin at the start, which is also how far a shape extends after its beat
KEPT_S = 10.24  # what the network sees: 320 frames
AFTER_S = 0.512  # the margin at the end, which is also how far a shape extends before its beat
LENGTH = samples(BEFORE_S + KEPT_S + AFTER_S)


def shape_axis(device: torch.device | str) -> Tensor:
    """The time axis, relative to the beat, of the shapes that `stamp` takes."""
    return torch.arange(-samples(AFTER_S), samples(BEFORE_S), device=device) / FS


def bell(time_s: Tensor, center_s: Tensor | float, width_s: Tensor | float) -> Tensor:
    """A Gaussian of height 1."""
    return ((time_s - center_s) / width_s).square().clamp_max(60).mul(-0.5).exp()


def impulses(at_s: Tensor, height: Tensor) -> Tensor:
    """(..., n) -> (..., LENGTH): an impulse train, with each impulse split between the two samples around it."""
    at, height = torch.broadcast_tensors(at_s * FS, height.to(at_s.dtype))
    height = height * ((at >= 0) & (at < LENGTH - 1))
    before = at.clamp(0, LENGTH - 2).long()
    train = at.new_zeros(*at.shape[:-1], LENGTH).scatter_add_(-1, before, height * (before + 1 - at))
    return train.scatter_add_(-1, before + 1, height * (at - before))


def stamp(at_s: Tensor, height: Tensor, shape: Tensor) -> Tensor:
    """A copy of `shape` (..., `shape_axis`) at each of the times `at_s` (..., n): (..., LENGTH)."""
    kernel = F.pad(shape, (0, LENGTH - shape.shape[-1])).roll(-samples(AFTER_S), -1)
    return torch.fft.irfft(torch.fft.rfft(impulses(at_s, height)) * torch.fft.rfft(kernel), LENGTH)


def band_pass(x: Tensor, low_hz: Tensor, high_hz: Tensor) -> Tensor:
    """Filter `x` (..., LENGTH) with a separate passband (..., 1) for each row."""
    hz = torch.fft.rfftfreq(LENGTH, 1 / FS, device=x.device).clamp_min(1e-3)
    attenuation = ((1 + (low_hz / hz) ** 4) * (1 + (hz / high_hz) ** 4)).sqrt()
    return torch.fft.irfft(torch.fft.rfft(x) / attenuation, LENGTH)


def unit_spread(x: Tensor) -> Tensor:
    return (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True).clamp_min(1e-6)


def beat_height(x: Tensor) -> Tensor:
    """(..., 1): the median, over stretches that each hold a beat, of the range of `x` (..., LENGTH)."""
    low, high = x.unflatten(-1, (-1, samples(BEFORE_S))).aminmax(dim=-1)
    ranges = high - low
    return ranges.median(-1, keepdim=True).values.maximum(0.1 * ranges.amax(-1, keepdim=True)).clamp_min(1e-6)
