"""Labels for the beat network: from WFDB annotations and a rhythms.csv, or by rule where channels agree."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import binary_opening, median_filter

from physiotorch.beats import segment
from physiotorch.beats.augmentation.windows import ANY_TYPE, NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.beats.features import LEAD_BAND_HZ
from physiotorch.datasets.labels import limits_of, read_marks
from physiotorch.datasets.targets import stretches_of
from physiotorch.dsp.filters import steep_band
from physiotorch.dtw.shapes import shapes_at
from physiotorch.quality import assess
from physiotorch.records import Found, Kind, Record, RecordError, Source
from physiotorch.records.finding import fingerprint
from physiotorch.records.wfdb.annotations import Annotations, read_annotations
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS
from physiotorch.signals.spans import span_limits

REVISION = 1  # raise it when a label changes, and the cached windows are made again
RHYTHMS_FILE = "rhythms.csv"
FIBRILLATION_NAMES = ("VF", "VFIB", "VFL")
TYPES = dict.fromkeys("NLRBAaJSejn", NORMAL) | dict.fromkeys("VEr", VENTRICULAR)
TYPES |= {"/": PACED, "f": PACED + NORMAL, "F": NORMAL + VENTRICULAR}

UNMARKED_S = 90.0  # further from the first or last mark than this, the annotators had stopped
LAGS_S, TOLERANCE_S = (-0.1, 1.0), 0.06
LEAST_RUN, LONGEST_INTERVAL_S = 5, 2.5
USUAL_MATCH, ODD_MATCH = 0.9, 0.6  # correlations with the median beat
FASTEST_USUAL_S = 0.45  # a faster rhythm may be ventricular throughout
EARLY, LATE = 0.87, 1.08  # of the usual interval


class BeatLabels:
    """`beats` is each beat's possible types, and `rhythm` a `Rhythm`. With `by_rule`, a record needs no label file."""

    names = ("beats", "rhythm")

    def __init__(self, folder: Path, records: Sequence[Found], by_rule: bool) -> None:
        self.by_rule, self.rhythms = by_rule, {}
        if (path := folder / RHYTHMS_FILE).is_file():
            names = [found.name for found in records]
            self.rhythms = dict(zip(names, read_marks(path, names, ["rhythm"]), strict=True))

    def identity(self, found: Found) -> object:
        rhythms = self.rhythms.get(found.name, pd.DataFrame())
        return REVISION, self.by_rule, fingerprint(found.path.with_suffix(".atr")), rhythms.to_numpy().tolist()

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        listed = _listed_rhythms(self.rhythms[found.name]) if found.name in self.rhythms else np.empty((0, 3))
        marks = read_annotations(found.path.with_suffix("")) if found.path.with_suffix(".atr").is_file() else None
        if marks is not None and len(marks.beats().time_s):
            beats, rhythm = _annotated(marks, source, device)
            return beats, np.concatenate([rhythm, listed[listed[:, 2] == Rhythm.FIBRILLATION]])
        if len(listed):
            return np.empty((0, 3)), listed
        if not self.by_rule:
            raise RecordError(f"{found.path}: it has no beat in an .atr file, and no row in a {RHYTHMS_FILE}")
        parts = [_by_rule(source.crop(*limits), device) for limits in span_limits(source)]
        return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _listed_rhythms(rows: pd.DataFrame) -> np.ndarray:
    fibrillating = rows.rhythm.str.upper().isin(FIBRILLATION_NAMES).to_numpy()
    return stretches_of(limits_of(rows), np.where(fibrillating, Rhythm.FIBRILLATION, Rhythm.ORGANISED))


