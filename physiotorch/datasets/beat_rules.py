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
from physiotorch.dsp.masked import nearest_of, overlapping
from physiotorch.dtw.shapes import shapes_at
from physiotorch.records import Kind, Record
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

LAGS_S = (-0.1, 1.0)  # the delays that are tried from a QRS to the same beat in another lead or in a pulse wave
TOLERANCE_S = 0.06  # how far from the usual delay a beat in another channel may be
LEAST_RUN = 5  # intervals are trusted only in runs of this many, so that chance agreement does not count
LONGEST_INTERVAL_S = 2.5  # a longer RR interval (under 24 bpm) is not labeled
USUAL_MATCH = 0.9  # a beat that correlates better with the median beat has the usual shape
ODD_MATCH = 0.6  # one that correlates worse may be ventricular
ROOM_FOR_A_BEAT = 1.5  # an interval of this many median intervals may hide a missed beat
FASTEST_USUAL_S = 0.45  # a rhythm with shorter RR intervals may be VT throughout, unless its QRS is narrow
NARROW_HZ = 10.0  # a QRS is narrow if above this frequency...
NARROW_SHARE = 0.3  # ...lies more than this share of its energy
EARLY = 0.87  # a premature beat comes within this share of the usual interval
LATE = 1.08  # and its compensatory pause is longer than this share
STEADY = 0.08  # an interval within this share of the usual one is on time
RUN_BAND_HZ = (1.0, 15.0, 25.0)  # the edges of the filter in which the cycles of VT are sought
RUN_PERIOD_S = (0.24, 0.65)  # the cycle lengths of VT: 250 to 92 bpm
RUN_REPEATS = 0.6  # the least autocorrelation at the cycle length, for VT to count as regular
RUN_STEADY = 0.15  # an interval of VT may differ from the cycle length by this share


class Labelled(NamedTuple):
    beat_s: np.ndarray
    types: np.ndarray
    intervals_s: np.ndarray  # (n, 2): start and end of the RR intervals that surely hold no other beat


NOTHING = Labelled(np.empty(0), np.empty(0), np.empty((0, 2)))


def agreed_beats(record: Record, device: torch.device) -> Labelled:
    """The Pan-Tompkins beats of the best lead, wherever another lead or a pulse wave confirms them one for one.

    Where the lead fails but a pulse wave keeps its usual rate, the beats come from the pulses. This gives labels for
    real ECG artifacts. In a record of a single lead, beats are confirmed by having the usual shape.
    """
    leads = [record.select([channel.name]) for channel in record.only(Kind.ECG).channels]
    lead_beats = [beats.time_s.numpy() for beats in segment(leads, method="pan_tompkins", device=device)]
    pulses = assess(record, model="rule", device=device).pulses
    pulse_onsets = [rows.onset_s.to_numpy() for _, rows in pulses.groupby("channel") if len(rows) > LEAST_RUN]

    # The best lead is the one with the most confirmed time.
    best_s = np.empty(0)
    best_confirmed = np.empty(0, bool)
    for i, beat_s in enumerate(lead_beats):
        others = [other for other in (*lead_beats[:i], *lead_beats[i + 1 :], *pulse_onsets) if len(other) > LEAST_RUN]
        if len(beat_s) > LEAST_RUN and (others or len(record.channels) == 1):
            followed = [_followed(beat_s, other)[0] for other in others]
            confirmed = np.any(followed, 0) if others else _repeated(record, beat_s, device)
            rr_s = np.diff(beat_s)
            confirmed = binary_opening(confirmed & (rr_s < LONGEST_INTERVAL_S), np.ones(LEAST_RUN))
            if rr_s[confirmed].sum() > np.diff(best_s)[best_confirmed].sum():
                best_s = beat_s
                best_confirmed = confirmed
    if not best_confirmed.any():
        return NOTHING

    intervals_s = _intervals(best_s)[best_confirmed]
    for pulse_s in pulse_onsets:
        intervals_s = _extend(intervals_s, best_s, pulse_s)
    beat_s = np.unique(intervals_s)
    return Labelled(beat_s, types_by_rule(record, beat_s, device), intervals_s)


def tachycardia_beats(record: Record, device: torch.device) -> Labelled:
    """The beats in a few seconds of known VT: the tallest deflection of each cycle, where the cycles are regular."""
    leads = record.only(Kind.ECG)
    shortest, longest = map(samples, RUN_PERIOD_S)
    if not leads.channels or record.duration_s < LEAST_RUN * RUN_PERIOD_S[0]:
        return NOTHING
    waves = steep_band(Signals.from_records(leads, device).samples[0], FS, *RUN_BAND_HZ).numpy(force=True)
    autocorrelation = np.stack([correlate(wave, wave)[len(wave) - 1 :] / (wave @ wave + 1e-12) for wave in waves])
    lead = autocorrelation[:, shortest:longest].max(-1).argmax()
    lags, _ = find_peaks(autocorrelation[lead, :longest], RUN_REPEATS)
    if not len(lags) or lags[0] < shortest:
        return NOTHING

    cycle = lags[0]
    polarity = np.sign((waves[lead] ** 3).sum())
    peaks, _ = find_peaks(waves[lead] * polarity, 0, distance=0.7 * cycle)
    regular = binary_opening(abs(np.diff(peaks) / cycle - 1) < RUN_STEADY, np.ones(3))
    intervals_s = _intervals(record.start_s + peaks / FS)[regular]
    beat_s = np.unique(intervals_s)
    return Labelled(beat_s, np.full(len(beat_s), VENTRICULAR), intervals_s)


