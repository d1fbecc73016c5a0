"""Whether a few excerpts of an unnamed signal look like an ECG, like a pulse wave or like neither."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto

import numpy as np

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ

EXCERPT_S = 8.0  # long enough for several beats at a slow rate
EXCERPTS = 12  # more would find briefer stretches of signal, but take longer to read
LEAST_VOTE_SHARE = 0.25  # of the excerpts must show a shape; the rest may be noise

CARDIAC_BAND_HZ = (0.5, 25.0)  # above baseline drift, and below mains hum
QRS_ABOVE_HZ = 7.0  # a QRS complex has power above this, and a pulse wave has little
LEAST_QRS_POWER_SHARE = 0.08  # of the cardiac band's power must lie there, for spikes
LEAST_CARDIAC_POWER_SHARE = 0.1  # of all power must lie in the cardiac band, for any shape
SHORTEST_BEAT_S = 0.3  # 200 beats a minute
LONGEST_BEAT_S = 1.7  # 35 beats a minute
HALF_BEAT_S = 0.25  # beats are compared over this time on either side of their steepest edge
LEAST_BEATS = 3  # in an excerpt; fewer show no rhythm
LEAST_LIKENESS = 0.85  # the median correlation between beats

RAMP_SHARE = 0.95  # of a ramp's steps go one way; a slow pulse falls in at most 90% of them
SMOOTH_BELOW_HZ = 1.0  # even the slowest pulse has harmonics above this
SMOOTH_POWER_SHARE = 0.98  # of a smooth curve's power lies below that frequency


class Shape(Enum):
    SPIKES = auto()
    PULSES = auto()


LEAST_SLOPE_KURTOSIS = {Shape.PULSES: 2.2, Shape.SPIKES: 5.0}  # a sine has 1.5, hum and noise about 3
LEAST_SLOPE_SKEW = 0.2  # even a heavily smoothed pulse rises faster than it falls, and a sine does not


def excerpt_slices(length: int, fs: float, most: int = EXCERPTS) -> list[slice]:
    """Where to look in a signal of `length` samples: excerpts spread evenly over it."""
    width = max(1, min(length, round(EXCERPT_S * fs)))
    starts = np.linspace(0, length - width, min(most, length // width)).astype(int).tolist()
    return [slice(start, start + width) for start in starts]


def excerpts_of(samples: np.ndarray, fs: float) -> Iterator[np.ndarray]:
    """Excerpts of the samples that are not missing, as if those were joined end to end."""
    present = np.isfinite(samples)
    samples = samples if present.all() else samples[present]
    yield from (samples[part] for part in excerpt_slices(len(samples), fs))


def live_excerpts(excerpts: Iterable[np.ndarray]) -> list[np.ndarray]:
    """The excerpts that have no missing samples and are not flat."""
    return [excerpt for excerpt in excerpts if excerpt.size and np.isfinite(excerpt).all() and np.ptp(excerpt) > 0]


def swing(excerpt: np.ndarray) -> float:
    """The range from the 5th to the 95th percentile, after removing a linear trend such as a deflating cuff's."""
    time = np.linspace(-1, 1, len(excerpt))
    trend = time * (time @ excerpt) / (time @ time)
    return float(np.ptp(np.quantile(excerpt - trend, (0.05, 0.95))))


def is_stepwise(excerpts: Sequence[np.ndarray], fs: float) -> bool:
    """Whether the value changes less often than any waveform is sampled."""
    most_share = min(SLOWEST_WAVEFORM_HZ / fs, 0.25)
    return bool(excerpts) and all(np.mean(np.diff(excerpt) != 0) < most_share for excerpt in excerpts)


def is_ramp(excerpts: Sequence[np.ndarray]) -> bool:
    """Whether the signal nearly always moves one way, like a counter or a phase that restarts now and then."""
    all_steps = map(np.diff, excerpts)
    rising_shares = [np.mean(steps[steps != 0] > 0) for steps in all_steps]
    return bool(excerpts) and all(max(share, 1 - share) > RAMP_SHARE for share in rising_shares)


