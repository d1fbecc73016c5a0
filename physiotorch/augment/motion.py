"""Artifacts of a pulse sensor that is moved, loses its contact or is handled.

Each takes and returns (row, time) at the rate `fs`, scaled so that the pulse wave has a standard deviation of 1, and
spoils the whole row.
"""

import torch
from torch import Tensor

from physiotorch.augment.random import Random
from physiotorch.augment.waves import Hertz, TimeAxis
from physiotorch.dsp.masked import median

BREATH_HZ = (0.1, 0.4)  # 6 to 24 breaths a minute
MOVEMENT_HZ = (0.4, 4.0)  # the band of motion noise, which overlaps the pulse's
STRENGTH = (0.7, 3.0)  # the standard deviation of an artifact, from a little under the pulse's to far above it
RAMP_S = 0.3  # motion artifacts fade in and out over this time
STEEP = 12  # the order of a filter that leaves nearly nothing outside its band
PERIODS = 4  # noise is drawn for at least this many of its slowest periods, or a short row could not hold them


def noise_like(x: Tensor, fs: float, random: Random, low_hz: float, high_hz: Hertz) -> Tensor:
    """An excerpt of Gaussian noise that has unit variance, and lies within a band."""
    count, length = x.shape
    axis = TimeAxis(fs, max(length, round(PERIODS * fs / low_hz)), x.device)
    return axis.noise(random, low_hz, high_hz, count, order=STEEP)[:, :length]


def add_movement(x: Tensor, fs: float, random: Random) -> Tensor:
    movement = noise_like(x, fs, random, MOVEMENT_HZ[0], random.uniform(1.5, 5, len(x), 1))
    return x + _fade(x, fs) * _strength(x, random) * movement


def add_steps(x: Tensor, fs: float, random: Random) -> Tensor:
    """The swing of walking or running, which is as regular as a pulse."""
    phase = _cadence(x, fs, random)
    stride = random.uniform(0, 1, len(x), 1) * (phase / 2).sin()
    swing = phase.sin() + stride + 0.4 * noise_like(x, fs, random, *MOVEMENT_HZ)
    return x + _fade(x, fs) * _strength(x, random) * swing


def add_tremor(x: Tensor, fs: float, random: Random) -> Tensor:
    return x + _strength(x, random) * noise_like(x, fs, random, 1.0, random.uniform(8, 40, len(x), 1))


def add_jumps(x: Tensor, fs: float, random: Random) -> Tensor:
    return x + 2 * _strength(x, random) * noise_like(x, fs, random, 0.2, 1.5).round()


def lose_contact(x: Tensor, fs: float, random: Random) -> Tensor:
    noise = noise_like(x, fs, random, 0.3, random.uniform(3, 40, len(x), 1))
    return _level(x) + random.log_uniform(0.01, 1.0, len(x), 1) * noise


def flatten(x: Tensor, fs: float, random: Random) -> Tensor:
    return (_level(x) + random.normal(0, 1, len(x), 1)).expand_as(x)


def clip_peaks(x: Tensor, fs: float, random: Random) -> Tensor:
    """Cut off the upper half or so, and perhaps the troughs."""
    shares = torch.cat([random.uniform(0, 0.4, len(x), 1), random.uniform(0.45, 0.65, len(x), 1)], -1)
    low, high = x.sort().values.gather(-1, (shares * x.shape[-1]).long()).split(1, -1)
    return x.clamp(low, high)


def swing_between_limits(x: Tensor, fs: float, random: Random) -> Tensor:
    """A square wave, as from a sensor that saturates with each step."""
    square = (_cadence(x, fs, random).sin() + random.uniform(-0.6, 0.6, len(x), 1)).sign()
    hiss = random.log_uniform(0.001, 0.05, len(x), 1) * random.normal(0, 1, *x.shape)
    return _level(x) + _strength(x, random) * (square + hiss)


def _level(x: Tensor) -> Tensor:
    return median(x)[:, None]


def _strength(x: Tensor, random: Random) -> Tensor:
    return random.log_uniform(*STRENGTH, len(x), 1)


def _fade(x: Tensor, fs: float) -> Tensor:
    time_s = TimeAxis.of(x, fs).time_s
    from_an_end_s = torch.minimum(time_s, time_s.flip(0))
    return (torch.pi / 2 * (from_an_end_s / RAMP_S).clamp_max(1)).sin().square()


def _cadence(x: Tensor, fs: float, random: Random) -> Tensor:
    """The phase of steps at a slowly drifting rate."""
    hz = random.uniform(0.7, 3.0, len(x), 1) * (1 + 0.08 * noise_like(x, fs, random, *BREATH_HZ))
    return 2 * torch.pi * hz.cumsum(-1) / fs
