"""Rule-derived beats and types, for records that have no annotations. A rule labels only what it is sure of."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_opening, median_filter
from scipy.signal import correlate, find_peaks

from physiotorch.analysis import assess, segment
from physiotorch.beats.augmentation.windows import ANY_TYPE, NORMAL, PACED, VENTRICULAR
from physiotorch.beats.features import LEAD_BAND_HZ
from physiotorch.dsp.filters import steep_band
from physiotorch.dsp.masked import nearest_of
from physiotorch.dtw.shapes import shapes_at
from physiotorch.records import Kind, Record
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

LAGS_S, TOLERANCE_S = (-0.1, 1.0), 0.06
LEAST_RUN, LONGEST_INTERVAL_S = 5, 2.5
USUAL_MATCH, ODD_MATCH = 0.9, 0.6  # correlations with the median beat
ROOM_FOR_A_BEAT = 1.5  # usual intervals
FASTEST_USUAL_S = 0.45  # a faster rhythm may be ventricular throughout, unless it is narrow
NARROW_HZ, NARROW_SHARE = 10.0, 0.3  # of a narrow QRS's energy, at least this share lies above this frequency
EARLY, LATE = 0.87, 1.08  # of the usual interval
STEADY = 0.08  # an interval within this share of the usual one is on time
RUN_BAND_HZ, RUN_PERIOD_S, RUN_REPEATS, RUN_STEADY = (1.0, 15.0, 25.0), (0.24, 0.65), 0.6, 0.15


class Labelled(NamedTuple):
    beat_s: np.ndarray
    types: np.ndarray
    intervals_s: np.ndarray  # (n, 2): those in which there is surely no other beat


NOTHING = Labelled(np.empty(0), np.empty(0), np.empty((0, 2)))


def agreed_beats(record: Record, device: torch.device) -> Labelled:
    """Pan and Tompkins' beats in the best lead, labelled where another lead or a pulse follows them one for one.

    Where the lead fails and a pulse keeps its usual pace, the beats are the pulse's. That labels real artifacts.
    A lead that is alone has its beats labelled where they repeat their shape.
    """
    leads = [record.select([channel.name]) for channel in record.only(Kind.ECG).channels]
    of_leads = [beats.time_s.numpy() for beats in segment(leads, method="pan_tompkins", device=device)]
    pulses = assess(record, model="rule", device=device).pulses
    of_pulses = [own.onset_s.to_numpy() for _, own in pulses.groupby("channel") if len(own) > LEAST_RUN]
    best_s, best = np.empty(0), np.empty(0, bool)
    for i, beat_s in enumerate(of_leads):
        others = [other for other in (*of_leads[:i], *of_leads[i + 1 :], *of_pulses) if len(other) > LEAST_RUN]
        if len(beat_s) > LEAST_RUN and (others or len(record.channels) == 1):
            followed = [_followed(beat_s, other)[0] for other in others]
            confirmed = np.any(followed, 0) if others else _repeated(record, beat_s, device)
            confirmed = binary_opening(confirmed & (np.diff(beat_s) < LONGEST_INTERVAL_S), np.ones(LEAST_RUN))
            if np.diff(beat_s)[confirmed].sum() > np.diff(best_s)[best].sum():
                best_s, best = beat_s, confirmed
    if not best.any():
        return NOTHING
    intervals_s = _intervals(best_s)[best]
    for pulse_s in of_pulses:
        intervals_s = _extend(intervals_s, best_s, pulse_s)
    beat_s = np.unique(intervals_s)
    return Labelled(beat_s, types_by_rule(record, beat_s, device), intervals_s)


def tachycardia_beats(record: Record, device: torch.device) -> Labelled:
    """In a few seconds of known ventricular tachycardia: the tallest deflection of each cycle, if it repeats evenly."""
    leads, (shortest, longest) = record.only(Kind.ECG), map(samples, RUN_PERIOD_S)
    if not leads.channels or record.duration_s < LEAST_RUN * RUN_PERIOD_S[0]:
        return NOTHING
    waves = steep_band(Signals.from_records(leads, device).samples[0], FS, *RUN_BAND_HZ).numpy(force=True)
    repeats = np.stack([correlate(wave, wave)[len(wave) - 1 :] / (wave @ wave + 1e-12) for wave in waves])
    lead = repeats[:, shortest:longest].max(-1).argmax()
    lags, _ = find_peaks(repeats[lead, :longest], RUN_REPEATS)
    if not len(lags) or lags[0] < shortest:
        return NOTHING
    peaks, _ = find_peaks(waves[lead] * np.sign((waves[lead] ** 3).sum()), 0, distance=0.7 * lags[0])
    even = binary_opening(abs(np.diff(peaks) / lags[0] - 1) < RUN_STEADY, np.ones(3))
    intervals_s = _intervals(record.start_s + peaks / FS)[even]
    return Labelled(beat_s := np.unique(intervals_s), np.full(len(beat_s), VENTRICULAR), intervals_s)


def types_by_rule(record: Record, beat_s: np.ndarray, device: torch.device) -> np.ndarray:
    """A beat of the usual shape or pace is not ventricular. One that is odd in every lead, early and alone is."""
    types, leads = np.full(len(beat_s), ANY_TYPE), record.only(Kind.ECG)
    if not leads.channels or len(beat_s) <= LEAST_RUN:
        return types
    template, match = _median_beat(leads, beat_s, device)
    before_s = np.diff(beat_s, prepend=2 * beat_s[0] - beat_s[1])
    usual_s, after_s = median_filter(before_s, 4 * LEAST_RUN + 1, mode="mirror"), np.roll(before_s, -1)
    usual, overall_s = match > USUAL_MATCH, np.median(before_s)
    on_time = binary_opening(abs(before_s / overall_s - 1) < STEADY, np.ones(LEAST_RUN))
    types[usual & ((usual_s > FASTEST_USUAL_S) | _is_narrow(template))] = NORMAL + PACED
    types[on_time & np.roll(on_time, -1) & (overall_s > FASTEST_USUAL_S)] = NORMAL + PACED
    alone = np.roll(usual, 1) & np.roll(usual, -1)  # noise would spoil its neighbours too
    types[(match < ODD_MATCH) & alone & (before_s < EARLY * usual_s) & (after_s > LATE * usual_s)] = VENTRICULAR
    return types


def _median_beat(leads: Record, beat_s: np.ndarray, device: torch.device) -> tuple[torch.Tensor, np.ndarray]:
    """Its shape (lead, 1, time), and each beat's correlation with it in the lead where that is highest."""
    wave = steep_band(Signals.from_records(leads, device).samples[0], FS, *LEAD_BAND_HZ)
    position = torch.from_numpy((beat_s - leads.start_s) * FS).round().long().to(device).expand(len(wave), -1)
    shapes = shapes_at(wave, position)
    template = shapes.median(1, keepdim=True).values
    return template, torch.cosine_similarity(shapes, template, -1).amax(0).numpy(force=True)


