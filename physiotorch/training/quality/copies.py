"""Copies of a pulse wave as another sensor might have seen it, with artifacts whose times are known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import periodogram
from torch import Tensor

from physiotorch.augment import motion
from physiotorch.augment.motion import BREATH_HZ, MOVEMENT_HZ, noise_like
from physiotorch.augment.noise import Transform
from physiotorch.augment.random import Random
from physiotorch.augment.rhythms import irregular_pulses
from physiotorch.datasets.labels import MarkedArtifacts
from physiotorch.dsp.filters import butterworth
from physiotorch.records import Channel, Kind

# A pair is the range of a random draw. Amplitudes are standard deviations, relative to that of the pulse wave.
FASTEST_HZ = 3.7  # no copy is sped up beyond this heart rate (222 bpm)
FASTEST_IRREGULAR_HZ = 2.2  # the same for an irregular copy (132 bpm)
SPEED = (0.7, 2.5)  # playback speed, which varies the heart rate
IRREGULAR_SPEED = (0.65, 1.3)  # the same for an irregular copy
ECG_SHARE = 0.5  # of the copies keep their ECG leads
IRREGULAR_SHARE = 0.5  # of the bedside copies get an irregular rhythm

WEARABLE_SHARE = 0.5  # of the copies imitate a wrist sensor; the others are bedside copies
WEARABLE_LOW_HZ = (0.3, 0.8)  # the lower edge of its band
WEARABLE_HIGH_HZ = (3.0, 6.0)  # the upper edge, which leaves little more than a sine
WEARABLE_NOISE = (0.05, 0.35)  # noise in which a wrist's pulse still counts as good
WEARABLE_SWELL = (0.0, 0.3)  # the same for the modulation of its amplitude
WEARABLE_SWAY = (0.0, 0.6)  # and for that of its baseline
OXIMETER_SHARE = 0.6  # of the bedside PPG copies are band-limited too, as on many monitors
OXIMETER_HIGH_HZ = (5.0, 12.0)  # the upper edge of their band
HARMLESS_NOISE = (0.01, 0.25)  # noise in which a bedside pulse still counts as good
HARMLESS_WANDER = (0.02, 0.6)  # the same for baseline wander

ARTIFACT_S = (1.5, 12.0)  # the length of an artifact
CLEAN_S = (10.0, 80.0)  # a copy's mean time between artifacts
# The relative frequency of each kind of artifact.
WEARABLE_ODDS: dict[Transform, float] = {motion.add_movement: 8, motion.add_steps: 6}
BEDSIDE_ODDS = WEARABLE_ODDS | {
    motion.add_tremor: 1,
    motion.add_jumps: 1,
    motion.lose_contact: 1,
    motion.flatten: 1,
    motion.clip_peaks: 1,
    motion.swing_between_limits: 1,
}


class MarkedPulse(NamedTuple):
    """A pulse wave that starts at 0 s, with its artifacts and the leads that were recorded with it."""

    channel: Channel
    marked: MarkedArtifacts
    leads: tuple[Channel, ...] = ()
    augmented: bool = False


def augmented_copy(pulse: MarkedPulse, random: Random) -> MarkedPulse:
    """Play the wave at another speed or rhythm, add artifacts, and perhaps narrow its band."""
    if not random.chance(ECG_SHARE):
        pulse = pulse._replace(leads=())
    size, heart_hz = _size_and_rate(pulse.channel)
    wearable = bool(random.chance(WEARABLE_SHARE))
    if not wearable and random.chance(IRREGULAR_SHARE):
        pulse = _irregular(pulse, heart_hz, random)
        speed = min(float(random.log_uniform(*IRREGULAR_SPEED)), FASTEST_IRREGULAR_HZ / heart_hz)
    else:
        speed = min(float(random.log_uniform(*SPEED)), FASTEST_HZ / heart_hz)
    channel, marked, leads, _ = pulse
    fs = channel.fs * speed

    wave = _filled(channel)[None] / size
    if wearable:  # a wrist's pulse varies in amplitude and baseline even when it is good
        slow_hz = BREATH_HZ[0], 0.6 * heart_hz * speed
        swell = random.uniform(*WEARABLE_SWELL) * noise_like(wave, fs, random, *slow_hz)
        sway = random.uniform(*WEARABLE_SWAY) * noise_like(wave, fs, random, *slow_hz)
        wave = (wave - wave.median()) * swell.exp() + sway
    noise = random.log_uniform(*(WEARABLE_NOISE if wearable else HARMLESS_NOISE))
    wave += noise * noise_like(wave, fs, random, *MOVEMENT_HZ)
    wave += random.log_uniform(*HARMLESS_WANDER) * noise_like(wave, fs, random, *BREATH_HZ)
    added_s = _add_artifacts(wave, fs, WEARABLE_ODDS if wearable else BEDSIDE_ODDS, random)
    if wearable or (channel.kind is Kind.PPG and random.chance(OXIMETER_SHARE)):
        high_hz = random.uniform(*(WEARABLE_HIGH_HZ if wearable else OXIMETER_HIGH_HZ))
        wave = butterworth(wave, fs, float(random.uniform(*WEARABLE_LOW_HZ)), float(high_hz))

    samples = (size * wave[0]).masked_fill(channel.samples.isnan(), torch.nan)
    kind = Kind.PPG if wearable else channel.kind  # a band-passed pressure is no longer in mmHg
    return MarkedPulse(
        replace(channel, fs=fs, samples=samples, kind=kind),
        MarkedArtifacts(np.concatenate([marked.artifacts_s / speed, added_s]), marked.unknown_s / speed),
        tuple(replace(lead, fs=lead.fs * speed) for lead in leads),
        augmented=True,
    )


def _filled(channel: Channel) -> Tensor:
    samples = channel.samples.double()
    return samples.nan_to_num(float(samples.nanmedian().nan_to_num()))


def _size_and_rate(channel: Channel) -> tuple[float, float]:
    """The pulse wave's standard deviation, and its strongest frequency."""
    pulsatile = butterworth(_filled(channel), channel.fs, MOVEMENT_HZ[0], None).numpy()
    hz, power = periodogram(pulsatile, channel.fs)
    size = float(np.median(abs(pulsatile))) / 0.7  # as for a sine; real artifacts hardly move the median
    return max(size, 1e-9), max(hz[power[hz < FASTEST_HZ].argmax()], 1)