def is_smooth(excerpts: Sequence[np.ndarray], fs: float) -> bool:
    """Whether the signal is a slow curve, like an interpolated rate. A constant 0 is an unplugged input instead."""
    live = live_excerpts(excerpts)
    if not live:
        return any(np.nan_to_num(excerpt).any() for excerpt in excerpts)
    for excerpt in live:
        power = np.abs(np.fft.rfft((excerpt - excerpt.mean()) * np.hanning(len(excerpt)))) ** 2
        is_slow = np.fft.rfftfreq(len(excerpt), 1 / fs) < SMOOTH_BELOW_HZ
        if power[is_slow].sum() < SMOOTH_POWER_SHARE * power.sum():
            return False
    return True


def prevailing_shape(excerpts: Sequence[np.ndarray], fs: float) -> Shape | None:
    """The commonest shape of finite 1-D excerpts, if enough of them have it."""
    votes = Counter(shape for excerpt in excerpts if (shape := _shape(excerpt.astype(np.float64), fs)))
    return next((shape for shape, count in votes.most_common(1) if count >= LEAST_VOTE_SHARE * len(excerpts)), None)


def shows_beats(values: np.ndarray, fs: float) -> bool:
    """Whether a whole channel looks like a heartbeat if its rate is `fs`."""
    return fs >= SLOWEST_WAVEFORM_HZ and prevailing_shape(live_excerpts(excerpts_of(values, fs)), fs) is not None


def _shape(excerpt: np.ndarray, fs: float) -> Shape | None:
    if len(excerpt) < LEAST_BEATS * SHORTEST_BEAT_S * fs:
        return None
    # Joining the ends keeps a drifting baseline from leaking into every frequency.
    spectrum = np.fft.rfft(excerpt - np.linspace(excerpt[0], excerpt[-1], len(excerpt)))
    hz = np.fft.rfftfreq(len(excerpt), 1 / fs)
    low, high = CARDIAC_BAND_HZ
    cardiac = spectrum * (hz >= low) / (1 + (hz / high) ** 8)  # a brick-wall high-pass and a smooth low-pass
    power = np.abs(cardiac) ** 2
    if power.sum() <= LEAST_CARDIAC_POWER_SHARE * np.sum(np.abs(spectrum[1:]) ** 2):
        return None
    shape = Shape.SPIKES if power[hz > QRS_ABOVE_HZ].sum() > LEAST_QRS_POWER_SHARE * power.sum() else Shape.PULSES
    slope = np.gradient(np.fft.irfft(cardiac, len(excerpt)))
    slope /= np.sqrt(np.mean(slope**2))
    has_steep_edges = np.mean(slope**4) >= LEAST_SLOPE_KURTOSIS[shape]
    is_lopsided = shape is Shape.PULSES and abs(np.mean(slope**3)) >= LEAST_SLOPE_SKEW
    return shape if (has_steep_edges or is_lopsided) and _has_like_beats(slope, fs) else None


def _has_like_beats(slope: np.ndarray, fs: float) -> bool:
    """Whether steep edges recur at a heart's rate and resemble one another."""
    from scipy.signal import find_peaks  # slow to import, and most records never get here

    slope = slope if np.mean(slope**3) >= 0 else -slope
    half = round(HALF_BEAT_S * fs)
    inner = slope[half:-half]
    least_height = 0.6 * np.quantile(inner, 0.995)  # relative to the steepest edges, ignoring a few outliers
    edges, _ = find_peaks(inner, height=least_height, distance=SHORTEST_BEAT_S * fs)
    if len(edges) < max(LEAST_BEATS, len(inner) / fs // LONGEST_BEAT_S):
        return False
    beats = slope[edges[:, None] + np.arange(2 * half)]
    likeness = np.corrcoef(beats)[np.triu_indices(len(beats), 1)]
    return bool(np.median(likeness) >= LEAST_LIKENESS)
