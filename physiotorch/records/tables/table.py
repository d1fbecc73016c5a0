"""A table in memory: what each column is for, and its compact arrays, gathered from blocks of cells."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from physiotorch.records.kinds import (
    CARDIAC,
    MEAN_PRESSURE_NAME,
    is_plain_name,
    letters_of,
    named_kind,
    split_camel_case,
    words_of,
)
from physiotorch.records.layout import Layout, place_of
from physiotorch.records.notes import IGNORED
from physiotorch.records.tables.cells import QUOTES, cell_of, parse_numbers
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.text import MISSING, is_missing
from physiotorch.records.times.numeric import unit_of_time
from physiotorch.records.times.stamps import (
    HALF_OF_DAY,
    OTHER_DATE_NAME,
    by_pattern,
    holds_halves,
    is_stamp,
    split_at_the_hour,
)

PATIENT_NAME = re.compile(r"(subject|patient|case|hadm|admission|(icu|patientunit)?[ _]?stay)[ _]?id", re.IGNORECASE)
SUBJECT_NAME = re.compile(r"(subject|patient)[ _]?id", re.IGNORECASE)
# Matched against the words of a name. After another word, as in "heart rate", the last two are no sampling rate.
RATE_NAME = (
    r"(sampl(e|es|ing)? ?(rate|freq(uency)?|per second)|sfreq|srate|fsample|fs|sr"
    r"|(?<!\w )(rate|freq(uency)?))( hz)?|hz"
)
# Names of a long table's columns. Within each tuple, earlier patterns are preferred.
VARIABLE_NAMES = (
    r"(variable|parameter|param|signal|channel|metric|measure(ment)?|vital|track|item|concept)s?"
    r"[ _]?(name|label|type)?",
    r"label|name|type",
    r"(variable|parameter|param|signal|channel|metric|item|concept)?[ _]?(id|code)",
)
VALUE_NAMES = (r"value[ _]?(num|as[ _]number)|numeric[ _]?value", r"(\w+[ _])?value|val|result|reading")
UNIT_NAMES = (r"(value[ _]?)?(uom|units?)",)
# A list of samples has at least eight numbers; with fewer, it more likely holds the intervals of the last beats.
# They have one kind of separator, so that decimal commas cannot pass for it.
SAMPLE = r"(?:[-+.\de]+|nan)"
WRITTEN_LIST = re.compile(
    rf"[\[{{]?\s*{SAMPLE}(?:(?:,\s*{SAMPLE}){{7,}}|(?:\s+{SAMPLE}){{7,}}|(?:[;|^]\s*{SAMPLE}){{7,}})\s*[\]}}]?",
    re.IGNORECASE,
)
LOOKED_AT = 100  # a column's role is judged from its first this many filled cells

GROUPS = ("numbers", "packets", "words", "stamps")  # of a table's columns
LIST_MARKS_TO_SPACES = str.maketrans(dict.fromkeys("[]{},;|^", " "))


@dataclass
class ColumnRoles:
    """The index of the column that has each role. Columns without a role are read as numbers."""

    stamp: list[int] = field(default_factory=list)  # these are joined to one stamp
    half: int | None = None  # AM or PM
    variable: int | None = None  # variable, value and unit are set if the table may be long
    value: int | None = None
    unit: int | None = None
    packets: list[int] = field(default_factory=list)  # their cells are lists of samples
    skipped: dict[int, str] = field(default_factory=dict)  # the reason for each column that is left out

    @property
    def taken(self) -> set[int | None]:
        return {*self.stamp, self.half, self.variable, self.unit, *self.skipped}


def time_places(structure: Structure, layout: Layout) -> list[int]:
    """The columns that the layout names as the time."""
    return [place_of(name, structure.labels, "time.column") for name in layout.time.columns]


def find_roles(cells: pd.DataFrame, structure: Structure, layout: Layout) -> ColumnRoles:
    roles = ColumnRoles(skipped={j: IGNORED for j, label in enumerate(structure.labels) if layout.ignores(label)})
    free = [j for j in range(len(structure.names)) if j not in roles.skipped]
    roles.skipped |= {j: "it names the subject" for j in free if SUBJECT_NAME.fullmatch(structure.names[j])}
    roles.packets = [j for j in free if _holds_packets(cells[j])]
    _find_long(roles, structure, layout)

    texts = {j: _first_texts(cells[j]) for j in free if j not in roles.taken and cells[j].dtype.kind in "OM"}
    stamped = [j for j, first in texts.items() if 2 * sum(map(_may_be_stamp, first)) > len(first)]
    if stated := time_places(structure, layout):
        roles.stamp = stated if layout.time.pattern or set(stated) & set(stamped) else []
    elif stamped or layout.time.pattern:
        roles.stamp = _choose_stamp(cells, structure, {j: texts[j] for j in stamped})
        halves = (j for j in texts if holds_halves(structure.names[j], texts[j], follows_time=j - 1 in stamped))
        roles.half = next(halves, None)
    roles.skipped |= {j: "another column gives the time" for j in stamped if j not in roles.taken}
    return roles


def _find_long(roles: ColumnRoles, structure: Structure, layout: Layout) -> None:
    labels = structure.labels
    if layout.long:
        roles.variable = place_of(layout.long.variable, labels, "long.variable")
        roles.value = place_of(layout.long.value, labels, "long.value")
        roles.unit = place_of(layout.long.unit, labels, "long.unit") if layout.long.unit else None
        return

    def find(patterns: tuple[str, ...]) -> int | None:
        free = [j for j in range(len(labels)) if j not in roles.skipped]
        return next((j for pattern in patterns for j in free if re.fullmatch(pattern, labels[j].lower())), None)

    if find(VARIABLE_NAMES) is not None and find(VALUE_NAMES) is not None:
        roles.variable = find(VARIABLE_NAMES)
        roles.value = find(VALUE_NAMES)
        roles.unit = find(UNIT_NAMES)


def _holds_packets(column: pd.Series) -> bool:
    first_line = column.first_valid_index() if column.dtype.kind == "O" else None
    cell = None if first_line is None else column[first_line]
    if isinstance(cell, str):
        return bool(WRITTEN_LIST.fullmatch(cell))
    return isinstance(cell, np.ndarray) and cell.dtype.kind in "iuf"


def _first_texts(column: pd.Series) -> pd.Series:
    cells = map(str, column.dropna()[:LOOKED_AT])
    return pd.Series([cell for cell in cells if not is_missing(cell)], dtype=str)


def _may_be_stamp(cell: str) -> bool:
    """A stamp of an unknown form counts, so that it is refused with its remedy and not passed over."""
    return is_stamp(cell) or bool(re.search(r"\d:\d\d", cell))


def _choose_stamp(cells: pd.DataFrame, structure: Structure, texts: dict[int, pd.Series]) -> list[int]:
    """The columns that make up the stamp: the best time of day, preceded by the date if that is a separate column."""
    if not texts:
        raise ValueError("no column holds stamps for the layout's time.format; state time.column too")

    def merit(j: int) -> tuple[bool, bool, int]:
        """Prefer a column that varies (an admission time does not), then one named as a time, then the finest."""
        distinct = cells[j].nunique()
        return distinct > 1, is_time(structure.names[j]), distinct

    clocks = [j for j, first in texts.items() if first.str.contains(":").any()]
    dates = [j for j in texts if j not in clocks]
    dates.sort(key=lambda j: bool(OTHER_DATE_NAME.search(structure.names[j])))
    candidates = clocks or dates
    best = max(candidates, key=merit) if len(candidates) > 1 else candidates[0]
    lacks_date = texts[best].str.match(r"\d+:").all()
    return [dates[0], best] if clocks and dates and lacks_date else [best]


def own_clocks(structure: Structure, layout: Layout) -> dict[int, int]:
    """For a table such as `Time, ECG, Time, Pleth`, the time column of each channel. It is empty if they share one."""
    headings = [(_stem(name), unit) for name, unit in zip(structure.names, structure.units, strict=True)]
    stem, unit = headings[0]
    if layout.time.columns or layout.long or not (is_time(stem) or unit_of_time(unit)):
        return {}
    clocks = [j for j, heading in enumerate(headings) if heading == headings[0]]
    clock_of = {j: max(clock for clock in clocks if clock < j) for j in range(len(headings)) if j not in clocks}
    # The time of the last cuff reading, which stands in many rows, is no clock.
    later_times = ([cell for row in structure.sample if (cell := cell_of(row, j))] for j in clocks[1:])
    has_repeats = any(2 * len(set(times)) <= len(times) for times in later_times)
    return clock_of if len(clocks) > 1 and set(clock_of.values()) == set(clocks) and not has_repeats else {}


def _stem(name: str) -> str:
    """The name without numbers and signals, so that `Time.1` and `ecg_time` both give `time`."""
    words = words_of(split_camel_case(name)).split()
    return " ".join(word for word in words if named_kind(word) is None)


@dataclass
class Table:
    """A parsed table. Each array has an entry for each row, and the dicts are keyed by column index."""

    structure: Structure
    roles: ColumnRoles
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


def _stamps(cells: pd.DataFrame, roles: ColumnRoles, pattern: str) -> pd.Series:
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
