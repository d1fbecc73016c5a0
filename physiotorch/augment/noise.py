"""Faults of a channel."""

from collections.abc import Callable

import torch
from torch import Tensor

from physiotorch.augment.random import Random
from physiotorch.augment.waves import LENGTH, band_pass, bell, impulses, shape_axis, stamp, unit_spread
from physiotorch.augment.windows import CHANNELS, LEADS, PULSES, Windows
from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import interpolate
from physiotorch.dsp.windows import moving_mean
from physiotorch.signals.rate import FS, samples

Fault = Callable[[Tensor, Random], Tensor]  # changes (row, LENGTH)
BURST_S = (0.4, 20.0)  # from less than a beat to more than a window
FAINT = 0.04  # a channel attenuated to less than this share counts as hidden
TONES = 6  # sinusoids in tonal noise
MOST_SPIKES = 20  # stray spikes per window
OVERLOAD_S = 0.1  # the radius over which saturation is averaged: a fast swing between the limits shows no beat either


def spoil(windows: Windows, recorded_noise: Tensor | None, random: Random) -> None:
    """Apply each fault to a random share of the leads and of the pulses. `recorded_noise` is (track, 2, time)."""
    if recorded_noise is not None:
        windows.change(random.rows(0.45, len(windows)), lambda w, r: _add_recorded(w, recorded_noise, r), random)
    windows.change(random.rows(0.04, len(windows)), _strong_white_noise, random)
    windows.change(random.rows(0.28, len(windows)), _lose, random)
    # Each fault, with its share of the leads and of the pulse channels.
    faults: list[tuple[Fault, float, float]] = [
        (_filter, 0.2, 0.15),
        (_change_gain, 0.12, 0.15),
        (_wander, 0.25, 0.4),
        (_band_noise, 0.17, 0.22),
        (_pop, 0.1, 0.06),
        (_stray_spikes, 0.08, 0.02),
        (_sensor_noise, 1.0, 1.0),
        (_hum, 0.08, 0.02),
        (_saturate, 0.08, 0.08),
    ]
    signal = windows.signal.view(-1, LENGTH)
    present = windows.live.any(-1).flatten()
    is_lead = torch.arange(len(signal), device=signal.device) % CHANNELS < LEADS.stop
    for fault, lead_share, pulse_share in faults:
        drawn = random.uniform(0, 1, len(signal)) < torch.where(is_lead, lead_share, pulse_share)
        rows = (present & drawn).nonzero()[:, 0]
        if len(rows):
            signal[rows] = fault(signal[rows], random)
    windows.change(random.rows(0.07, len(windows)), _overload, random)
    windows.change(random.rows(0.1, len(windows)), _drop_out, random)


def _add_recorded(windows: Windows, noise: Tensor, random: Random) -> None:
    """Add two mixed noise tracks, at a random speed, to one or both leads.

    A standard deviation of 0.35 beat heights corresponds to 0 dB in the noise stress test.
    """
    count = len(windows)
    position = random.log_uniform(0.6, 1.6, count, 2, 1) * torch.arange(LENGTH, device=noise.device)
    position += random.uniform(0, noise.shape[-1] - 1.6 * LENGTH, count, 2, 1)
    # A track is drawn by its power in the band of a QRS, since only there can noise be taken for beats.
    excerpt = unit_spread(noise[..., : 8 * LENGTH]).flatten(1)
    power = (moving_mean(excerpt, 3) - moving_mean(excerpt, 25)).square().mean(-1).cumsum(0)
    track = torch.searchsorted(power, power[-1] * random.uniform(0, 1, count, 2, 1, 1)).clamp_max(len(noise) - 1)
    row = track * 2 + torch.arange(2, device=noise.device)[:, None]
    flat = (row.double() * noise.shape[-1] + position[:, :, None]).flatten()
    tracks = interpolate(noise.flatten(), flat).view(count, 2, 2, LENGTH) * random.sign(count, 2, 2, 1)
    mixed = tracks[:, 0] + tracks[:, 1] * random.uniform(0, 1, count, 1, 1).square()
    mixed = torch.where(random.chance(0.5, count, 1, 1), mixed, mixed.flip(1))
    mixed = torch.where(random.chance(0.85, count, 1, 1), mixed, mixed[:, :1])
    spread = random.log_uniform(0.1, 0.7, count, 1, 1) * random.log_uniform(0.6, 1.5, count, 2, 1)
    when = _sometimes(random, count, 1) * random.chance(0.85, count, 2, 1)
    windows.signal[:, LEADS] += unit_spread(mixed) * spread * when
    windows.signal[:, PULSES] += unit_spread(mixed) * spread * when * random.chance(0.1, count, 2, 1)


