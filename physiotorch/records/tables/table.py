"""A table in memory, as compact arrays that are gathered from blocks of cells."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from physiotorch.records.kinds import CARDIAC, MEAN_PRESSURE_NAME, is_plain_name, letters_of, named_kind
from physiotorch.records.layout import Layout
from physiotorch.records.tables.numbers import QUOTES, is_number, parse_numbers
from physiotorch.records.tables.roles import PATIENT_NAME, Roles, find_roles
from physiotorch.records.tables.stamp_column import Form, StampReader
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.text import is_missing
from physiotorch.records.times.dates import with_month_numbers
from physiotorch.records.times.stamps import with_half

LIST_MARKS_TO_SPACES = str.maketrans(dict.fromkeys("[]{},;|^", " "))


@dataclass(frozen=True)
class Table:
    """A parsed table. Each array has an entry for each row, and the dicts are keyed by column index."""

    structure: Structure
    lines: pd.Index
    numbers: dict[int, np.ndarray]  # NaN where a cell is empty
    packets: dict[int, np.ndarray] = field(default_factory=dict)  # columns whose cells are arrays of samples
    words: dict[int, Any] = field(default_factory=dict)  # a `Categorical` of a long table's variables, and of its units
    stamps: dict[str, np.ndarray] = field(default_factory=dict)  # "seconds" and "form", as from a `StampReader`
    forms: list[Form] = field(default_factory=list)
    zone: tzinfo | None = None  # the zone of a datetime column
    roles: Roles = field(default_factory=Roles)
    odd_cells: dict[int, str] = field(default_factory=dict)  # a warning for each column with text among its numbers
    remarks: list[str] = field(default_factory=list)

    def rows(self, index: np.ndarray | slice) -> "Table":
        if isinstance(index, np.ndarray) and index.all():
            return self
        groups: dict[str, Any] = {
            name: {key: column[index] for key, column in getattr(self, name).items()}
            for name in ("numbers", "packets", "words", "stamps")
        }
        return replace(self, lines=self.lines[index], **groups)

    def has_values(self) -> np.ndarray:
        """(row,) whether the row has any number."""
        filled = [~np.isnan(column) for column in self.numbers.values()]
        filled += [pd.notna(column) for column in self.packets.values()]
        return np.logical_or.reduce(filled) if filled else np.zeros(len(self.lines), bool)


def gather(blocks: Iterable[pd.DataFrame], structure: Structure, layout: Layout, marks: set[str]) -> Table:
    """Join blocks of cells, indexed by line number, into a table. `marks` are the file's known decimal marks."""
    gatherer = None
    for cells in blocks:
        gatherer = gatherer or _Gatherer(structure, layout, marks, find_roles(cells, structure, layout))
        gatherer.add(cells)
    assert gatherer
    return gatherer.table()


