"""Whether a few excerpts of an unnamed signal look like an ECG, like a pulse wave or like neither."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

EXCERPT_S = 8.0
EXCERPTS = 12
LEAST_VOTE_SHARE = 0.25

CARDIAC_BAND_HZ = (0.5, 25.0)
QRS_ABOVE_HZ = 7.0
LEAST_QRS_POWER_SHARE = 0.08
LEAST_CARDIAC_POWER_SHARE = 0.1
SHORTEST_BEAT_S = 0.3
LONGEST_BEAT_S = 1.7
HALF_BEAT_S = 0.25
LEAST_BEATS = 3
LEAST_LIKENESS = 0.85


class Shape(Enum):
    SPIKES = auto()
    PULSES = auto()


LEAST_SLOPE_KURTOSIS = {Shape.PULSES: 2.2, Shape.SPIKES: 5.0}  # a sine has 1.5, hum and noise about 3


def excerpt_slices(length: int, fs: float) -> list[slice]:
    """Where to look in a signal of `length` samples: excerpts spread evenly over it."""
    width = max(1, min(length, round(EXCERPT_S * fs)))
    starts = np.linspace(0, length - width, min(EXCERPTS, length // width)).astype(int).tolist()
    return [slice(start, start + width) for start in starts]


def prevailing_shape(excerpts: Sequence[np.ndarray], fs: float) -> Shape | None:
    """The commonest shape of finite 1-D excerpts, if enough of them have it."""
    votes = Counter(shape for excerpt in excerpts if (shape := _shape(excerpt.astype(np.float64), fs)))
    return next((shape for shape, count in votes.most_common(1) if count >= LEAST_VOTE_SHARE * len(excerpts)), None)


def _shape(excerpt: np.ndarray, fs: float) -> Shape | None:
    if len(excerpt) < LEAST_BEATS * SHORTEST_BEAT_S * fs:
        return None
    # Joining the ends keeps a drifting baseline from leaking into every frequency.
    spectrum = np.fft.rfft(excerpt - np.linspace(excerpt[0], excerpt[-1], len(excerpt)))
    hz = np.fft.rfftfreq(len(excerpt), 1 / fs)
    low, high = CARDIAC_BAND_HZ
    cardiac = spectrum * (hz >= low) / (1 + (hz / high) ** 8)
    power = np.abs(cardiac) ** 2
    if power.sum() <= LEAST_CARDIAC_POWER_SHARE * np.sum(np.abs(spectrum[1:]) ** 2):
        return None
    shape = Shape.SPIKES if power[hz > QRS_ABOVE_HZ].sum() > LEAST_QRS_POWER_SHARE * power.sum() else Shape.PULSES
    slope = np.gradient(np.fft.irfft(cardiac, len(excerpt)))
    stands_out = np.mean(slope**4) >= LEAST_SLOPE_KURTOSIS[shape] * np.mean(slope**2) ** 2
    return shape if stands_out and _has_like_beats(slope, fs) else None


def _has_like_beats(slope: np.ndarray, fs: float) -> bool:
    """Whether steep edges recur at a heart's rate and resemble one another."""
    from scipy.signal import find_peaks  # slow to import, and most records never get here

    slope = slope if np.mean(slope**3) >= 0 else -slope
    half = round(HALF_BEAT_S * fs)
    inner = slope[half:-half]
    edges, _ = find_peaks(inner, height=0.6 * np.quantile(inner, 0.995), distance=SHORTEST_BEAT_S * fs)
    if len(edges) < max(LEAST_BEATS, len(inner) / fs // LONGEST_BEAT_S):
        return False
    beats = slope[edges[:, None] + np.arange(2 * half)]
    likeness = np.corrcoef(beats)[np.triu_indices(len(beats), 1)]
    return bool(np.median(likeness) >= LEAST_LIKENESS)