def _strong_white_noise(windows: Windows, random: Random) -> None:
    """White noise on all channels at once, from as strong as the signal to ten times its power."""
    spread = windows.signal.std(-1, keepdim=True) * random.log_uniform(1, 3.2, len(windows), 1, 1)
    windows.signal += random.normal(0, 1, *windows.signal.shape) * spread


def _lose(windows: Windows, random: Random) -> None:
    """For a stretch, some channels go quiet or show only noise. Leads often go together."""
    count = len(windows)
    everything = random.chance(0.1, count, 1)
    when = torch.where(random.chance(0.15, count, 1, 1) | everything[..., None], 1, random.stretch(1.0, 20.0, count, 1))
    leads = random.chance(0.35, count, 1) | random.chance(0.3, count, 2)
    lost = when * (torch.cat([leads, random.chance(0.3, count, 2)], 1) | everything)[..., None]
    noise = _band_noise(torch.zeros_like(windows.signal).flatten(0, 1), random, always=True)
    hum = _hum(torch.zeros_like(noise), random)
    noise = unit_spread(torch.where(random.chance(0.12, len(noise), 1), hum, noise)).view(count, CHANNELS, LENGTH)
    loud = random.chance(0.6, count, CHANNELS, 1)
    offset = random.normal(0, 2, count, CHANNELS, 1) * random.chance(0.4, count, CHANNELS, 1)
    replacement = offset + noise * random.log_uniform(0.1, 6, count, CHANNELS, 1) * loud
    windows.signal = torch.lerp(windows.signal, replacement, lost)
    windows.hidden |= lost > 1 - FAINT
    windows.swamped |= (lost > 1 - FAINT) & loud


def _overload(windows: Windows, random: Random) -> None:
    """Motion or a shock saturates the amplifier, which hides the heartbeat."""
    count = len(windows)
    shape = windows.signal.shape
    high_hz = random.log_uniform(0.7, 8, count, 1, 1)
    swings = unit_spread(band_pass(random.normal(0, 1, *shape), high_hz / 10, high_hz))
    swell = unit_spread(band_pass(random.normal(0, 1, count, 1, LENGTH), high_hz / 40, high_hz / 4))
    bursts = (swell + random.uniform(-0.7, 1.5, count, 1, 1)).clamp(0, 1) * random.stretch(1.5, 20.0, count, 1)
    affected = torch.cat([random.chance(0.8, count, 2, 1), random.chance(0.15, count, 2, 1)], 1)
    limit = random.log_uniform(1, 6, count, CHANNELS, 1)
    unclipped = windows.signal + swings * bursts * limit * random.log_uniform(2, 12, count, 1, 1)
    windows.signal = torch.where(affected, unclipped.clamp(-limit, limit), windows.signal)
    at_limit = affected & (moving_mean((unclipped.abs() > limit).float(), samples(OVERLOAD_S)) > 0.5)
    windows.hidden |= at_limit
    windows.swamped |= at_limit


def _drop_out(windows: Windows, random: Random) -> None:
    """Missing samples, bridged as `Signals` does."""
    count = len(windows)
    missing = (random.stretch(0.3, 10.0, count, 1) > 0) & random.chance(0.6, count, CHANNELS, 1)
    windows.signal = bridge(windows.signal, missing)
    windows.live = windows.live & ~missing


def _sometimes(random: Random, *shape: int) -> Tensor:
    """(*shape, LENGTH): all the time, or in a burst."""
    return torch.where(random.chance(0.5, *shape, 1), 1, random.stretch(*BURST_S, *shape))


def _filter(x: Tensor, random: Random) -> Tensor:
    return band_pass(x, random.log_uniform(0.1, 3, len(x), 1), random.log_uniform(10, 60, len(x), 1))


def _change_gain(x: Tensor, random: Random) -> Tensor:
    """As when the monitor changes its lead or its gain."""
    gain = random.log_uniform(0.07, 8, len(x), 1) * torch.where(random.chance(0.15, len(x), 1), -1, 1)
    return x * (1 + (gain - 1) * random.stretch(2.0, 30.0, len(x)))