def _irregular(pulse: MarkedPulse, heart_hz: float, random: Random) -> MarkedPulse:
    """Make the rhythm irregular, and move the gaps, the marks and the leads with the pulses."""
    channel = pulse.channel
    wave, old_s, new_s = irregular_pulses(_filled(channel), channel.fs, heart_hz, random)

    def warped(samples: Tensor, fs: float) -> Tensor:
        source = np.interp(np.arange(round(new_s[-1] * fs)) / fs, new_s, old_s) * fs
        return samples[source.astype(int).clip(max=len(samples) - 1)]

    return MarkedPulse(
        replace(channel, samples=wave.masked_fill(warped(channel.samples, channel.fs).isnan(), torch.nan)),
        MarkedArtifacts(*(np.interp(spans_s, old_s, new_s) for spans_s in pulse.marked)),
        tuple(replace(lead, samples=warped(lead.samples, lead.fs)) for lead in pulse.leads),
    )


def _add_artifacts(wave: Tensor, fs: float, odds: dict[Transform, float], random: Random) -> np.ndarray:
    """Spoil stretches of `wave` (1, time) in place, and return their starts and ends."""
    spans_s = []
    clean_s = float(random.log_uniform(*CLEAN_S))
    start_s = random.exponential(clean_s)
    while (end_s := start_s + float(random.log_uniform(*ARTIFACT_S))) * fs < wave.shape[-1]:
        stretch = wave[:, round(start_s * fs) : round(end_s * fs)]
        spoil = random.choice(list(odds), list(odds.values()))
        stretch[:] = spoil(stretch, fs, random)
        spans_s.append((start_s, end_s))
        start_s = end_s + random.exponential(clean_s)
    return np.reshape(spans_s, (-1, 2))
