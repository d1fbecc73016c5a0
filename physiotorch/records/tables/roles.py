"""What each column of a table is for, as far as its name and the first block of its cells tell."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from physiotorch.records.kinds import named_kind, split_camel_case, words_of
from physiotorch.records.layout import Layout, place_of
from physiotorch.records.notes import IGNORED
from physiotorch.records.tables.cells import cell_of
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.text import is_missing
from physiotorch.records.times.numeric import unit_of_time
from physiotorch.records.times.stamps import OTHER_DATE_NAME, holds_halves, is_stamp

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


@dataclass
class Roles:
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


def find_roles(cells: pd.DataFrame, structure: Structure, layout: Layout) -> Roles:
    roles = Roles(skipped={j: IGNORED for j, label in enumerate(structure.labels) if layout.ignores(label)})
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


def _find_long(roles: Roles, structure: Structure, layout: Layout) -> None:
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
