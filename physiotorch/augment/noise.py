"""Faults of any channel: noise, mains hum, filtering, gain changes and saturation.

Each takes and returns (row, time) at the rate `fs`, scaled so that a beat is about 1 from peak to peak.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from physiotorch.augment.random import Random, Range
from physiotorch.augment.waves import TimeAxis, bell, unit_spread
from physiotorch.dsp.masked import median

Transform = Callable[[Tensor, float, Random], Tensor]

TONES = 6  # sinusoids in tonal noise
POPS = 8  # the most electrode pops in a row


def narrow_band(x: Tensor, fs: float, random: Random) -> Tensor:
    """As a monitor's filters do."""
    low_hz = random.log_uniform(0.1, 3, len(x), 1)
    high_hz = random.log_uniform(10, 60, len(x), 1)
    return TimeAxis.of(x, fs).band_pass(x, low_hz, high_hz)


def change_gain(x: Tensor, fs: float, random: Random) -> Tensor:
    """As when the monitor changes its lead or its gain."""
    gain = random.log_uniform(0.07, 8, len(x), 1) * torch.where(random.chance(0.15, len(x), 1), -1, 1)
    return x * (1 + (gain - 1) * TimeAxis.of(x, fs).stretch(random, 2.0, 30.0, len(x)))


def saturate(x: Tensor, fs: float, random: Random) -> Tensor:
    middle = median(x)[..., None]
    low = middle - random.log_uniform(0.15, 1.5, len(x), 1)
    high = middle + random.log_uniform(0.15, 1.5, len(x), 1)
    return x.clamp(low, high)


def add_wander(x: Tensor, fs: float, random: Random) -> Tensor:
    high_hz = random.log_uniform(0.15, 0.7, len(x), 1)
    wander = TimeAxis.of(x, fs).noise(random, high_hz / 3, high_hz, len(x))
    return x + wander * random.log_uniform(0.05, 3, len(x), 1)


def add_band_noise(x: Tensor, fs: float, random: Random, always: bool = False) -> Tensor:
    """Intermittent noise in a random band, or a few tones in that band."""
    count = len(x)
    axis = TimeAxis.of(x, fs)
    low_hz = random.log_uniform(0.3, 20, count, 1)
    high_hz = low_hz * random.log_uniform(2, 30, count, 1)
    noise = axis.noise(random, low_hz, high_hz, count)

    tone_hz = torch.lerp(low_hz, high_hz.clamp_max(50), random.uniform(0, 1, count, TONES))[..., None]
    phase = random.uniform(0, 7, count, TONES, 1)  # a little over a full turn
    tones = unit_spread((2 * torch.pi * tone_hz * axis.time_s + phase).sin().sum(1))

    # The noise swells and fades with a slow random curve.
    white = random.normal(0, 1, *x.shape)
    swell = unit_spread(axis.band_pass(white, torch.full_like(low_hz, 0.05), random.log_uniform(0.2, 3, count, 1)))
    is_tonal = random.chance(0.15, count, 1)
    modulation = (swell * random.uniform(-0.5, 0.8, count, 1).relu()).exp()
    noise = torch.where(is_tonal, tones, noise * modulation)

    amplitude = random.log_uniform(0.03, 0.9, count, 1)
    is_on = 1 if always else axis.sometimes(random, count)
    return x + noise * amplitude * is_on


def add_sensor_noise(x: Tensor, fs: float, random: Random) -> Tensor:
    """White noise: a little in every row, and a lot in a few."""
    spread = torch.where(
        random.chance(0.16, len(x), 1),
        random.log_uniform(0.03, 0.6, len(x), 1),
        random.log_uniform(3e-4, 0.02, len(x), 1),
    )
    return x + random.normal(0, 1, *x.shape) * spread


def add_hiss(x: Tensor, random: Random, loudness: Range) -> Tensor:
    """Loud white noise on all channels of `x` (row, channel, time) at once, at `loudness` times each one's spread."""
    spread = x.std(-1, keepdim=True) * random.log_uniform(*loudness, len(x), 1, 1)
    return x + random.normal(0, 1, *x.shape) * spread


def add_hum(x: Tensor, fs: float, random: Random) -> Tensor:
    """Mains hum, or its alias in a recorder without an anti-aliasing filter."""
    count = len(x)
    axis = TimeAxis.of(x, fs)
    mains = random.chance(0.6, count, 1)
    hz = torch.where(
        mains,
        50 + 10 * random.integers(2, count, 1) + random.normal(0, 0.1, count, 1),
        random.uniform(16, 50, count, 1),
    )
    height = random.log_uniform(0.03, 1, count, 1) * torch.where(mains, 6, 1)
    hum = (2 * torch.pi * hz * axis.time_s + random.uniform(0, 7, count, 1)).sin()
    return x + hum * height * axis.sometimes(random, count)


def add_pops(x: Tensor, fs: float, random: Random) -> Tensor:
    """Electrode pops: sudden steps that decay, and short blips."""
    count = len(x)
    axis = TimeAxis.of(x, fs)
    shape_s = axis.shape_s
    onset = (shape_s / random.log_uniform(0.002, 0.03, count, 1)).sigmoid()
    step = onset * (-shape_s.relu() / random.log_uniform(0.02, 0.4, count, 1)).exp()
    is_step = random.chance(0.6, count, 1)
    blip = bell(shape_s, 0, random.log_uniform(0.003, 0.08, count, 1))
    height = random.normal(0, 1, count, POPS) * random.chance(0.5, count, POPS) * random.log_uniform(0.3, 6, count, 1)
    return x + axis.stamp(random.uniform(0, axis.duration_s, count, POPS), height, torch.where(is_step, step, blip))


def add_stray_spikes(x: Tensor, fs: float, random: Random, most_hz: float = 1.6, heights: Range = (0.3, 8.0)) -> Tensor:
    """Single-sample spikes at random times, as from transmission errors rather than a pacemaker."""
    count = len(x)
    axis = TimeAxis.of(x, fs)
    most = round(most_hz * axis.duration_s)
    shown = random.uniform(0, 1, count, most) < random.log_uniform(0.05, 1, count, 1)
    height = (random.sign(count, 1) + random.normal(0, 0.5, count, most)) * random.log_uniform(*heights, count, 1)
    return x + axis.impulses(random.uniform(0, axis.duration_s, count, most), height * shown)