def _wander(x: Tensor, random: Random) -> Tensor:
    high_hz = random.log_uniform(0.15, 0.7, len(x), 1)
    wander = unit_spread(band_pass(random.normal(0, 1, *x.shape), high_hz / 3, high_hz))
    return x + wander * random.log_uniform(0.05, 3, len(x), 1)


def _band_noise(x: Tensor, random: Random, always: bool = False) -> Tensor:
    """Intermittent noise in a random band, or a few tones in that band."""
    count = len(x)
    time_s = torch.arange(LENGTH, device=x.device) / FS
    low_hz = random.log_uniform(0.3, 20, count, 1)
    high_hz = low_hz * random.log_uniform(2, 30, count, 1)
    noise = unit_spread(band_pass(random.normal(0, 1, *x.shape), low_hz, high_hz))

    tone_hz = torch.lerp(low_hz, high_hz.clamp_max(50), random.uniform(0, 1, count, TONES))[..., None]
    phase = random.uniform(0, 7, count, TONES, 1)  # a little over a full turn
    tones = unit_spread((2 * torch.pi * tone_hz * time_s + phase).sin().sum(1))

    # The noise swells and fades with a slow random curve.
    white = random.normal(0, 1, *x.shape)
    swell = unit_spread(band_pass(white, torch.full_like(low_hz, 0.05), random.log_uniform(0.2, 3, count, 1)))
    is_tonal = random.chance(0.15, count, 1)
    modulation = (swell * random.uniform(-0.5, 0.8, count, 1).relu()).exp()
    noise = torch.where(is_tonal, tones, noise * modulation)

    amplitude = random.log_uniform(0.03, 0.9, count, 1)
    is_on = 1 if always else _sometimes(random, count)
    return x + noise * amplitude * is_on


def _pop(x: Tensor, random: Random) -> Tensor:
    """Electrode pops: sudden steps that decay, and short blips."""
    count = len(x)
    axis_s = shape_axis(x.device)
    onset = (axis_s / random.log_uniform(0.002, 0.03, count, 1)).sigmoid()
    decay = onset * (-axis_s.relu() / random.log_uniform(0.02, 0.4, count, 1)).exp()
    shape = torch.where(random.chance(0.6, count, 1), decay, bell(axis_s, 0, random.log_uniform(0.003, 0.08, count, 1)))
    height = random.normal(0, 1, count, 8) * random.chance(0.5, count, 8) * random.log_uniform(0.3, 6, count, 1)
    return x + stamp(random.uniform(0, LENGTH / FS, count, 8), height, shape)


def _stray_spikes(x: Tensor, random: Random) -> Tensor:
    """Single-sample spikes at random times, as from transmission errors rather than a pacemaker."""
    count = len(x)
    shown = random.uniform(0, 1, count, MOST_SPIKES) < random.log_uniform(0.05, 1, count, 1)
    height = (random.sign(count, 1) + random.normal(0, 0.5, count, MOST_SPIKES)) * random.log_uniform(0.3, 8, count, 1)
    return x + impulses(random.uniform(0, LENGTH / FS, count, MOST_SPIKES), height * shown)


def _sensor_noise(x: Tensor, random: Random) -> Tensor:
    """White noise: a little in every channel, and a lot in a few."""
    spread = torch.where(
        random.chance(0.16, len(x), 1),
        random.log_uniform(0.03, 0.6, len(x), 1),
        random.log_uniform(3e-4, 0.02, len(x), 1),
    )
    return x + random.normal(0, 1, *x.shape) * spread


def _hum(x: Tensor, random: Random) -> Tensor:
    """Mains hum, or its alias in a recorder without an anti-aliasing filter."""
    count = len(x)
    time_s = torch.arange(LENGTH, device=x.device) / FS
    mains = random.chance(0.6, count, 1)
    hz = torch.where(
        mains,
        50 + 10 * random.integers(2, count, 1) + random.normal(0, 0.1, count, 1),
        random.uniform(16, 50, count, 1),
    )
    height = random.log_uniform(0.03, 1, count, 1) * torch.where(mains, 6, 1)
    hum = (2 * torch.pi * hz * time_s + random.uniform(0, 7, count, 1)).sin()
    return x + hum * height * _sometimes(random, count)


def _saturate(x: Tensor, random: Random) -> Tensor:
    middle = x.median(-1, keepdim=True).values
    low = middle - random.log_uniform(0.15, 1.5, len(x), 1)
    high = middle + random.log_uniform(0.15, 1.5, len(x), 1)
    return x.clamp(low, high)
