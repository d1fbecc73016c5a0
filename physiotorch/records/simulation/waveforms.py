"""The ECG, arterial pressure and PPG that a series of heartbeats gives.

The ECG is a sum of bell-shaped waves. A pulse wave is a two-element Windkessel, filled by each ejection, with the
ejection itself and its reflection on top.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from physiotorch.records.simulation.heartbeats import MARGIN_S, Heartbeats


class Wave(NamedTuple):
    """A bell-shaped deflection of the ECG, at 60 beats a minute."""

    offset_s: float  # from the R peak
    width_s: float  # standard deviation
    limb_mv: float  # height in the limb lead
    chest_mv: float  # height in the chest lead
    follows_rate: bool = False  # its offset and width scale with the square root of the period


P_WAVE = Wave(-0.17, 0.024, 0.13, 0.06, follows_rate=True)  # left out in an irregular rhythm
QRS_WAVES = (
    Wave(-0.028, 0.008, -0.1, -0.02),  # Q
    Wave(0.0, 0.011, 1.1, 0.7),  # R
    Wave(0.032, 0.01, -0.22, -0.6),  # S
)
T_WAVE = Wave(0.28, 0.05, 0.28, 0.35, follows_rate=True)  # a normal one
TALL_T_WAVE = Wave(0.28, 0.04, 1.9, 1.6, follows_rate=True)  # taller than the R wave
ECTOPIC_WAVES = (
    Wave(0.0, 0.03, 1.4, -1.3),  # a wide QRS in two parts
    Wave(0.095, 0.028, -0.4, 0.2),
    Wave(0.29, 0.06, -0.45, 0.5, follows_rate=True),  # a T wave of the opposite sign
)
PACED_WAVES = (
    Wave(-0.015, 0.026, -0.3, -0.4),  # a small, wide QRS in two parts
    Wave(0.05, 0.022, -0.15, -0.2),
    Wave(0.3, 0.065, 0.12, 0.15, follows_rate=True),  # its T wave
)
PACING_LEAD_S = 0.05  # from a pacemaker's spike to the R peak
PACING_SPIKE_MV = 2.5  # added to a single sample
HEIGHT_RANGE = (0.8, 1.2)  # each patient scales each wave's height by a factor from this range
WIDTH_RANGE = (0.85, 1.15)  # and its width by one from this
BREATH_HEIGHT_SWING = 0.05  # the relative change of the heights with breathing
BELL_REACH = 4.0  # a bell is cut off at this many standard deviations

EJECTION_S = 0.33  # the ventricle's ejection time at 60 beats a minute
ECTOPIC_EXTRA_TRANSIT_S = 0.015  # an ectopic beat's pulse arrives this much later at each site
BEATS_AT_ONCE = 2048  # bounds the memory for drawing a long record


class Site(NamedTuple):
    """Where a pulse is measured. Pairs are the range over patients."""

    transit_s: tuple[float, float]  # from the site before it, or from the R peak
    transit_spread_s: float  # from beat to beat
    decay_s: tuple[float, float]  # the Windkessel's time constant
    direct_share: tuple[float, float]  # the part of the wave that bypasses the Windkessel
    reflection: tuple[float, float]  # the reflected wave's volume, relative to the ejection's
    smoothing_s: float  # the standard deviation of a Gaussian filter


# The arterial line.
ARTERY = Site(
    transit_s=(0.14, 0.2),
    transit_spread_s=0.003,
    decay_s=(1.2, 1.7),
    direct_share=(0.08, 0.12),
    reflection=(0.1, 0.2),
    smoothing_s=0.008,
)
# The pulse oximeter, whose wave is later and smoother.
FINGER = Site(
    transit_s=(0.06, 0.12),
    transit_spread_s=0.003,
    decay_s=(0.4, 0.6),
    direct_share=(0.15, 0.25),
    reflection=(0.2, 0.35),
    smoothing_s=0.03,
)


def draw_ecg(
    rng: np.random.Generator,
    beats: Heartbeats,
    length: int,
    fs: float,
    *,
    chest: bool,
    p_waves: bool,
    tall_t_waves: bool,
    paced: bool,
    dual_chamber: bool,
) -> np.ndarray:
    """A limb or chest lead: (length,) millivolts."""
    ecg = np.zeros(length)
    conducted = ~beats.ectopic
    t_wave = TALL_T_WAVE if tall_t_waves else T_WAVE
    conducted_waves = PACED_WAVES if dual_chamber else (*QRS_WAVES, t_wave)
    waves = [(wave, conducted) for wave in conducted_waves]  # each with a mask of the beats that show it
    waves.append((P_WAVE, conducted & p_waves))
    waves += [(wave, beats.ectopic) for wave in ECTOPIC_WAVES]
    for wave, shown in waves:
        stretch = np.sqrt(beats.period_s[shown]) if wave.follows_rate else np.ones(shown.sum())  # Bazett's rule
        height = (wave.chest_mv if chest else wave.limb_mv) * rng.uniform(*HEIGHT_RANGE)
        width_s = wave.width_s * rng.uniform(*WIDTH_RANGE) * stretch
        centre_s = beats.time_s[shown] + wave.offset_s * stretch
        heights = height * (1 + BREATH_HEIGHT_SWING * beats.breath[shown])
        add_bells(ecg, fs, centre_s, width_s, heights)
    if paced:
        add_spikes(ecg, fs, beats.time_s[conducted])
    return ecg


def add_spikes(ecg: np.ndarray, fs: float, beat_s: np.ndarray) -> None:
    """Add a pacing spike before each beat, in place. It is one sample wide, as a real one is far briefer still."""
    spikes = np.rint((beat_s - PACING_LEAD_S) * fs).astype(int)
    ecg[spikes[(spikes >= 0) & (spikes < len(ecg))]] += PACING_SPIKE_MV


def add_bells(
    signal: np.ndarray, fs: float, centre_s: np.ndarray, width_s: np.ndarray | float, height: np.ndarray | float
) -> None:
    """Add Gaussian bells to `signal`, in place. `width_s` is their standard deviation."""
    centre_s, widths_s, heights = np.broadcast_arrays(centre_s, width_s, height)
    _add_shapes(signal, fs, _bell, centre_s - BELL_REACH * widths_s, 2 * BELL_REACH * widths_s, heights)


def draw_transit(rng: np.random.Generator, beats: Heartbeats, site: Site) -> np.ndarray:
    """The time that each pulse takes to reach `site`: (beats,) seconds."""
    spread_s = site.transit_spread_s * (rng.standard_normal(len(beats.time_s)) - beats.breath)
    return rng.uniform(*site.transit_s) + spread_s + ECTOPIC_EXTRA_TRANSIT_S * beats.ectopic


def draw_pulse_wave(
    rng: np.random.Generator, beats: Heartbeats, length: int, fs: float, site: Site, transit_s: np.ndarray
) -> np.ndarray:
    """A (length,) pulse wave that averages 1 while the heart beats and decays to 0 when it stops."""
    from scipy.ndimage import gaussian_filter1d  # slow to import
    from scipy.signal import lfilter

    margin = round(MARGIN_S * fs)
    onset_s = beats.time_s + transit_s + margin / fs
    ejection_s = EJECTION_S * np.sqrt(beats.period_s)
    heights = beats.strength * beats.period_s / ejection_s
    flow = np.zeros(margin + length)
    _add_shapes(flow, fs, _ejection, onset_s, ejection_s, heights)

    retained = np.exp(-1 / (fs * rng.uniform(*site.decay_s)))
    reservoir, _ = lfilter([1 - retained], [1, -retained], flow, zi=[retained])
    # The reflection follows the valve's closure; the dip between the two is the dicrotic notch.
    reflection = rng.uniform(*site.reflection)
    _add_shapes(flow, fs, _swell, onset_s + ejection_s, 0.7 * ejection_s, reflection / 0.7 * heights)
    direct_share = rng.uniform(*site.direct_share)
    wave = (1 - direct_share) * reservoir + direct_share / (1 + reflection) * flow
    return gaussian_filter1d(wave, site.smoothing_s * fs, mode="nearest")[margin:]


def _bell(phase: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (BELL_REACH * (2 * phase - 1)) ** 2)


def _ejection(phase: np.ndarray) -> np.ndarray:
    """Unit area, with a fast rise and a slow fall."""
    return 8.75 * phase * (1 - phase) * np.sqrt(1 - phase)


def _swell(phase: np.ndarray) -> np.ndarray:
    """The reflected wave, with unit area."""
    return 12 * phase * (1 - phase) ** 2


def _add_shapes(
    signal: np.ndarray,
    fs: float,
    shape: Callable[[np.ndarray], np.ndarray],
    start_s: np.ndarray,
    duration_s: np.ndarray,
    height: np.ndarray,
) -> None:
    """Add one copy of `shape`, a function on 0 to 1, for each start, duration and height."""
    for first in range(0, len(start_s), BEATS_AT_ONCE):
        chunk = slice(first, first + BEATS_AT_ONCE)
        start = start_s[chunk, None] * fs  # in samples
        width = duration_s[chunk, None] * fs
        scale = height[chunk, None]
        index = np.ceil(start).astype(int) + np.arange(int(width.max()) + 1)
        phase = (index - start) / width
        inside = (phase < 1) & (index >= 0) & (index < len(signal))
        np.add.at(signal, index[inside], (scale * shape(np.minimum(phase, 1)))[inside])
