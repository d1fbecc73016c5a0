"""Tables that list things, such as labels, and are read by their columns' names."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.tables.clock import unit_of_time
from physiotorch.records.tables.layout import (
    LAST_HEADER_LINE,
    SEPARATORS,
    Row,
    bare,
    cell_of,
    name_and_unit,
    split_line,
)
from physiotorch.records.tables.numbers import decimal_marks, is_number, parse_numbers
from physiotorch.records.tables.reading import load_text

# Dropped from headings, so that "Record ID" is `record`, and our own alarms.csv can be read as a log.
QUALIFIER = re.compile(r"^alarm[_ ]|(?<=^record)[_ ](name|id)$|^date[_ ]?(?=time)|(?<=time)stamp$")
FOOTER = re.compile(r"#.*|((grand )?totals?|sum):?", re.IGNORECASE)


def read_list(path: Path, texts: Sequence[str], times: Sequence[str], lenient: bool = False) -> pd.DataFrame:
    """The columns `texts` as text and `times` (names that end in `_s`) in seconds, indexed by their lines.

    With `lenient`, a time that is no number, or has no unit, stays text: it may be by the clock, or fail alone.
    """
    require_file(path, f"table of {', '.join([*texts, *times])}")
    lines = load_text(path).split("\n")
    try:
        header, separator, columns = _find_header(lines, [*texts, *times])
        headings = split_line(lines[header], separator)
        rows = {i: split_line(line, separator) for i, line in enumerate(lines[header + 1 :], header + 2)}
        table = _cells({i: row for i, row in rows.items() if row != headings}, columns, len(headings))
        table, seconds = _take_units(table, {name: name_and_unit(headings[columns[name]])[1] for name in times})
        table = _without_footer(table, times)
        numbers = pd.Series([cell for name in times for cell in table[name] if is_number(cell)], dtype=str)
        marks = decimal_marks(numbers) or {"," if separator == ";" and numbers.str.contains(",").any() else "."}
        return table.assign(**{name: _seconds(table[name], marks, seconds[name], lenient) for name in times})
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{path}: {error}") from None


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[int, str, dict[str, int]]:
    """The first line that has all `names`, its separator, and where each stands. "Start (s)" is `start_s`."""
    wanted = {name: _stem(name) for name in names}
    for number, line in enumerate(lines[:LAST_HEADER_LINE]):
        for separator in SEPARATORS:
            headings = split_line(line, separator)
            stems = [_stem(heading) for heading in headings]
            if "time_s" in names and stems.count("time") > 1:  # seconds, and the same by the clock
                stems = [
                    stem * (stem != "time" or bool(name_and_unit(own)[1]))
                    for stem, own in zip(stems, headings, strict=True)
                ]
            if repeated := [name for name, stem in wanted.items() if stems.count(stem) > 1]:
                raise ValueError(f"line {number + 1}: more than one column could be {repeated[0]}")
            if set(wanted.values()) <= set(stems):
                return number, separator, {name: stems.index(stem) for name, stem in wanted.items()}
    raise ValueError(f"expected a line that names the columns {', '.join(names)}")


def _stem(heading: str) -> str:
    return QUALIFIER.sub("", name_and_unit(heading.lstrip("# "))[0].lower())


def _cells(rows: dict[int, Row], columns: dict[str, int], width: int) -> pd.DataFrame:
    if long := [line for line, row in rows.items() if any(row[width:])]:
        raise ValueError(f"line {long[0]} has more cells than the {width} names; do commas serve as decimal marks too?")
    filled = {line: [cell_of(row, j) for j in columns.values()] for line, row in rows.items() if any(row)}
    return pd.DataFrame(list(filled.values()), list(filled), list(columns), dtype=str)


def _take_units(table: pd.DataFrame, units: dict[str, str]) -> tuple[pd.DataFrame, dict[str, float | None]]:
    """The table without its row of units, if it has one, and the seconds in each column's unit."""
    if len(table) and all(unit_of_time(bare(table[name].iloc[0])) for name in units):
        table, units = table[1:], {name: bare(table[name].iloc[0]) for name in units}
    seconds = {name: unit_of_time(unit) for name, unit in units.items()}
    if strange := [name for name, factor in seconds.items() if units[name] and factor is None]:
        raise ValueError(f"{strange[0]} must be in a unit of time, got {units[strange[0]]!r}")
    return table, seconds


def _without_footer(table: pd.DataFrame, times: Sequence[str]) -> pd.DataFrame:
    """Totals and remarks at the end. A remark has no time, and words where a name would have none."""
    while len(table):
        first, timeless = table.iloc[-1, 0], not any(table[list(times)].iloc[-1])
        if not (FOOTER.fullmatch(first) or (timeless and (" " in first or first.lower() == "end"))):
            break
        table = table[:-1]
    return table


def _seconds(cells: pd.Series, marks: set[str], unit_s: float | None, lenient: bool) -> pd.Series:
    seconds = parse_numbers(cells.mask(cells.str.contains(":"), ""), marks).astype(float) * (unit_s or 1)
    if (wrong := ~seconds.abs().lt(float("inf"))).any() and not lenient:
        raise ValueError(f"line {wrong.idxmax()}: expected a number for {cells.name}, got {cells[wrong].iloc[0]!r:.40}")
    if lenient and unit_s is None:
        return seconds.map(repr).mask(wrong, cells)
    return seconds.astype(object).mask(wrong, cells) if wrong.any() else seconds
