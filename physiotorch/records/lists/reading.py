"""Lists such as labels, which are read by their columns' names, and the record that each row is meant for."""

import csv
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.finding import Found
from physiotorch.records.reading import SUFFIX
from physiotorch.records.record import Source
from physiotorch.records.tables.cells import (
    Row,
    decimal_marks,
    is_number,
    parse_numbers,
    split_line,
    split_rows,
    text_blocks,
)
from physiotorch.records.tables.files import is_parquet, parquet_frame
from physiotorch.records.tables.structure import LAST_HEADER_LINE, SEPARATORS, bare, names_and_units
from physiotorch.records.times.numeric import unit_of_time

# Dropped from headings, so that "Record ID" is `record`, and our own alarms.csv can be read as a log.
QUALIFIER = re.compile(
    r"^alarm[_ ]|((?<=^record)|(?<=^subject))[_ ](name|id)$|((?<=^start)|(?<=^end))[_ ]?time$"
    r"|^date[_ ]?(?=time)|(?<=time)stamp$"
)
FOOTER = re.compile(r"#.*|((grand )?totals?|sum):?", re.IGNORECASE)

GivenList: TypeAlias = pd.DataFrame | str | Path

NAMED_ROWS = 3  # a warning names at most this many unmatched rows


class ListCells(NamedTuple):
    """The cells of a list as text, indexed by line number."""

    headings: Row
    cells: pd.DataFrame  # a column for each heading, by its place
    columns: dict[str, int]  # the places of the names that were asked for
    units: dict[str, str]  # of the times; "" where none is stated
    marks: set[str]  # the decimal marks of the times
    overfull: list[int]  # the lines with more cells than headings

    def overfull_fault(self, line: int) -> str:
        return f"line {line} has more cells than the {len(self.headings)} names; do commas serve as decimal marks too?"


