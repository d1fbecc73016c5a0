"""What a window can be labeled with, sample by sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from physiotorch.analysis import Analyzer
from physiotorch.analysis.functions import check_duration
from physiotorch.analysis.sections import analyses
from physiotorch.analysis.spans import Parts, analyze_source
from physiotorch.datasets.labels import limits_of, read_marks, require_inside
from physiotorch.records import Found, Source, read_beat_times
from physiotorch.records.finding import cache_key
from physiotorch.records.lists.reading import GivenList, name_of

CLASS_COLUMNS = ("label", "class", "rhythm")


class Target(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """The names of the label series that it gives."""

    def identity(self, found: Found) -> object:
        """Plain values that change when the record's labels do."""

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        """For each name, (n, 3): start and end in seconds, and the value between them. Elsewhere the value is 0."""


def stretches_of(limits_s: np.ndarray, value: np.ndarray | float = 1.0) -> np.ndarray:
    """(n, 3) rows of start, end and value, from starts and ends (n, 2) or from moments (n,)."""
    start_s, end_s = limits_s.T if limits_s.ndim == 2 else (limits_s, limits_s)
    return np.stack(np.broadcast_arrays(start_s, end_s, value), -1).astype(float)


def rasterise(stretches: np.ndarray, first: int, count: int, fs: float) -> np.ndarray:
    """(count,) values from sample `first` on. A stretch without length is its nearest sample."""
    start, stop = np.rint(stretches[:, :2].T * fs).astype(np.int64) - first
    stop = np.maximum(stop, start + 1)
    values = np.zeros(count, np.float32)
    inside = (stop > 0) & (start < count)
    for begin, end, value in zip(start[inside].clip(0), stop[inside], stretches[inside, 2], strict=True):
        values[begin:end] = value
    return values


@dataclass(frozen=True)
class AnnotatedBeats:
    extension: str
    names = ("beats",)

    def identity(self, found: Found) -> object:
        return self.extension, cache_key(found.path.with_suffix(f".{self.extension}"))

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        time_s = read_beat_times(found.path.with_suffix(""), self.extension).numpy()
        return [stretches_of(time_s)]


class DetectedBeats:
    names = ("beats",)

    def __init__(self, analyzer: Analyzer) -> None:
        self.analyzer = analyzer
        self.models = analyzer.detector.identities()

    def identity(self, found: Found) -> object:
        return self.models

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        check_duration(source)
        (analysis,) = analyses([analyze_source(self.analyzer, source, device, Parts.BEATS)], device)
        return [stretches_of(analysis.beats.time_s.numpy())]


class MarkedStretches:
    """The stretches of a label file: all, or those of some `classes`."""

    names = ("marks",)

    def __init__(self, given: GivenList, classes: Sequence[str] | None, records: Sequence[Found]) -> None:
        self.path = name_of(given)
        names = [found.name for found in records]
        tables = read_marks(given, names, CLASS_COLUMNS, optional=CLASS_COLUMNS)
        column = next((name for name in CLASS_COLUMNS if name in tables[0]), None)
        present = sorted({name for table in tables for name in table[column]}) if column else []
        if classes is not None:
            self._require_among(classes, present)
            tables = [table[table[column].isin(classes)] for table in tables]
        elif len(present) > 1:
            raise ValueError(f"{self.path}: its rows are of the classes {present}; choose among them with mark_classes")
        self.limits_s = dict(zip(names, map(limits_of, tables), strict=True))

    def _require_among(self, classes: Sequence[str], present: Sequence[str]) -> None:
        if not present:
            raise ValueError(f"{self.path}: mark_classes needs a column {' or '.join(CLASS_COLUMNS)}, and rows in it")
        if not set(classes) <= set(present):
            raise ValueError(f"{self.path}: mark_classes must be among {present}, got {list(classes)}")

    def identity(self, found: Found) -> object:
        return self.limits_s[found.name].tolist()

    def stretches(self, found: Found, source: Source, device: torch.device) -> Sequence[np.ndarray]:
        require_inside(self.limits_s[found.name], self.path, found.name, source.end_s)
        return [stretches_of(self.limits_s[found.name])]
