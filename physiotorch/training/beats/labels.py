"""Labels for the beat network: from WFDB annotations and a rhythms.csv, or by rule where channels agree."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import binary_opening, median_filter
from scipy.signal import correlate, find_peaks

from physiotorch.analysis import assess, segment
from physiotorch.augment.windows import ANY_TYPE, NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.beats.features import LEAD_BAND_HZ
from physiotorch.datasets.labels import (
    FIBRILLATION_NAMES,
    NOISE_NAME,
    PACED_NAME,
    RHYTHMS_FILE,
    TACHYCARDIA_NAME,
    limits_of,
    read_marks,
    require_inside,
    tells_types,
)
from physiotorch.datasets.rhythm_labels import has_annotations
from physiotorch.datasets.targets import stretches_of
from physiotorch.dsp.filters import steep_band
from physiotorch.dsp.masked import nearest_of, overlapping
from physiotorch.dtw.shapes import shapes_at
from physiotorch.records import Found, Kind, Record, RecordError, Source
from physiotorch.records.finding import fingerprint
from physiotorch.records.wfdb.annotations import Annotations, read_annotations
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples
from physiotorch.signals.spans import span_limits

REVISION = 3  # raise it when a label changes, so that a run on the earlier labels is not resumed
TYPES = dict.fromkeys("NLRBAaJSejn", NORMAL) | dict.fromkeys("VEr", VENTRICULAR)
TYPES |= {"/": PACED, "f": PACED + NORMAL, "F": NORMAL + VENTRICULAR}
RHYTHMS = dict.fromkeys(FIBRILLATION_NAMES, Rhythm.FIBRILLATION) | {NOISE_NAME: Rhythm.NOISE}

UNMARKED_S = 90.0  # this far outside the first and last annotation, a record counts as unannotated
PIECE_S = 8.0  # VT is labeled in pieces of at most this length, within which its rate must be steady
NO_ROWS = pd.DataFrame({"start_s": np.empty(0), "end_s": np.empty(0), "rhythm": pd.Series(dtype=str)})

# The rules.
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


class BeatLabels:
    """`beats` is each beat's possible types, and `rhythm` a `Rhythm`. With `by_rule`, a record needs no label file."""

    names = ("beats", "rhythm")

    def __init__(self, folder: Path, records: Sequence[Found], by_rule: bool) -> None:
        self.by_rule = by_rule
        self.rhythms = {}
        if (path := folder / RHYTHMS_FILE).is_file():
            names = [found.name for found in records]
            self.rhythms = dict(zip(names, read_marks(path, names, ["rhythm"]), strict=True))

    def identity(self, found: Found) -> object:
        rhythms = self.rhythms.get(found.name, NO_ROWS)
        return REVISION, self.by_rule, fingerprint(found.path.with_suffix(".atr")), rhythms.to_numpy().tolist()

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        rows = self.rhythms.get(found.name, NO_ROWS)
        require_inside(limits_of(rows), RHYTHMS_FILE, found.name, source.end_s)
        listed = _listed_rhythms(rows)
        marks = read_annotations(found.path.with_suffix("")) if has_annotations(found.path) else None
        if marks is not None and len(marks.beats().time_s):
            beats, rhythm = _annotated(marks, rows, source, device)
            return beats, np.concatenate([rhythm, listed[listed[:, 2] == Rhythm.FIBRILLATION]])
        if not self.by_rule:
            if len(listed):
                return np.empty((0, 3)), listed
            raise RecordError(f"{found.path}: it has no beat in an .atr file, and no row in a {RHYTHMS_FILE}")
        parts = _by_rule(source, rows, device)
        beat_s, types, intervals_s = map(np.concatenate, zip(*parts, strict=True))
        return stretches_of(beat_s, types), np.concatenate([listed, stretches_of(intervals_s, Rhythm.LABELLED)])


def _listed_rhythms(rows: pd.DataFrame) -> np.ndarray:
    rhythms = [RHYTHMS.get(name.upper(), Rhythm.ORGANISED) for name in rows.rhythm]
    return stretches_of(limits_of(rows), np.array(rhythms))


def _annotated(
    marks: Annotations, rows: pd.DataFrame, source: Source, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """The beat and rhythm stretches of an annotated record. If its annotations have no types, they are rule-derived."""
    time_s, symbols = marks.beats()
    if time_s[0] > source.end_s:
        raise RecordError(f"{source.name}: its annotations start at {time_s[0]:g} s, after its end")
    types = np.array([TYPES.get(symbol, ANY_TYPE) for symbol in symbols])
    if not tells_types(symbols):
        for start_s, end_s in span_limits(source):
            in_span = (time_s >= start_s) & (time_s < end_s)
            types[in_span] = types_by_rule(source.crop(start_s, end_s), time_s[in_span], device)
    for start_s, end_s in limits_of(rows[rows.rhythm.str.upper() == PACED_NAME]):
        types[(time_s >= start_s) & (time_s <= end_s) & (types == NORMAL + PACED)] = PACED
    whole = [[marks.time_s.min() - UNMARKED_S, marks.time_s.max() + UNMARKED_S, Rhythm.LABELLED]]
    fibrillation = stretches_of(marks.fibrillation_s(source.end_s), Rhythm.FIBRILLATION)
    return stretches_of(time_s, types), np.concatenate([whole, fibrillation])


# Rule-derived beats and types, for records without annotations. A rule labels only what it is sure of.


class RuleBeats(NamedTuple):
    beat_s: np.ndarray
    types: np.ndarray
    intervals_s: np.ndarray  # (n, 2): start and end of the RR intervals that surely hold no other beat


NOTHING = RuleBeats(np.empty(0), np.empty(0), np.empty((0, 2)))


def _by_rule(source: Source, rows: pd.DataFrame, device: torch.device) -> list[RuleBeats]:
    """Rule-derived beats outside all listed VT and VF, and in short pieces of each listed VT."""
    limits_s = limits_of(rows)
    names = rows.rhythm.str.upper()
    ventricular_s = limits_s[names.isin([*FIBRILLATION_NAMES, TACHYCARDIA_NAME])]
    parts = []
    for limits in span_limits(source):
        beat_s, types, intervals_s = agreed_beats(source.crop(*limits), device)
        inside = overlapping(intervals_s, ventricular_s)
        kept = np.isin(beat_s, intervals_s[~inside])
        parts.append(RuleBeats(beat_s[kept], types[kept], intervals_s[~inside]))
    for start_s, end_s in limits_s[names == TACHYCARDIA_NAME].clip(source.start_s, source.end_s):
        edges_s = np.linspace(start_s, end_s, math.ceil((end_s - start_s) / PIECE_S) + 1)
        parts += [tachycardia_beats(source.crop(*piece), device) for piece in pairwise(edges_s)]
    return parts


def agreed_beats(record: Record, device: torch.device) -> RuleBeats:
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
    return RuleBeats(beat_s, types_by_rule(record, beat_s, device), intervals_s)


def tachycardia_beats(record: Record, device: torch.device) -> RuleBeats:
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
    return RuleBeats(beat_s, np.full(len(beat_s), VENTRICULAR), intervals_s)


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