def read_list(
    given: GivenList, texts: Sequence[str], times: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """The columns `texts` as text and `times` (names that end in `_s`) in seconds, indexed by their lines."""
    listed = load_list(given, texts, times, optional)
    table = pd.DataFrame({name: listed.cells[place] for name, place in listed.columns.items()})
    try:
        if listed.overfull:
            raise ValueError(listed.overfull_fault(listed.overfull[0]))
        return table.assign(**{name: _seconds(table[name], listed.marks, listed.units[name]) for name in times})
    except ValueError as error:
        raise RecordError(f"{name_of(given)}: {error}") from None


def load_list(given: GivenList, texts: Sequence[str], times: Sequence[str], optional: Sequence[str] = ()) -> ListCells:
    """Load all columns, without titles, units and footer. `texts` and `times` must be there, unless `optional`."""
    wanted = [*texts, *times]
    required = [name for name in wanted if name not in optional]
    lines = _text_of(given, required).split("\n")
    try:
        header, separator, columns = _find_header(lines, wanted, required)
        headings = split_line(lines[header], separator)
        cells = (
            split_rows("\n".join(lines[header + 1 :]), separator, len(headings), header + 2, [""])
            .astype(object)
            .fillna("")
        )
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{name_of(given)}: {error}") from None
    cells = cells[cells.ne("").any(axis=1) & cells.ne([*headings, ""]).any(axis=1)]

    time_places = {name: columns[name] for name in times if name in columns}
    first_row = cells.iloc[0].tolist() if len(cells) and time_places else []
    unit_row = first_row if first_row and all(unit_of_time(bare(first_row[j])) for j in time_places.values()) else []
    _, units = names_and_units(headings, unit_row)
    cells = _without_footer(cells[1:] if unit_row else cells, next(iter(columns.values())), columns[required[-1]])
    overfull = cells.index[cells.pop(len(headings)) != ""].tolist()

    numbers = [cell for j in time_places.values() for cell in cells[j] if is_number(cell)]
    has_decimal_commas = separator == ";" and any("," in number for number in numbers)
    marks = decimal_marks(numbers) or {"," if has_decimal_commas else "."}
    return ListCells(headings, cells, columns, {name: units[j] for name, j in time_places.items()}, marks, overfull)


def name_of(given: GivenList) -> str:
    """What to call the list in messages."""
    return "the DataFrame" if isinstance(given, pd.DataFrame) else str(given)


def _text_of(given: GivenList, names: Sequence[str]) -> str:
    """The list as text. A DataFrame is written as CSV, so that it is read just as its file would be."""
    if isinstance(given, pd.DataFrame):
        # As objects, midnights keep their time of day.
        frame = given.convert_dtypes().astype(dict.fromkeys(given.select_dtypes("datetime"), object))
        return frame.to_csv(index=any(given.index.names), lineterminator="\n")
    path = Path(given).expanduser()
    require_file(path, f"table of {', '.join(names)}")
    return _text_of(parquet_frame(path), names) if is_parquet(path) else "".join(text_blocks(path))


def seconds_per_unit(name: str, unit: str) -> float:
    """The seconds per `unit` of the column `name`. No unit means seconds."""
    if (seconds := unit_of_time(unit or "s")) is None:
        raise ValueError(f"{name} must be in a unit of time, got {unit!r}")
    return seconds


def _find_header(lines: list[str], names: Sequence[str], required: Sequence[str]) -> tuple[int, str, dict[str, int]]:
    """The first line that has all `required`, its separator, and where each of `names` stands.

    "Start (s)" is `start_s`.
    """
    wanted = {name: name.removesuffix("_s") for name in names}
    for number, line in enumerate(lines[:LAST_HEADER_LINE]):
        for separator in SEPARATORS:
            stems = _stems(split_line(line, separator))
            if repeated := [name for name, stem in wanted.items() if stems.count(stem) > 1]:
                raise ValueError(f"line {number + 1}: more than one column could be {repeated[0]}")
            columns = {name: stems.index(stem) for name, stem in wanted.items() if stem in stems}
            if set(required) <= set(columns):
                return number, separator, columns
    raise ValueError(f"expected a line that names the columns {', '.join(required)}")


def _stems(headings: Row) -> Row:
    """The stem of each heading. If a time is given both with a unit and by the clock, the clock's stem is blanked."""
    names, units = names_and_units(headings, [])
    stems = [QUALIFIER.sub("", name.lower()) for name in names]
    with_unit = {stem for stem, unit in zip(stems, units, strict=True) if unit}
    return ["" if stem in with_unit and not unit else stem for stem, unit in zip(stems, units, strict=True)]


def _without_footer(cells: pd.DataFrame, name_place: int, needed_place: int) -> pd.DataFrame:
    """Drop totals and remarks at the end. A remark lacks a required cell, and has several words in place of a name."""
    while len(cells):
        name = cells[name_place].iloc[-1]
        incomplete = not cells[needed_place].iloc[-1]
        if not (FOOTER.fullmatch(name) or (incomplete and (" " in name or name.lower() == "end"))):
            break
        cells = cells[:-1]
    return cells


def _seconds(cells: pd.Series, marks: set[str], unit: str) -> pd.Series:
    unit_s = seconds_per_unit(str(cells.name), unit)
    seconds = parse_numbers(cells, marks) * unit_s
    if (wrong := ~np.isfinite(seconds)).any():
        raise ValueError(f"line {wrong.idxmax()}: expected a number for {cells.name}, got {cells[wrong].iloc[0]!r:.40}")
    return seconds


def match_records(
    names: Sequence[str], records: Sequence[tuple[str, Source | Path]]
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """Match the record names in a list to `records`.

    A name may leave out the record's folders, add other folders or add the suffix, as long as only one record fits.

    Returns:
        The indices into `names` for each index into `records`, and the reason for each name that has no record.
    """
    by_full_name = defaultdict(list)
    by_ending = defaultdict(list)
    for number, (name, where) in enumerate(records):
        by_full_name[_endings(name)[0]].append(number)
        path = str(where.absolute()) if isinstance(where, Path) else name
        for ending in {*_endings(name), *_endings(path)}:
            by_ending[ending].append(number)
    endings_of = {name: _endings(name) for name in names}
    namesakes = Counter(ending for endings in set(map(tuple, endings_of.values())) for ending in endings[1:])
    by_record = defaultdict(list)
    unknown = {}
    for i, name in enumerate(names):
        full_name, *shorter = endings_of[name]
        # Where the list's own folders tell two beds apart, they cannot be dropped.
        shortened = (by_ending[ending] for ending in shorter if by_full_name[ending] and namesakes[ending] == 1)
        matches = by_full_name[full_name] or by_ending[full_name] or next(shortened, [])
        if len(matches) == 1:
            by_record[matches[0]].append(i)
        else:
            several = f"could be {' or '.join(records[number][0] for number in matches[:2])}"
            unknown[i] = f"the record {name!r} {several if matches else 'is not among the inputs'}"
    return dict(by_record), unknown


def rows_by_record(names: Mapping[int, str], records: Sequence[Found]) -> tuple[dict[Path, list[int]], dict[int, str]]:
    """`match_records` for names keyed by line. Returns each file's lines, and the reason for each unmatched line."""
    lines = list(names)
    by_record, unknown = match_records(list(names.values()), [(found.name, found.path) for found in records])
    by_file = {records[number].path: [lines[i] for i in rows] for number, rows in by_record.items()}
    return by_file, {lines[i]: cause for i, cause in unknown.items()}


def warn_of_unmatched(list_name: str, causes: Mapping[int, str]) -> None:
    """Warn once about the rows that match no record. `causes` is keyed by line number."""
    if causes:
        shown = [f"line {line}: {causes[line]}" for line in sorted(causes)[:NAMED_ROWS]]
        warnings.warn(f"{list_name}: {len(causes)} rows match no record; {'; '.join(shown)}", stacklevel=2)


def _endings(name: str) -> list[str]:
    """The name with ever fewer of its folders: "ward/bed", then "bed"."""
    parts = PurePosixPath(SUFFIX.sub("", name.strip()).replace("\\", "/").casefold()).parts
    return ["/".join(parts[i:]) for i in range(len(parts))] or [""]
