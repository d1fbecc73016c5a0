"""A user's labels: a class or a number for a record, for a subject, or for a stretch of time."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.datasets.labels import require_inside
from physiotorch.records import Found, RecordError, Source
from physiotorch.records.lists.moments import LoggedTime, listed_times
from physiotorch.records.lists.reading import (
    GivenList,
    ListCells,
    load_list,
    name_of,
    rows_by_record,
    warn_of_unmatched,
)
from physiotorch.records.lists.subjects import subjects_in
from physiotorch.records.subjects import subject_key
from physiotorch.records.tables.cells import is_number, parse_numbers
from physiotorch.records.text import is_missing

OWNERS = ("record", "subject")
OPEN_LIMITS = {"start_s": -math.inf, "end_s": math.inf}  # what an empty cell stands for
CLASSES_THAT_LOOK_MISSING = ("none", "off")


class LabelRow(NamedTuple):
    line: int
    value: float  # the number, or the index of the class
    start: float | LoggedTime
    end: float | LoggedTime

    @property
    def is_stretch(self) -> bool:
        return (self.start, self.end) != tuple(OPEN_LIMITS.values())


class Outcomes:
    """The rows of a label table, matched to `records`. A row without a label is ignored.

    Attributes:
        classes: the sorted class names; empty where the labels are numbers.
        subjects: the subject of each record's file, if the table has both the columns `record` and `subject`.
    """

    def __init__(self, given: GivenList, records: Sequence[Found], as_classes: bool = False) -> None:
        self.name = name_of(given)
        listed = load_list(given, [*OWNERS, "label"], list(OPEN_LIMITS), optional=[*OWNERS, *OPEN_LIMITS])
        self._cells = listed.cells[list(listed.columns.values())].to_numpy().tolist()
        try:
            self.classes, self._rows = _read_rows(listed, as_classes)
        except ValueError as error:
            raise RecordError(f"{self.name}: {error}") from None
        if as_classes and not self.classes:
            places = {value: float(place) for place, value in enumerate(self.values)}
            self.classes = [np.format_float_positional(value, trim="-") for value in places]
            self._rows = {line: row._replace(value=places[row.value]) for line, row in self._rows.items()}

        record_cells, subject_cells = (_column(listed, owner).to_dict() for owner in OWNERS)
        named = {line: name for line, name in record_cells.items() if name}
        self._lines_of_file, self._unknown_records = rows_by_record(named, records)
        self.subjects: dict[Path, str] = subjects_in(subject_cells, self._lines_of_file, self.name)
        self._lines_of_subject: dict[str, list[int]] = {}
        for line in sorted(subject_cells.keys() - named.keys()):
            self._lines_of_subject.setdefault(subject_key(subject_cells[line]), []).append(line)
        self._unseen_subjects = {key: subject_cells[lines[0]] for key, lines in self._lines_of_subject.items()}
        self._lines_by_record = set(named)

    @property
    def values(self) -> list[float]:
        """The distinct label values, sorted."""
        return sorted({row.value for row in self._rows.values()})

    def identity(self) -> object:
        """Plain values that change when the table's content does."""
        return self._cells

    def may_label(self, found: Found) -> bool:
        """False if the record cannot have a label, so that it need not be opened."""
        return found.path in self._lines_of_file or bool(self._lines_of_subject)

    def names(self, found: Found, subject: str) -> bool:
        """Whether a row names the record or its subject."""
        return found.path in self._lines_of_file or subject_key(subject) in self._lines_of_subject

    def of_windows(
        self, found: Found, subject: str, source: Source, start_s: np.ndarray, end_s: np.ndarray
    ) -> np.ndarray:
        """(window,) each window's label, or NaN. Only the limits and the start time of `source` are used.

        A stretch's label overrides the record's, which overrides the subject's. A window gets a stretch's label if it
        lies wholly inside the stretch, and no label if it overlaps a stretch with another label.
        """
        self._unseen_subjects.pop(subject_key(subject), None)
        of_subject = self._labelled(self._lines_of_subject.get(subject_key(subject), []))
        of_record = self._labelled(self._lines_of_file.get(found.path, []))
        in_seconds = [
            (row.start, row.end) for row in of_record if isinstance(row.start, float) and isinstance(row.end, float)
        ]
        require_inside(in_seconds, self.name, found.name, source.end_s)
        whole = [row for row in of_record if not row.is_stretch] or [row for row in of_subject if not row.is_stretch]
        if differing := [row.line for row in whole if row.value != whole[0].value]:
            raise RecordError(f"{self.name}: lines {whole[0].line} and {differing[0]} give {found.name} two labels")

        labels = np.full(len(start_s), whole[0].value if whole else np.nan)
        stretches = [(row.value, *self._limits_s(row, source)) for row in of_subject + of_record if row.is_stretch]
        for value, first_s, last_s in stretches:
            labels[start_s.searchsorted(first_s) : end_s.searchsorted(last_s, "right")] = value
        for value, first_s, last_s in stretches:
            touched = labels[end_s.searchsorted(first_s, "right") : start_s.searchsorted(last_s)]
            touched[touched != value] = np.nan
        return labels

    def report_unmatched(self) -> dict[int, str]:
        """Warn of the rows that matched no record, and return the cause for each line. Call it after all records.

        Such a row is refused if it might have overruled another, whose label would then stand in its place.
        """
        causes = dict(self._unknown_records)
        for key, subject in self._unseen_subjects.items():
            causes |= dict.fromkeys(self._lines_of_subject[key], f"no usable record is of the subject {subject!r}")
        broadest = min((self._precedence(line) for line in self._rows if line not in causes), default=math.inf)
        if overruling := [line for line in self._rows if line in causes and self._precedence(line) > broadest]:
            raise RecordError(
                f"{self.name}: line {overruling[0]}: {causes[overruling[0]]}, so a broader row's label could stand "
                "in place of this one. Correct the line, or remove it"
            )
        warn_of_unmatched(self.name, causes)
        return dict(sorted(causes.items()))

    def _precedence(self, line: int) -> int:
        """0 for the label of a subject, 1 for that of a record, and 2 for that of a stretch."""
        return 2 if self._rows[line].is_stretch else int(line in self._lines_by_record)

    def _labelled(self, lines: Sequence[int]) -> list[LabelRow]:
        return [self._rows[line] for line in lines if line in self._rows]

    def _limits_s(self, row: LabelRow, source: Source) -> tuple[float, float]:
        try:
            return _stretch_in(source, row.start, row.end)
        except ValueError as error:
            raise RecordError(f"{self.name}: line {row.line}: {error}") from None


