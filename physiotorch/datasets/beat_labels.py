"""Labels for the beat network: from WFDB annotations and a rhythms.csv, or by rule where channels agree."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from physiotorch.beats.augmentation.windows import ANY_TYPE, NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.datasets.beat_rules import Labelled, agreed_beats, tachycardia_beats, types_by_rule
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
from physiotorch.datasets.targets import stretches_of
from physiotorch.dsp.masked import overlapping
from physiotorch.records import Found, RecordError, Source
from physiotorch.records.finding import fingerprint
from physiotorch.records.wfdb.annotations import Annotations, read_annotations
from physiotorch.signals.spans import span_limits

REVISION = 3  # raise it when a label changes, so that a run on the earlier labels is not resumed
TYPES = dict.fromkeys("NLRBAaJSejn", NORMAL) | dict.fromkeys("VEr", VENTRICULAR)
TYPES |= {"/": PACED, "f": PACED + NORMAL, "F": NORMAL + VENTRICULAR}
RHYTHMS = dict.fromkeys(FIBRILLATION_NAMES, Rhythm.FIBRILLATION) | {NOISE_NAME: Rhythm.NOISE}

UNMARKED_S = 90.0  # this far outside the first and last annotation, a record counts as unannotated
PIECE_S = 8.0  # VT is labeled in pieces of at most this length, within which its rate must be steady
NO_ROWS = pd.DataFrame({"start_s": np.empty(0), "end_s": np.empty(0), "rhythm": pd.Series(dtype=str)})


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
        marks = read_annotations(found.path.with_suffix("")) if found.path.with_suffix(".atr").is_file() else None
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


def _by_rule(source: Source, rows: pd.DataFrame, device: torch.device) -> list[Labelled]:
    """Rule-derived beats outside all listed VT and VF, and in short pieces of each listed VT."""
    limits_s = limits_of(rows)
    names = rows.rhythm.str.upper()
    ventricular_s = limits_s[names.isin([*FIBRILLATION_NAMES, TACHYCARDIA_NAME])]
    parts = []
    for limits in span_limits(source):
        beat_s, types, intervals_s = agreed_beats(source.crop(*limits), device)
        inside = overlapping(intervals_s, ventricular_s)
        kept = np.isin(beat_s, intervals_s[~inside])
        parts.append(Labelled(beat_s[kept], types[kept], intervals_s[~inside]))
    for start_s, end_s in limits_s[names == TACHYCARDIA_NAME].clip(source.start_s, source.end_s):
        edges_s = np.linspace(start_s, end_s, math.ceil((end_s - start_s) / PIECE_S) + 1)
        parts += [tachycardia_beats(source.crop(*piece), device) for piece in pairwise(edges_s)]
    return parts
