"""A table in memory, as compact arrays that are gathered from blocks of cells."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from physiotorch.records.kinds import CARDIAC, MEAN_PRESSURE_NAME, is_plain_name, letters_of, named_kind
from physiotorch.records.layout import Layout
from physiotorch.records.tables.cells import QUOTES, parse_numbers
from physiotorch.records.tables.roles import PATIENT_NAME, Roles, find_roles
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.text import MISSING
from physiotorch.records.times.stamps import HALF_OF_DAY, by_pattern, split_at_the_hour

GROUPS = ("numbers", "packets", "words", "stamps")  # of a table's columns
LIST_MARKS_TO_SPACES = str.maketrans(dict.fromkeys("[]{},;|^", " "))


@dataclass
class Table:
    """A parsed table. Each array has an entry for each row, and the dicts are keyed by column index."""

    structure: Structure
    roles: Roles
    lines: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    numbers: dict[int, np.ndarray] = field(default_factory=dict)  # NaN where a cell is empty
    packets: dict[int, np.ndarray] = field(default_factory=dict)  # columns whose cells are arrays of samples
    words: dict[int, Any] = field(default_factory=dict)  # a `Categorical` of a long table's variables, and of its units
    stamps: dict[str, Any] = field(default_factory=dict)  # "hours" and "seconds", as from `split_at_the_hour`
    zone: tzinfo | None = None  # the zone of a datetime column
    odd_cells: dict[int, str] = field(default_factory=dict)  # a warning for each column with text among its numbers

    def rows(self, index: np.ndarray | slice) -> "Table":
        if isinstance(index, np.ndarray) and index.all():
            return self
        groups: dict[str, Any] = {
            group: {key: column[index] for key, column in getattr(self, group).items()} for group in GROUPS
        }
        return replace(self, lines=self.lines[index], **groups)

    def has_values(self) -> np.ndarray:
        """(row,) whether the row has any number."""
        filled = [pd.notna(column) for column in (self.numbers | self.packets).values()]
        return np.logical_or.reduce(filled) if filled else np.zeros(len(self.lines), bool)


def gather(blocks: Iterable[pd.DataFrame], structure: Structure, layout: Layout, marks: set[str]) -> Table:
    """Join blocks of cells, indexed by line number, into a table. `marks` are the file's known decimal marks."""
    table = None
    parts: dict[tuple[str, Any], list[Any]] = defaultdict(list)  # by group and column
    patients: dict[int, set[str]] = defaultdict(set)
    odd_counts: Counter[int] = Counter()  # of the cells that are neither numbers nor empty
    first_odd: dict[int, int] = {}  # its line. Its text may name the patient, and no message has it
    for cells in blocks:
        table = table or Table(structure, find_roles(cells, structure, layout))
        roles = table.roles
        table.lines = table.lines.append(cells.index)
        if roles.stamp:
            stamps = _stamps(cells, roles, layout.time.pattern)
            table.zone = getattr(stamps.dtype, "tz", None)
            for key, part in zip(("hours", "seconds"), split_at_the_hour(stamps), strict=True):
                parts["stamps", key].append(part)
        for j, name in enumerate(structure.names):
            if PATIENT_NAME.fullmatch(name) and not layout.ignores(name):
                patients[j].update(_words(cells[j]).categories)
                if len(patients[j]) > 1:
                    raise ValueError(
                        f"it holds several patients or stays, told apart by {name}; give each a file of its own"
                    )
            if j in (roles.variable, roles.unit):
                parts["words", j].append(_words(cells[j]))
            elif j in roles.packets and j not in roles.taken:
                parts["packets", j].append(_packets(cells[j]))
            elif j not in roles.taken:
                values, odd_lines = _numbers(cells[j], name, layout, marks)
                parts["numbers", j].append(values)
                if len(odd_lines):
                    first_odd.setdefault(j, odd_lines[0])
                    odd_counts[j] += len(odd_lines)

    assert table
    pa.default_memory_pool().release_unused()  # or the blocks would add to the peak
    for group, key in list(parts):
        join = pd.api.types.union_categoricals if group == "words" or key == "hours" else np.concatenate
        getattr(table, group)[key] = join(parts.pop((group, key)))
    for j, line in first_odd.items():
        _judge_odd_cells(table, j, odd_counts[j], line)
    return table


def _stamps(cells: pd.DataFrame, roles: Roles, pattern: str) -> pd.Series:
    """The columns of the date, the time and AM or PM, joined to one column of text or of datetimes."""
    first, *others = (cells[j] for j in roles.stamp)
    if first.dtype.kind == "M" and not others:
        return first
    stamps = _texts(first)
    for other in others:
        stamps = stamps + " " + _texts(other)
    if pattern:
        return by_pattern(stamps, pattern)
    if roles.half is None:
        return stamps
    halves = _texts(cells[roles.half]).fillna("")
    return stamps + " " + halves.where(halves.str.fullmatch(HALF_OF_DAY), "")


def _numbers(column: pd.Series, name: str, layout: Layout, marks: set[str]) -> tuple[np.ndarray, pd.Index]:
    """A column as floats, and the lines that have text. Known signals are float32 to save memory."""
    odd_lines = column.index[:0]
    if column.dtype.kind not in "iuf":
        texts = _texts(column)
        column = parse_numbers(texts, marks)
        if column.count() < texts.count():
            unread = texts[column.isna()].dropna()
            odd_lines = unread.index[~(unread.str.lower().isin(MISSING) | unread.isin(layout.missing))]
    may_be_time = not named_kind(name) or is_time(name) or bool(layout.time.columns)
    values = layout.without_missing(column.to_numpy(float))
    with np.errstate(over="ignore"):
        return values if may_be_time else values.astype(np.float32), odd_lines


def _judge_odd_cells(table: Table, j: int, count: int, line: int) -> None:
    """Handle text among a column's numbers: refuse the table if a result needs the column, skip it, or warn."""
    name = table.structure.names[j]
    label = table.structure.labels[j]
    number_count = int((~np.isnan(table.numbers[j])).sum())
    is_waveform = named_kind(name) in CARDIAC and is_plain_name(name)
    if number_count and (is_waveform or is_time(name) or MEAN_PRESSURE_NAME.fullmatch(letters_of(name))):
        raise ValueError(
            f"line {line}: expected a number for {label}, got text. In a layout (--layout), "
            "list such words under missing, or the column under ignore"
        )
    table.odd_cells[j] = f"{count} cells of {label} are no numbers and count as missing, first on line {line}"
    if number_count <= count and j != table.roles.value:
        del table.numbers[j]
        table.roles.skipped[j] = "it holds text"


def _texts(column: pd.Series) -> pd.Series:
    """A text table's columns are text already. Those of Parquet may hold dates, times of day or lists."""
    if pd.api.types.infer_dtype(column) == "string":
        return column
    return column.astype(object).map(lambda cell: str(cell).strip(QUOTES), na_action="ignore").astype("string")


def _words(column: pd.Series) -> pd.Categorical:
    """A column as categories. 7.0 becomes "7", since empty cells turn a column of integers into floats."""
    codes, distinct = pd.factorize(_texts(column) if column.dtype == object else column)  # a list has no hash
    words = [str(cell).removesuffix(".0") for cell in distinct]
    merged_codes, merged = pd.factorize(np.array([*words, None], object))
    return pd.Categorical.from_codes(merged_codes[codes], pd.Index(merged, dtype=object))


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