def _read_rows(listed: ListCells, as_classes: bool) -> tuple[list[str], dict[int, LabelRow]]:
    """The classes, and the rows that have a label, by their lines."""
    if not set(OWNERS) & set(listed.columns):
        raise ValueError(f"expected a column record or subject beside label, got {', '.join(listed.headings)}")
    if listed.overfull:
        raise ValueError(listed.overfull_fault(listed.overfull[0]))
    classes, values = _read_labels(_column(listed, "label"), listed.marks, as_classes)
    starts, ends = (_limits(listed, name) for name in OPEN_LIMITS)
    rows = {line: LabelRow(line, value, starts[line], ends[line]) for line, value in values.items()}
    for line, _, start, end in rows.values():
        if isinstance(start, float) and isinstance(end, float) and start > end:
            raise ValueError(f"line {line}: start_s must be at most end_s, got {start:g} and {end:g}")
    return classes, rows


def _read_labels(cells: pd.Series, decimal_marks: set[str], as_classes: bool) -> tuple[list[str], dict[int, float]]:
    cells = cells[[not is_missing(cell) or cell.lower() in CLASSES_THAT_LOOK_MISSING for cell in cells]]
    if cells.empty:
        raise ValueError("no row has a label")
    words = cells[[not is_number(cell) for cell in cells]]
    if words.empty:
        return [], parse_numbers(cells, decimal_marks).to_dict()
    if len(words) < len(cells) and not as_classes:
        raise ValueError(
            f"line {words.index[0]}: the label {words.iloc[0]!r:.40} is no number, but others are. "
            "Correct it, or set as_classes if all the labels name classes"
        )
    places, classes = pd.factorize(cells, sort=True)
    return list(classes), dict(zip(cells.index, places.astype(float), strict=True))


def _column(listed: ListCells, name: str) -> pd.Series:
    """The cells of a column, or empty cells if the list lacks it."""
    return listed.cells[listed.columns[name]] if name in listed.columns else pd.Series("", listed.cells.index)


def _limits(listed: ListCells, name: str) -> dict[int, float | LoggedTime]:
    limits: dict[int, float | LoggedTime] = dict.fromkeys(listed.cells.index, OPEN_LIMITS[name])
    if name in listed.columns:
        filled = listed.cells[[not is_missing(cell) for cell in _column(listed, name)]]
        limits |= zip(filled.index, listed_times(listed._replace(cells=filled), name), strict=True)
    return limits


def _stretch_in(source: Source, start: float | LoggedTime, end: float | LoggedTime) -> tuple[float, float]:
    """A stretch in seconds. A time of day recurs daily, so only one reading of the limits may overlap the record."""
    starts_s, ends_s = (
        limit.readings_in(source) if isinstance(limit, LoggedTime) else [limit] for limit in (start, end)
    )
    if starts_s[0] > ends_s[-1]:
        raise ValueError("the stretch ends before it starts")
    if start == OPEN_LIMITS["start_s"] or end == OPEN_LIMITS["end_s"]:  # prefer a reading that lies in the record
        starts_s, ends_s = (_within(source, readings_s) or readings_s for readings_s in (starts_s, ends_s))
    possible = [(start_s, next(s for s in ends_s if s >= start_s)) for start_s in starts_s if start_s <= ends_s[-1]]
    reaching = [(start_s, end_s) for start_s, end_s in possible if start_s < source.end_s and end_s > source.start_s]
    if len(reaching) > 1:
        raise ValueError(f"it could be {len(reaching)} stretches of the record; write dates, as in 2024-01-31 10:31:00")
    return (reaching or possible)[0]


def _within(source: Source, times_s: Sequence[float]) -> list[float]:
    return [time_s for time_s in times_s if source.start_s <= time_s <= source.end_s]
