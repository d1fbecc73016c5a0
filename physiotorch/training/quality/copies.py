"""Copies of a pulse wave as another sensor might have seen it, with artifacts whose times are known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import find_peaks, lfilter, periodogram
from scipy.signal.windows import tukey

from physiotorch.datasets.quality.labels import Marked
from physiotorch.dsp.filters import butterworth
from physiotorch.records import Channel, Kind

# A pair is the range of a random draw. Amplitudes are standard deviations, relative to that of the pulse wave.
FASTEST_HZ = 3.7  # no copy is sped up beyond this heart rate (222 bpm)
FASTEST_IRREGULAR_HZ = 2.2  # the same for an irregular copy (132 bpm)
SPEED = (0.7, 2.5)  # playback speed, which varies the heart rate
IRREGULAR_SPEED = (0.65, 1.3)  # the same for an irregular copy
ECG_SHARE = 0.5  # of the copies keep their ECG leads

IRREGULAR_SHARE = 0.5  # of the bedside copies get an irregular rhythm
IRREGULARITY = (0.12, 0.3)  # standard deviation of the intervals' logarithm, in AF
ECTOPIC_SHARE = (0.05, 0.35)  # of the beats are premature, in a copy with ectopy
PREMATURITY = (0.5, 0.8)  # the interval before such a beat, as a share of the usual one
RUN_OFF_S = 1.5  # time constant with which the wave decays in a long diastole

WEARABLE_SHARE = 0.5  # of the copies imitate a wrist sensor; the others are bedside copies
WEARABLE_LOW_HZ = (0.3, 0.8)  # the lower edge of its band
WEARABLE_HIGH_HZ = (3.0, 6.0)  # the upper edge, which leaves little more than a sine
WEARABLE_NOISE = (0.05, 0.35)  # noise in which a wrist's pulse still counts as good
WEARABLE_SWELL_AND_SWAY = (0.3, 0.6)  # the most amplitude modulation, and the most baseline sway
OXIMETER_SHARE = 0.6  # of the bedside PPG copies are band-limited too, as on many monitors
OXIMETER_HIGH_HZ = (5.0, 12.0)  # the upper edge of their band

HARMLESS_NOISE = (0.01, 0.25)  # noise in which a bedside pulse still counts as good
HARMLESS_WANDER = (0.02, 0.6)  # the same for baseline wander
BREATH_HZ = (0.1, 0.4)  # the band of that wander: 6 to 24 breaths a minute
MOVEMENT = (0.7, 3.0)  # the amplitude of an artifact, from a little under the pulse's to far above it
MOVEMENT_HZ = (0.4, 4.0)  # the band of motion noise, which overlaps the pulse's
ARTIFACT_S = (1.5, 12.0)  # the length of an artifact
CLEAN_S = (10.0, 80.0)  # a copy's mean time between artifacts
RAMP_S = 0.3  # motion artifacts fade in and out over this time
# The relative frequency of each kind of artifact. A wrist copy gets only the first two.
ODDS = {"movement": 8, "steps": 6, "noise": 1, "lost": 1, "flat": 1, "clipped": 1, "square": 1, "jumps": 1}


class Example(NamedTuple):
    channel: Channel
    marked: Marked
    leads: tuple[Channel, ...] = ()
    augmented: bool = False


def augment(example: Example, rng: np.random.Generator) -> Example:
    """Play a channel, which starts at 0 s, at another speed or rhythm, add artifacts, and perhaps narrow its band."""
    channel, marked, leads, _ = example
    leads = leads if rng.random() < ECG_SHARE else ()
    missing = channel.samples.isnan()
    wave = channel.samples.masked_fill(missing, 0 if missing.all() else channel.samples.nanmedian()).double().numpy()
    pulsatile = _band(wave, channel.fs, MOVEMENT_HZ[0], None)
    hz, power = periodogram(pulsatile, channel.fs)
    heart_hz = max(hz[power[hz < FASTEST_HZ].argmax()], 1)
    wearable = rng.random() < WEARABLE_SHARE
    irregular = not wearable and rng.random() < IRREGULAR_SHARE
    speed = min(
        _log_uniform(rng, IRREGULAR_SPEED if irregular else SPEED),
        (FASTEST_IRREGULAR_HZ if irregular else FASTEST_HZ) / heart_hz,
    )
    fs = channel.fs * speed
    if irregular:
        wave, feet = _make_irregular(wave, channel.fs, heart_hz, rng)
        old_feet, new_feet = feet
        feet_s = feet / channel.fs
        marked = Marked(*(np.interp(spans, *feet_s) for spans in marked))
        old_sample = np.interp(np.arange(len(wave)), new_feet, old_feet).astype(int)
        missing = missing[old_sample.clip(max=len(missing) - 1)]
        leads = tuple(_warp(lead, feet_s) for lead in leads)

    # The standard deviation of a sine, from its median, which real artifacts hardly move.
    size = float(np.median(abs(pulsatile))) / 0.7
    if wearable:  # a wrist's pulse varies in amplitude and baseline even when it is good
        slow_hz = (BREATH_HZ[0], 0.6 * heart_hz * speed)
        swell, sway = (rng.uniform(0, most) * _noise(rng, len(wave), fs, slow_hz) for most in WEARABLE_SWELL_AND_SWAY)
        wave = (wave - np.median(wave)) * np.exp(swell) + size * sway
    noise = _log_uniform(rng, WEARABLE_NOISE if wearable else HARMLESS_NOISE)
    wave += size * noise * _noise(rng, len(wave), fs, MOVEMENT_HZ)
    wave += size * _log_uniform(rng, HARMLESS_WANDER) * _noise(rng, len(wave), fs, BREATH_HZ)

    kinds = list(ODDS)
    odds = np.array([ODDS[kind] * (kind in ("movement", "steps") or not wearable) for kind in kinds])
    spans_s = []
    clean_s = _log_uniform(rng, CLEAN_S)
    start_s = rng.exponential(clean_s)
    while (end_s := start_s + _log_uniform(rng, ARTIFACT_S)) * fs < len(wave):
        part = wave[round(start_s * fs) : round(end_s * fs)]
        part[:] = _spoil(part, rng.choice(kinds, p=odds / odds.sum()), size, fs, rng)
        spans_s.append((start_s, end_s))
        start_s = end_s + rng.exponential(clean_s)

    if wearable:
        wave = _band(wave, fs, rng.uniform(*WEARABLE_LOW_HZ), rng.uniform(*WEARABLE_HIGH_HZ))
    elif channel.kind is Kind.PPG and rng.random() < OXIMETER_SHARE:
        wave = _band(wave, fs, rng.uniform(*WEARABLE_LOW_HZ), rng.uniform(*OXIMETER_HIGH_HZ))

    artifacts_s = np.concatenate([marked.artifacts_s / speed, np.reshape(spans_s, (-1, 2))])
    samples = torch.from_numpy(wave).masked_fill(missing, torch.nan)
    # A band-passed pressure is no longer in mmHg, so such a copy stands for a PPG.
    copy = replace(channel, fs=fs, samples=samples, kind=Kind.PPG if wearable else channel.kind)
    leads = tuple(replace(lead, fs=lead.fs * speed) for lead in leads)
    return Example(copy, Marked(artifacts_s, marked.unknown_s / speed), leads, augmented=True)


def _warp(lead: Channel, moved_s: np.ndarray) -> Channel:
    """`lead`, warped in time so that the moments `moved_s[0]` move to `moved_s[1]`."""
    source = np.interp(np.arange(0, moved_s[1, -1], 1 / lead.fs), moved_s[1], moved_s[0]) * lead.fs
    return replace(lead, samples=lead.samples[source.astype(int).clip(max=len(lead.samples) - 1)])


def _make_irregular(
    wave: np.ndarray, fs: float, heart_hz: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shorten or lengthen each pulse, as in AF or around premature beats, and weaken the pulses that come early.

    Returns the wave, and the old and new positions of the pulses' feet in samples, as (2, pulses + 1).
    """
    smooth = _band(wave, fs, MOVEMENT_HZ[0], WEARABLE_HIGH_HZ[1])
    rises = find_peaks(np.diff(smooth), distance=max(0.7 * fs / heart_hz, 1))[0]
    troughs = np.r_[0, find_peaks(-smooth)[0]]
    feet = np.unique(np.r_[0, troughs[np.searchsorted(troughs, rises, "right") - 1], len(wave)])
    stretch = np.exp(rng.uniform(*IRREGULARITY) * rng.standard_normal(len(feet) - 1)).clip(0.55, 1.8)
    fillings = np.roll(stretch, 1) ** rng.uniform(0.5, 1.8)  # a longer interval before a pulse makes it taller
    if rng.random() < 0.5:  # premature beats in a regular rhythm, instead of AF
        early = rng.random(len(stretch)) < _log_uniform(rng, ECTOPIC_SHARE)
        early &= ~np.roll(early, 1)
        prematurity = rng.uniform(*PREMATURITY)
        stretch = np.where(np.roll(early, -1), prematurity, np.where(early, rng.uniform(1, 2 - prematurity), 1))
        fillings = np.roll(stretch, 1) ** 0.7 * np.where(early, rng.uniform(0, 0.9), 1)

    # The slopes are cut or padded with zeros, and then integrated with a leak, so that the wave has no jumps.
    old_slopes = np.split(np.diff(wave, append=wave[-1]), feet[1:-1])
    slopes = []
    for pulse, factor, filling in zip(old_slopes, stretch, fillings, strict=True):
        length = max(round(factor * len(pulse)), 1)
        slopes.append(np.pad(filling * pulse, (0, len(pulse)))[:length])
    run_off = np.exp(-1 / (RUN_OFF_S * fs))
    new_wave = lfilter([1], [1, -run_off], np.concatenate(slopes))
    new_feet = np.cumsum([0, *map(len, slopes)])
    return new_wave, np.stack([feet, new_feet])


