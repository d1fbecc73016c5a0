"""The tools that waves and noise are drawn with."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.augment.random import Random

SHAPE_BEFORE_S = 0.512  # how far a shape may extend before its beat, which leaves room for a P wave
SHAPE_AFTER_S = 1.536  # and after it, for a T wave or the run-off of a pulse

Hertz = Tensor | float  # one value, or (..., 1) for each row


@dataclass(frozen=True)
class TimeAxis:
    """The samples that a wave is drawn on. It is circular: what spills over one end comes back at the other."""

    fs: float
    length: int
    device: torch.device | str

    @classmethod
    def of(cls, x: Tensor, fs: float) -> "TimeAxis":
        return cls(fs, x.shape[-1], x.device)

    @property
    def duration_s(self) -> float:
        return self.length / self.fs

    @property
    def time_s(self) -> Tensor:
        return torch.arange(self.length, device=self.device) / self.fs

    @property
    def shape_s(self) -> Tensor:
        """The times, relative to the beat, of the shapes that `stamp` takes."""
        first = -round(SHAPE_BEFORE_S * self.fs)
        return torch.arange(first, round(SHAPE_AFTER_S * self.fs), device=self.device) / self.fs

    def impulses(self, at_s: Tensor, height: Tensor) -> Tensor:
        """(..., n) -> (..., time): an impulse train, with each impulse split between the two samples around it."""
        at, height = torch.broadcast_tensors(at_s * self.fs, height.to(at_s.dtype))
        height = height * ((at >= 0) & (at < self.length - 1))
        before = at.clamp(0, self.length - 2).long()
        train = at.new_zeros(*at.shape[:-1], self.length).scatter_add_(-1, before, height * (before + 1 - at))
        return train.scatter_add_(-1, before + 1, height * (at - before))

    def stamp(self, at_s: Tensor, height: Tensor, shape: Tensor) -> Tensor:
        """(..., time): a copy of `shape` (..., `shape_s`) at each of the times `at_s` (..., n)."""
        kernel = F.pad(shape, (0, self.length - shape.shape[-1])).roll(-round(SHAPE_BEFORE_S * self.fs), -1)
        return torch.fft.irfft(torch.fft.rfft(self.impulses(at_s, height)) * torch.fft.rfft(kernel), self.length)

    def band_pass(self, x: Tensor, low_hz: Hertz, high_hz: Hertz, order: int = 2) -> Tensor:
        """Filter `x` (..., time) with the gain of a Butterworth filter. Unlike in `dsp`, each row has its own band."""
        hz = torch.fft.rfftfreq(self.length, 1 / self.fs, device=self.device).clamp_min(1e-3)
        attenuation = ((1 + (low_hz / hz) ** (2 * order)) * (1 + (hz / high_hz) ** (2 * order))).sqrt()
        return torch.fft.irfft(torch.fft.rfft(x) / attenuation, self.length)

    def noise(self, random: Random, low_hz: Hertz, high_hz: Hertz, *rows: int, order: int = 2) -> Tensor:
        """(*rows, time): Gaussian noise of unit variance in a band."""
        return unit_spread(self.band_pass(random.normal(0, 1, *rows, self.length), low_hz, high_hz, order))

    def stretch(self, random: Random, shortest_s: float, longest_s: float, *rows: int) -> Tensor:
        """(*rows, time): 1 in a stretch of random place and length, with edges that are sharp or soft."""
        half_s = random.log_uniform(shortest_s, longest_s, *rows, 1) / 2
        middle_s = random.uniform(0, self.duration_s, *rows, 1)
        inside_s = half_s - (self.time_s - middle_s).abs()
        return (inside_s / random.log_uniform(0.01, 0.6, *rows, 1)).clamp(0, 1)

    def sometimes(self, random: Random, *rows: int) -> Tensor:
        """(*rows, time): 1 all the time, or in a burst from less than a beat to more than a window."""
        return torch.where(random.chance(0.5, *rows, 1), 1, self.stretch(random, 0.4, 20.0, *rows))


def bell(time_s: Tensor, center_s: Tensor | float, width_s: Tensor | float) -> Tensor:
    """A Gaussian of height 1."""
    return ((time_s - center_s) / width_s).square().clamp_max(60).mul(-0.5).exp()


def unit_spread(x: Tensor) -> Tensor:
    return (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True).clamp_min(1e-6)
