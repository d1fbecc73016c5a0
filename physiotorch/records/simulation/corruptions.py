"""The noise and the transient corruptions of Ganeshapillai and Guttag's experiments.

The paper names the corruptions and gives no formulas; these are meant to defeat a detector that has one channel.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum

import numpy as np
import torch

from physiotorch.records.record import Channel, Record, clamp_span, samples_between

SPAN_QUANTILES = (0.005, 0.995)  # a channel's span is its peak-to-peak range without outliers
DAMPING_TIME_CONSTANTS = 12.0  # pass within the corrupted stretch, so that most of it is flat
OVERSHOOT_GAIN = 6.0  # the size of the ringing, in spans
RINGING_HZ = 4.0  # the resonance of the underdamped sensor
RINGING_DECAY_S = 0.4  # its time constant, long enough to reach the next beat
CLIPPING_QUANTILES = (0.05, 0.15)  # the slice of the signal that is kept
LOW_FREQUENCY_HZ = (0.3, 3.0)  # covers the heart rate
HIGH_FREQUENCY_HZ = (10.0, 40.0)  # overlaps the band of the QRS
HIGHEST_SHARE_OF_FS = 0.45  # keeps the tones below the Nyquist frequency
LOW_FREQUENCY_SPANS = 5.0  # the standard deviation of the interference, in spans
HIGH_FREQUENCY_SPANS = 1.5  # likewise
TONES = 8  # random sines that make up the interference


class Corruption(StrEnum):
    """The kinds of damage that `corrupt` can do. Each equals its string.

    Examples:
        >>> Corruption.CLIPPING == "clipping"
        True
    """

    INTERRUPTION = "interruption"  # the signal drops to zero
    DAMPING = "damping"  # it fades exponentially to its median
    OVERSHOOT = "overshoot"  # it is amplified and rings into the next beat
    CLIPPING = "clipping"  # all but a thin slice of it is cut off
    LOW_FREQUENCY = "low_frequency"  # large swings at about the heart's rate, as from movement
    HIGH_FREQUENCY = "high_frequency"  # interference in the band of the QRS


def add_noise(record: Record, snr_db: float, *, channels: Sequence[str] | None = None, seed: int = 0) -> Record:
    """Add white Gaussian noise.

    Args:
        record: the clean record, which is not changed.
        snr_db: the signal-to-noise ratio in decibels, relative to each channel's variance.
        channels: the names of the channels to add noise to; by default all.
        seed: the random seed of the noise.

    Returns:
        A copy of the record.

    Examples:
        >>> import physiotorch as pt
        >>> add_noise(pt.simulate(10).record, 0, channels=["II"]).duration_s
        10.0
    """
    if not snr_db > -math.inf:
        raise ValueError(f"snr_db must be a number of decibels, got {snr_db}")
    rng = np.random.default_rng(seed)
    names = [channels] if isinstance(channels, str) else channels
    targets = record.channels if names is None else [record[name] for name in dict.fromkeys(names)]
    for channel in targets:
        samples = channel.samples.double().numpy(force=True)
        if np.isfinite(samples).any():
            noise = np.nanstd(samples) * 10 ** (-snr_db / 20) * rng.standard_normal(len(samples))
            record = _with_samples(record, channel, samples + noise)
    return record


def corrupt(
    record: Record, channel: str, corruption: Corruption | str, start_s: float, end_s: float, *, seed: int = 0
) -> Record:
    """Damage a stretch of one channel. Missing samples stay missing.

    Args:
        record: the clean record, which is not changed.
        channel: the name of the channel to damage.
        corruption: a `Corruption`, or its string.
        start_s, end_s: the samples with `start_s <= t < end_s` are damaged.
        seed: the random seed of the low- and high-frequency interference.

    Returns:
        A copy of the record.

    Examples:
        >>> import physiotorch as pt
        >>> corrupt(pt.simulate(10).record, "II", "interruption", 2, 4)["II"].samples[750]
        tensor(0.)
    """
    if corruption not in list(Corruption):
        raise ValueError(f"corruption must be one of {', '.join(Corruption)}, got {corruption!r}")
    target = record[channel]
    samples = target.samples.double().numpy(force=True)
    stretch = samples[samples_between(target, *clamp_span(record, start_s, end_s))]
    present = np.isfinite(stretch)
    if not present.any():
        return record
    filled = np.where(present, stretch, np.nanmedian(stretch))
    span = np.ptp(np.nanquantile(samples, SPAN_QUANTILES))
    distorted = _distort(filled, Corruption(corruption), target.fs, span, np.random.default_rng(seed))
    stretch[present] = distorted[present]  # `stretch` is a view of `samples`
    return _with_samples(record, target, samples)


def _distort(clean: np.ndarray, corruption: Corruption, fs: float, span: float, rng: np.random.Generator) -> np.ndarray:
    level = np.median(clean)
    match corruption:
        case Corruption.INTERRUPTION:
            return np.zeros_like(clean)
        case Corruption.DAMPING:
            return level + (clean - level) * np.exp(-np.linspace(0, DAMPING_TIME_CONSTANTS, len(clean)))
        case Corruption.OVERSHOOT:
            return level + OVERSHOOT_GAIN * span * _ringing(clean - level, fs)
        case Corruption.CLIPPING:
            low, high = np.quantile(clean, CLIPPING_QUANTILES)
            return clean.clip(low, high)
        case Corruption.LOW_FREQUENCY:
            return clean + LOW_FREQUENCY_SPANS * span * _tones(rng, len(clean), fs, LOW_FREQUENCY_HZ)
        case Corruption.HIGH_FREQUENCY:
            return clean + HIGH_FREQUENCY_SPANS * span * _tones(rng, len(clean), fs, HIGH_FREQUENCY_HZ)


def _ringing(signal: np.ndarray, fs: float) -> np.ndarray:
    """The response of an underdamped sensor to `signal`, scaled to a peak-to-peak span of 1."""
    from scipy.signal import lfilter  # slow to import

    pole = np.exp((2j * np.pi * RINGING_HZ - 1 / RINGING_DECAY_S) / fs)
    ringing = lfilter([1], [1, -pole], signal).real
    return ringing / (np.ptp(ringing) or 1)


def _tones(rng: np.random.Generator, length: int, fs: float, band_hz: tuple[float, float]) -> np.ndarray:
    """A sum of sines in a band, of unit variance."""
    time_s = np.arange(length) / fs
    low, high = (min(hz, HIGHEST_SHARE_OF_FS * fs) for hz in band_hz)
    tones_hz = rng.uniform(low, high, TONES)
    tones = (np.sin(2 * np.pi * (hz * time_s + rng.random())) for hz in tones_hz)
    return math.sqrt(2 / TONES) * sum(tones)


def _with_samples(record: Record, target: Channel, samples: np.ndarray) -> Record:
    changed = replace(target, samples=torch.from_numpy(samples).to(target.samples))
    return replace(record, channels=tuple(changed if channel is target else channel for channel in record.channels))