def _spoil(clean: np.ndarray, kind: str, size: float, fs: float, rng: np.random.Generator) -> np.ndarray:
    """`clean` with an artifact of one of the kinds in ODDS. `size` is the pulse wave's standard deviation."""
    length = len(clean)
    level = np.median(clean)
    strength = size * _log_uniform(rng, MOVEMENT)
    fade = tukey(length, min(2 * RAMP_S * fs / length, 1))
    cadence_hz = rng.uniform(0.7, 3.0) * (1 + 0.08 * _noise(rng, length, fs, BREATH_HZ))
    phase = 2 * np.pi * np.cumsum(cadence_hz) / fs
    match kind:
        case "movement":
            return clean + fade * strength * _noise(rng, length, fs, (MOVEMENT_HZ[0], rng.uniform(1.5, 5)))
        case "steps":
            swing = np.sin(phase) + rng.random() * np.sin(phase / 2) + 0.4 * _noise(rng, length, fs, MOVEMENT_HZ)
            return clean + fade * strength * swing
        case "noise":
            return clean + strength * _noise(rng, length, fs, (1.0, rng.uniform(8, 40)))
        case "lost":
            return level + size * _log_uniform(rng, (0.01, 1.0)) * _noise(rng, length, fs, (0.3, rng.uniform(3, 40)))
        case "flat":
            return np.full(length, level + size * rng.normal())
        case "clipped":
            return clean.clip(*np.quantile(clean, (rng.uniform(0, 0.4), rng.uniform(0.45, 0.65))))
        case "square":
            hiss = _log_uniform(rng, (0.001, 0.05)) * rng.standard_normal(length)
            return level + strength * (np.sign(np.sin(phase) + rng.uniform(-0.6, 0.6)) + hiss)
        case _:  # "jumps"
            return clean + 2 * strength * _noise(rng, length, fs, (0.2, 1.5)).round()


def _noise(rng: np.random.Generator, length: int, fs: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Gaussian noise of unit variance in a frequency band."""
    size = 1 << max(length, round(4 * fs / band_hz[0])).bit_length()
    hz = np.fft.rfftfreq(size, 1 / fs)
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    spectrum = np.zeros(len(hz), complex)
    spectrum[inside] = rng.standard_normal((inside.sum(), 2)) @ [1, 1j]
    noise = np.fft.irfft(spectrum, size)
    return noise[:length] / noise.std()


def _band(wave: np.ndarray, fs: float, low_hz: float, high_hz: float | None) -> np.ndarray:
    return butterworth(torch.from_numpy(wave), fs, low_hz, high_hz).numpy()


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float]) -> float:
    return float(np.exp(rng.uniform(*np.log(limits))))