class _Gatherer:
    def __init__(self, structure: Structure, layout: Layout, marks: set[str], roles: Roles) -> None:
        self.structure = structure
        self.layout = layout
        self.marks = marks
        self.roles = roles
        self.labels = structure.labels
        self.stamp_reader = StampReader(roles.half is not None, ignore_zones=layout.time.zone is not None)
        self.zone: tzinfo | None = None
        self.lines = pd.Index([], int)  # a range while no row is left out
        self.parts: dict[str, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))  # by field and column
        self.patients: dict[int, set[str]] = defaultdict(set)
        self.odd_counts: Counter[int] = Counter()  # of the cells that are neither numbers nor empty
        self.first_odd: dict[int, int] = {}  # its line. Its text may name the patient, and no message has it

    def add(self, cells: pd.DataFrame) -> None:
        self.lines = self.lines.append(cells.index) if len(self.lines) else cells.index
        if self.roles.stamp:
            seconds, forms = self.stamp_reader.read(self._stamps(cells))
            self.parts["stamps"]["seconds"].append(seconds)
            self.parts["stamps"]["form"].append(forms.astype(np.min_scalar_type(forms.max(initial=0))))
        for j, name in enumerate(self.structure.names):
            if PATIENT_NAME.fullmatch(name):
                self._require_one_patient(j, cells[j])
            if j in (self.roles.variable, self.roles.unit):
                self.parts["words"][j].append(_words(cells[j]))
            elif j in self.roles.taken:
                continue
            elif j in self.roles.packets:
                self.parts["packets"][j].append(_packets(cells[j]))
            else:
                self.parts["numbers"][j].append(self._numbers(j, cells[j]))

    def table(self) -> Table:
        joined: dict[str, Any] = {
            name: {key: np.concatenate(self.parts[name].pop(key)) for key in list(self.parts[name])}
            for name in ("numbers", "packets", "stamps")
        }
        words = {j: pd.api.types.union_categoricals(parts) for j, parts in self.parts["words"].items()}
        odd_cells = {j: self._judge_odd_cells(j, joined["numbers"]) for j in self.first_odd}
        joined |= {"lines": self.lines, "words": words, "forms": self.stamp_reader.forms}
        return Table(self.structure, zone=self.zone, roles=self.roles, odd_cells=odd_cells, **joined)

    def _stamps(self, cells: pd.DataFrame) -> pd.Series:
        first, *others = (cells[j] for j in self.roles.stamp)
        if first.dtype.kind == "M" and not others:
            self.zone = first.dt.tz
            return first
        stamps = _texts(first).str.cat([_texts(other) for other in others], sep=" ") if others else first
        if self.layout.time.pattern:
            return _by_pattern(_texts(stamps), self.layout.time.pattern)
        is_text = isinstance(stamps.dtype, pd.StringDtype) or isinstance(next(iter(stamps.dropna()), ""), str)
        if not is_text:  # Parquet's dates and times of day
            stamps = _texts(stamps)
        if self.roles.half is None:
            return stamps
        halves = _texts(cells[self.roles.half]).fillna("")
        return stamps.combine(halves, lambda stamp, half: stamp if pd.isna(stamp) else _joined(stamp, half))

    def _numbers(self, j: int, column: pd.Series) -> np.ndarray:
        """A column as floats. Known signals are float32 to save memory; anything that may be a time is float64."""
        name = self.structure.names[j]
        may_be_time = not named_kind(name) or is_time(name) or bool(self.layout.time.columns)
        values = column.to_numpy(float) if column.dtype.kind in "iuf" else self._parse(j, column)
        values = self.layout.without_missing(values)
        with np.errstate(over="ignore"):
            return values if may_be_time else values.astype(np.float32)

    def _parse(self, j: int, column: pd.Series) -> np.ndarray:
        """Parse a column of text. Each distinct cell is parsed once, and errors name the first line that has it."""
        texts = _texts(column).dropna()
        distinct = texts.drop_duplicates()
        distinct = distinct[[not (is_missing(cell) or cell in self.layout.missing) for cell in distinct]]
        numeric = distinct[[is_number(cell.replace(" ", "")) for cell in distinct]]
        numbers = parse_numbers(numeric.astype(str), self.marks).astype(float).reindex(distinct.index)
        odd = distinct[numbers.isna()]
        if len(odd):
            self.first_odd.setdefault(j, odd.index[0])
            self.odd_counts[j] += int(texts.isin(odd).sum())
        return texts.map(dict(zip(distinct, numbers, strict=True))).reindex(column.index).to_numpy(float)

    def _judge_odd_cells(self, j: int, numbers: dict[int, np.ndarray]) -> str:
        """Handle text among a column's numbers: refuse the table, skip the column, or return a warning."""
        line = self.first_odd[j]
        label = self.labels[j]
        number_count = int((~np.isnan(numbers[j])).sum())
        if number_count and self._is_needed(j):
            raise ValueError(
                f"line {line}: expected a number for {label}, got text. In a layout (--layout), "
                "list such words under missing, or the column under ignore"
            )
        if number_count <= self.odd_counts[j] and j != self.roles.value:
            del numbers[j]
            self.roles.skipped[j] = "it holds text"
            return ""
        return f"{self.odd_counts[j]} cells of {label} are no numbers and count as missing, first on line {line}"

    def _is_needed(self, j: int) -> bool:
        """Whether a result would surely depend on the column."""
        name = self.structure.names[j]
        is_waveform = named_kind(name) in CARDIAC and is_plain_name(name)
        return is_waveform or is_time(name) or bool(MEAN_PRESSURE_NAME.fullmatch(letters_of(name)))

    def _require_one_patient(self, j: int, column: pd.Series) -> None:
        self.patients[j].update(_words(column).categories)
        if len(self.patients[j]) > 1 and not self.layout.ignores(self.labels[j]):
            raise ValueError(
                f"it holds several patients or stays, told apart by {self.labels[j]}; give each a file of its own"
            )


def _texts(column: pd.Series) -> pd.Series:
    return column.map(lambda cell: str(cell).strip(QUOTES), na_action="ignore").astype(object)


def _words(column: pd.Series) -> pd.Categorical:
    """A column as categories. 7.0 becomes "7", since empty cells turn a column of integers into floats."""
    codes, distinct = pd.factorize(_texts(column) if column.dtype == object else column)  # a list has no hash
    words = [str(cell).strip(QUOTES).removesuffix(".0") for cell in distinct]
    merged_codes, merged = pd.factorize(np.array([*words, None], object))
    return pd.Categorical.from_codes(merged_codes[codes], pd.Index(merged, dtype=object))


def _joined(stamp: str, half: str) -> str:
    return with_half(with_month_numbers(stamp), half)


def _packets(column: pd.Series) -> np.ndarray:
    """(row,) the array of samples in each cell, or NaN. A text table writes one as "[0.1, 0.2]"."""
    packets = column.to_numpy(object, copy=True)
    for row, cell in enumerate(packets):
        if isinstance(cell, str):
            try:
                packets[row] = np.array(cell.translate(LIST_MARKS_TO_SPACES).split(), float)
            except ValueError:
                raise ValueError(f"line {column.index[row]}: expected a list of numbers, got text") from None
    return packets


def _by_pattern(texts: pd.Series, pattern: str) -> pd.Series:
    """Parse stamps with a layout's format. Returns datetimes, or times of day as text if the format has no day."""
    if texts.dropna().str.fullmatch(r"\d+(\.0)?").all():  # as a number, 0930 has lost its zero
        texts = texts.str.removesuffix(".0").str.zfill(len(f"{datetime(2000, 1, 1):{pattern}}"))
    times = pd.to_datetime(texts, format=pattern, errors="coerce", utc="%z" in pattern.lower())
    if (wrong := times.isna() & texts.notna()).any():
        hint = "" if "%f" in pattern else "; a fraction of a second is written .%f"
        raise ValueError(f"line {wrong.idxmax()}: the time does not fit the layout's format {pattern}{hint}")
    return times if "%d" in pattern or "%j" in pattern else times.dt.strftime("%H:%M:%S.%f")