def types_by_rule(record: Record, beat_s: np.ndarray, device: torch.device) -> np.ndarray:
    """Each beat's possible types.

    A beat of the usual shape or timing is not ventricular. An isolated premature beat with an odd shape in every lead
    is ventricular. Any other beat may have any type.
    """
    types = np.full(len(beat_s), ANY_TYPE)
    leads = record.only(Kind.ECG)
    if not leads.channels or len(beat_s) <= LEAST_RUN:
        return types
    template, match = _median_beat(leads, beat_s, device)
    rr_before_s = np.diff(beat_s, prepend=2 * beat_s[0] - beat_s[1])
    rr_after_s = np.roll(rr_before_s, -1)
    local_rr_s = median_filter(rr_before_s, 4 * LEAST_RUN + 1, mode="mirror")
    overall_rr_s = np.median(rr_before_s)

    usual_shape = match > USUAL_MATCH
    on_time = binary_opening(abs(rr_before_s / overall_rr_s - 1) < STEADY, np.ones(LEAST_RUN))
    types[usual_shape & ((local_rr_s > FASTEST_USUAL_S) | _is_narrow(template))] = NORMAL + PACED
    types[on_time & np.roll(on_time, -1) & (overall_rr_s > FASTEST_USUAL_S)] = NORMAL + PACED

    isolated = np.roll(usual_shape, 1) & np.roll(usual_shape, -1)  # noise would spoil the neighbors too
    premature = rr_before_s < EARLY * local_rr_s
    has_pause = rr_after_s > LATE * local_rr_s
    types[(match < ODD_MATCH) & isolated & premature & has_pause] = VENTRICULAR
    return types


def _median_beat(leads: Record, beat_s: np.ndarray, device: torch.device) -> tuple[torch.Tensor, np.ndarray]:
    """The median beat (lead, 1, time), and each beat's correlation with it in the lead where that is highest."""
    wave = steep_band(Signals.from_records(leads, device).samples[0], FS, *LEAD_BAND_HZ)
    position = torch.from_numpy((beat_s - leads.start_s) * FS).round().long().to(device)
    shapes = shapes_at(wave, position.expand(len(wave), -1))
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
    high_power = power[..., round(NARROW_HZ) :].sum(-1)
    return bool((high_power > NARROW_SHARE * power.sum(-1)).any())


def _extend(intervals_s: np.ndarray, beat_s: np.ndarray, pulse_s: np.ndarray) -> np.ndarray:
    """Add the steady intervals of `pulse_s`, moved back to the QRS, that overlap none of `intervals_s`."""
    followed, lag_s = _followed(beat_s, pulse_s)
    if followed.mean() < 0.5:
        return intervals_s
    known_s = np.unique(intervals_s)
    moved_s = pulse_s - lag_s
    nearest_s = known_s[nearest_of(known_s, moved_s)]
    snapped_s = np.where(abs(nearest_s - moved_s) < 2 * TOLERANCE_S, nearest_s, moved_s)
    extra_s = _intervals(snapped_s)
    steady = abs(np.diff(pulse_s) / np.median(np.diff(intervals_s)) - 1) < STEADY
    usable = binary_opening(steady, np.ones(LEAST_RUN)) & ~overlapping(extra_s, intervals_s)
    return np.concatenate([intervals_s, extra_s[usable]])


def _followed(beat_s: np.ndarray, other_s: np.ndarray) -> tuple[np.ndarray, float]:
    """Which intervals of `beat_s` are confirmed by `other_s`, and the lag at which the two series agree best.

    An interval is confirmed if both its ends have one of `other_s` at that lag, with no other between them.
    """
    lags_s = np.arange(*LAGS_S, TOLERANCE_S / 4)
    due_s = beat_s + lags_s[:, None]
    nearest = nearest_of(other_s, due_s)
    error_s = np.minimum(abs(other_s[nearest] - due_s), TOLERANCE_S)
    lag = error_s.mean(1).argmin()
    on_time = error_s[lag] < TOLERANCE_S
    is_consecutive = np.diff(nearest[lag]) == 1
    return on_time[:-1] & on_time[1:] & is_consecutive, lags_s[lag]


def _intervals(beat_s: np.ndarray) -> np.ndarray:
    return np.c_[beat_s[:-1], beat_s[1:]]
