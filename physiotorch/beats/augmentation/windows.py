"""`Windows`, the labeled batch that the augmentation steps modify, and the tools that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.signals.rate import FS, samples

# Shapes are added by circular convolution. What spills over one end lands in the other's margin, which is cut off.
BEFORE_S = 1.536  # the margin at the start, which is also how far a shape extends after its beat
KEPT_S = 10.24  # what the network sees: 320 frames
AFTER_S = 0.512  # the margin at the end, which is also how far a shape extends before its beat
LENGTH = samples(BEFORE_S + KEPT_S + AFTER_S)
KEPT = slice(samples(BEFORE_S), LENGTH - samples(AFTER_S))
MOST_BEATS = 84  # enough to fill a window at 400 beats a minute
LEADS = slice(0, 2)  # the ECG channels
PULSES = slice(2, 4)  # the pressure and PPG channels
CHANNELS = 4  # two of each

# Bit flags: a beat's label is the sum of the types that it may have.
NORMAL = 1  # includes supraventricular beats
VENTRICULAR = 2  # ectopic, alone or in a run
PACED = 4  # by a pacemaker
ANY_TYPE = NORMAL + VENTRICULAR + PACED


class Rhythm(IntEnum):
    """What is known of a sample."""

    UNKNOWN = 0
    LABELLED = 1  # every beat is labeled
    ORGANISED = 2  # no VF, but the beats are not labeled
    FIBRILLATION = 3  # ventricular flutter or fibrillation
    NOISE = 4  # an expert could not read the leads


@dataclass
class Windows:
    """Two leads and two pulses at the working rate, each scaled to a beat of about 1 from peak to peak."""

    signal: Tensor  # (window, CHANNELS, LENGTH)
    live: Tensor  # (window, CHANNELS, LENGTH)
    hidden: Tensor  # (window, CHANNELS, LENGTH): the augmentation has removed the heartbeat from the channel
    swamped: Tensor  # (window, CHANNELS, LENGTH): hidden, and replaced by noise
    kind: Tensor  # (window, 2): each pulse channel's index in PULSE_KINDS
    delay_s: Tensor  # (window, 2) from the QRS to the pulses' steepest upstroke
    beat_s: Tensor  # (window, MOST_BEATS)
    types: Tensor  # (window, MOST_BEATS); 0 where there is no beat
    rhythm: Tensor  # (window, LENGTH)

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def time_s(self) -> Tensor:
        return torch.arange(LENGTH, device=self.signal.device) / FS

    @property
    def period_s(self) -> Tensor:
        """(window, 1) the mean interval."""
        return (LENGTH / FS / (self.types > 0).sum(-1, keepdim=True).clamp_min(1)).clamp_max(2)

    def at_beats(self, values: Tensor) -> Tensor:
        """(window, LENGTH) -> (window, MOST_BEATS)."""
        return values.gather(-1, (self.beat_s * FS).long().clamp(0, LENGTH - 1))

    def change(self, rows: Tensor, step: Callable[["Windows", "Random"], None], random: "Random") -> None:
        """Apply `step` in place to the windows at `rows`."""
        if len(rows):
            part = Windows(*(getattr(self, field.name)[rows] for field in fields(self)))
            step(part, random)
            for field in fields(self):
                getattr(self, field.name)[rows] = getattr(part, field.name)

    @classmethod
    def join(cls, *parts: "Windows") -> "Windows":
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Random:
    """Seeded draws of any shape. They are made on the CPU, so that every device gets the same."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.device = device

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.empty(shape).uniform_(low, high, generator=self.generator).to(self.device)

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.uniform(math.log(low), math.log(high), *shape).exp()

    def normal(self, mean: float, spread: float, *shape: int) -> Tensor:
        return torch.empty(shape).normal_(mean, spread, generator=self.generator).to(self.device)

    def integers(self, stop: int, *shape: int) -> Tensor:
        return torch.randint(stop, shape, generator=self.generator).to(self.device)

    def chance(self, share: float, *shape: int) -> Tensor:
        return self.uniform(0, 1, *shape) < share

    def sign(self, *shape: int) -> Tensor:
        return self.uniform(-1, 1, *shape).sign()

    def rows(self, share: float, count: int) -> Tensor:
        """A random subset of `range(count)`, in which each index has the probability `share`."""
        return (torch.rand(count, generator=self.generator) < share).nonzero()[:, 0].to(self.device)

    def stretch(self, shortest_s: float, longest_s: float, *shape: int) -> Tensor:
        """(*shape, LENGTH): 1 in a stretch of random place and length, with edges that are sharp or soft."""
        half_s = self.log_uniform(shortest_s, longest_s, *shape, 1) / 2
        middle_s = self.uniform(0, LENGTH / FS, *shape, 1)
        inside_s = half_s - (torch.arange(LENGTH, device=self.device) / FS - middle_s).abs()
        return (inside_s / self.log_uniform(0.01, 0.6, *shape, 1)).clamp(0, 1)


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