def _repeated(lead: Record, beat_s: np.ndarray, device: torch.device) -> np.ndarray:
    """(interval,): whether both ends have the usual shape, and are too close for a beat to be missed between them."""
    usual = _median_beat(lead, beat_s, device)[1] > USUAL_MATCH
    intervals_s = np.diff(beat_s)
    return usual[:-1] & usual[1:] & (intervals_s < ROOM_FOR_A_BEAT * np.median(intervals_s))


def _is_narrow(template: torch.Tensor) -> bool:
    """`template` is (lead, 1, time), at the working rate."""
    power = torch.fft.rfft(template, samples(1)).abs().square()  # one second, so that bins are hertz
    return bool((power[..., round(NARROW_HZ) :].sum(-1) > NARROW_SHARE * power.sum(-1)).any())


def _extend(intervals_s: np.ndarray, beat_s: np.ndarray, pulse_s: np.ndarray) -> np.ndarray:
    """Add the steady intervals of `pulse_s`, moved back to the QRS, that overlap none of `intervals_s`."""
    followed, lag_s = _followed(beat_s, pulse_s)
    if followed.mean() < 0.5:
        return intervals_s
    known_s, moved_s = np.unique(intervals_s), pulse_s - lag_s
    nearest_s = known_s[nearest_of(known_s, moved_s)]
    extra_s = _intervals(np.where(abs(nearest_s - moved_s) < 2 * TOLERANCE_S, nearest_s, moved_s))
    steady = abs(np.diff(pulse_s) / np.median(np.diff(intervals_s)) - 1) < STEADY
    overlaps = ((extra_s[:, :1] < intervals_s[:, 1]) & (extra_s[:, 1:] > intervals_s[:, 0])).any(-1)
    return np.concatenate([intervals_s, extra_s[binary_opening(steady, np.ones(LEAST_RUN)) & ~overlaps]])


def _followed(beat_s: np.ndarray, other_s: np.ndarray) -> tuple[np.ndarray, float]:
    """(interval,): whether both ends have one of `other_s` at the commonest lag, and none between; and that lag."""
    lags_s = np.arange(*LAGS_S, TOLERANCE_S / 4)
    due_s = beat_s + lags_s[:, None]
    nearest = nearest_of(other_s, due_s)
    error_s = np.minimum(abs(other_s[nearest] - due_s), TOLERANCE_S)
    lag = error_s.mean(1).argmin()
    on_time = error_s[lag] < TOLERANCE_S
    return on_time[:-1] & on_time[1:] & (np.diff(nearest[lag]) == 1), lags_s[lag]


def _intervals(beat_s: np.ndarray) -> np.ndarray:
    return np.c_[beat_s[:-1], beat_s[1:]]