def _annotated(marks: Annotations, source: Source, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
    """A file that calls every beat N does not tell types apart, so there they are derived by rule."""
    time_s, symbols = marks.beats()
    if time_s[0] > source.end_s:
        raise RecordError(f"{source.name}: its annotations start at {time_s[0]:g} s, after its end")
    types = np.array([TYPES.get(symbol, ANY_TYPE) for symbol in symbols])
    if set(symbols) == {"N"}:
        for start_s, end_s in span_limits(source):
            own = (time_s >= start_s) & (time_s < end_s)
            types[own] = _types_by_rule(source.crop(start_s, end_s), time_s[own], device)
    whole = [[marks.time_s.min() - UNMARKED_S, marks.time_s.max() + UNMARKED_S, Rhythm.LABELLED]]
    fibrillation = stretches_of(marks.fibrillation_s(source.end_s), Rhythm.FIBRILLATION)
    return stretches_of(time_s, types), np.concatenate([whole, fibrillation])


def _by_rule(record: Record, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
    """Pan and Tompkins' beats in the best lead, labelled where another lead or a pulse follows them one for one."""
    leads = [record.select([channel.name]) for channel in record.only(Kind.ECG).channels]
    of_leads = [beats.time_s.numpy() for beats in segment(leads, method="pan_tompkins", device=device)]
    pulses = assess(record, model="rule", device=device).pulses
    of_pulses = [own.onset_s.to_numpy() for _, own in pulses.groupby("channel")]
    best_s, best = np.empty(0), np.empty(0, bool)
    for i, beat_s in enumerate(of_leads):
        others = [other for other in (*of_leads[:i], *of_leads[i + 1 :], *of_pulses) if len(other) > LEAST_RUN]
        if others and len(beat_s) > LEAST_RUN:
            confirmed = np.any([_followed(beat_s, other) for other in others], 0)
            confirmed = binary_opening(confirmed & (np.diff(beat_s) < LONGEST_INTERVAL_S), np.ones(LEAST_RUN))
            if np.diff(beat_s)[confirmed].sum() > np.diff(best_s)[best].sum():
                best_s, best = beat_s, confirmed
    rhythm = stretches_of(np.c_[best_s[:-1], best_s[1:]][best], Rhythm.LABELLED)
    return stretches_of(best_s, _types_by_rule(record, best_s, device)), rhythm


def _followed(beat_s: np.ndarray, other_s: np.ndarray) -> np.ndarray:
    """(interval,): whether both ends have one of `other_s` at the commonest lag, and there is none between them."""
    due_s = beat_s + np.arange(*LAGS_S, TOLERANCE_S / 4)[:, None]
    nearest = np.searchsorted((other_s[1:] + other_s[:-1]) / 2, due_s)
    error_s = np.minimum(abs(other_s[nearest] - due_s), TOLERANCE_S)
    lag = error_s.mean(1).argmin()
    on_time = error_s[lag] < TOLERANCE_S
    return on_time[:-1] & on_time[1:] & (np.diff(nearest[lag]) == 1)


def _types_by_rule(record: Record, beat_s: np.ndarray, device: torch.device) -> np.ndarray:
    """A beat of the usual shape is not ventricular. One that is odd in every lead, early and before a pause is."""
    types, leads = np.full(len(beat_s), ANY_TYPE), record.only(Kind.ECG)
    if not leads.channels or len(beat_s) <= LEAST_RUN:
        return types
    wave = steep_band(Signals.from_records(leads, device).samples[0], FS, *LEAD_BAND_HZ)
    position = torch.from_numpy((beat_s - record.start_s) * FS).round().long().to(device).expand(len(wave), -1)
    shapes = shapes_at(wave, position)
    match = torch.cosine_similarity(shapes, shapes.median(1, keepdim=True).values, -1).amax(0).numpy(force=True)
    before_s = np.diff(beat_s, prepend=2 * beat_s[0] - beat_s[1])
    usual_s, after_s = median_filter(before_s, 4 * LEAST_RUN + 1, mode="mirror"), np.roll(before_s, -1)
    usual = match > USUAL_MATCH
    types[usual & (usual_s > FASTEST_USUAL_S)] = NORMAL + PACED
    alone = np.roll(usual, 1) & np.roll(usual, -1)  # noise would spoil its neighbours too
    types[(match < ODD_MATCH) & alone & (before_s < EARLY * usual_s) & (after_s > LATE * usual_s)] = VENTRICULAR
    return types
