"""Where the names, the units and the data are in a table, found from its first lines."""

import csv
import re
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from physiotorch.records.kinds import named_kind, split_camel_case
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import unique_names
from physiotorch.records.tables.blocks import HEAD_CHARACTERS
from physiotorch.records.tables.numbers import QUOTES, is_missing, is_number
from physiotorch.records.tables.preamble import Stated, is_statement, read_preamble
from physiotorch.records.times.dates import with_month_numbers
from physiotorch.records.times.numeric import unit_of_time
from physiotorch.records.times.stamps import split_stamp
from physiotorch.records.units import UNIT, name_and_unit

SEPARATORS = ("\t", ";", "|", ",", " ")
NO_SEPARATOR = "\x1f"
LAST_HEADER_LINE = 200
BODY_SHARE = 0.8
CLOCK = re.compile(r".*\d:\d\d.*|\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")
TIME_NAME = re.compile(
    r"t|ts|(.* |chart)?(date ?)?time ?(r|stamp)?( and date)?|elapsed.*|zeit|temps|tiempo|tempo|tijd|epoch"
)
LINE_WITH_DIGITS = re.compile(r"^[^\d\n]*\d.*", re.MULTILINE)
MINUTES_NAME = re.compile(r"(observation|(nursing)?chart)offset")  # of the eICU database
LABEL = re.compile(r"[^\W\d][\w ]*[=:]")  # as in "Range=", the first cell of a line that describes the columns
DECIMAL_COMMA = re.compile(r"-?(0|[1-9]\d*)(,\d+)?")

Row = list[str]


class Structure(NamedTuple):
    separator: str
    names: Row  # "" where the table gives none
    units: Row
    titles: tuple[str, ...]
    first_line: int  # of the data, from 0
    sample: list[Row]  # the first rows of data
    stated: Stated = Stated()

    @property
    def labels(self) -> Row:
        """What each column is called in messages, in a layout and as a channel."""
        return unique_names(name or f"signal {j}" for j, name in enumerate(self.names))


def structure_of(text: str, separator: str = "") -> Structure:
    """From the first lines, and then the next that have digits: the signals may be missing at first."""
    lines = text[:HEAD_CHARACTERS].split("\n")[: LAST_HEADER_LINE + 1]
    head = lines[:-1] if len(lines) > LAST_HEADER_LINE or len(text) > HEAD_CHARACTERS else lines
    later = LINE_WITH_DIGITS.finditer(text, sum(map(len, head)) + len(head))
    return _find_structure(head + [line[0] for line in islice(later, 2 * LAST_HEADER_LINE)], separator)


def _find_structure(lines: list[str], separator: str) -> Structure:
    separator = separator or _separator(lines)
    rows = [split_line(line, separator) for line in lines]
    filled = [i for i, row in enumerate(rows) if any(row)]
    body = [rows[i] for i in filled[len(filled) // 2 :]]
    columns = [j for j in range(max(map(len, body), default=0)) if _holds_values([cell_of(row, j) for row in body])]
    if not columns:
        raise ValueError("expected rows of numbers, found none")

    def is_data(row: Row) -> bool:
        cells = [cell_of(row, j) for j in columns]
        return all(is_missing(cell) or _is_value(cell) for cell in cells) and any(cells)

    def is_heading(row: Row) -> bool:
        """Channels may be numbered, but then the time has a name."""
        words = [cell for j in columns if (cell := cell_of(row, j))]
        wordy = not any(map(_is_value, words)) or (is_time(name_and_unit(words[0])[0]) and len(words) == len(columns))
        return 2 * len(words) >= len(columns) and wordy and not is_data(row)

    def leads_to_data(row: Row, following: list[Row]) -> bool:
        """The first row of data may have a bad cell, which must be reported and not be taken for a heading."""
        return is_heading(row) and any(map(is_data, following)) and not is_heading(following[0])

    def of(names: Row, units: Row, top: int, first: int) -> Structure:
        stated = read_preamble(lines[:top])
        first += _is_count(rows[first : first + 2], names)
        return Structure(separator, names, units, _titles(rows[:top]), first, rows[first:], stated)

    candidates = enumerate(filled[:LAST_HEADER_LINE])
    header = next((i for k, i in candidates if leads_to_data(rows[i], [rows[j] for j in filled[k + 1 : k + 3]])), None)
    blank = [""] * max(map(len, body))
    if header is None or (len(columns) == 1 and is_statement(lines[header]) and not is_time(rows[header][0])):
        first = next((i for i in filled if is_data(rows[i]) and i > (-1 if header is None else header)), 0)
        return of(blank, blank[:], first, first)
    if labelled := _labelled_rows(rows[: header + 1], width=median_low(map(_filled_width, body))):
        blank = [""] * len(next(iter(labelled.values())))
        return of(labelled.get("name", blank), labelled.get("unit", blank[:]), header + 1, header + 1)

    above, top = [i for i in filled if i < header], header
    if above and is_heading(rows[above[-1]]) and _is_units(rows[header], rows[above[-1]]):
        top = above[-1]
    named = [name_and_unit(name.lstrip("# ") or name) for name in rows[top]]
    units = [bare(cell_of(rows[header], j)) * (top != header) or unit for j, (_, unit) in enumerate(named)]
    return of([name for name, _ in named], units, top, header + 1)


def _labelled_rows(rows: list[Row], width: int) -> dict[str, Row]:
    """The names and units in a header whose lines each begin with a label that says what they hold.

    The labels stand above the time. In a table without one, whose rows of data have `width` cells, they stand alone.
    """
    if not LABEL.fullmatch(rows[-1][0]):
        return {}
    whole = [row for row in rows if len(row) == len(rows[-1]) and LABEL.fullmatch(row[0])]
    above_time = [""] if width >= _filled_width(rows[-1]) else []
    keys = {"name": r"(?!unit).*(title|name|label|channel)", "unit": "unit"}
    return {
        key: above_time + row[1:]
        for key, pattern in keys.items()
        for row in whole
        if re.match(pattern, row[0], re.IGNORECASE)
    }


def _filled_width(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _is_count(rows: list[Row], names: Row) -> bool:
    """Whether the first of these rows has no time, and gives each channel's number of samples."""
    if len(rows) < 2 or not (is_time(names[0]) and len(rows[0]) > 1 and not rows[0][0] and cell_of(rows[1], 0)):
        return False
    return any(rows[0]) and all(re.fullmatch(r"(\d{3,}( samples)?)?", cell) for cell in rows[0])


def is_time(name: str) -> bool:
    return bool(TIME_NAME.fullmatch(_spaced(name)) or (len(name) > 1 and unit_in_name(name)))


def unit_in_name(name: str) -> float | None:
    """In seconds, for a name such as "msec" or "RelativeTimeMilliseconds"."""
    if MINUTES_NAME.fullmatch(name.lower()):
        return MINUTE_S
    before, _, last_word = _spaced(name).rpartition(" ")
    return unit_of_time(last_word) if not before or TIME_NAME.fullmatch(before) else None


def _spaced(name: str) -> str:
    return re.sub(r"[-_. ]+", " ", split_camel_case(name)).strip().lower()


def is_known(name: str) -> bool:
    return is_time(name) or named_kind(name) is not None


def _separator(lines: list[str]) -> str:
    """The first that nearly every line of data has. A comma or space must be in the line above the data too."""
    body = [line.strip(" ") for line in lines[len(lines) // 2 :] if line.strip()]
    words = [line for line in lines[:LAST_HEADER_LINE] if re.search(r"[^\W\deE]", line) and not is_missing(line)]
    if all(map(DECIMAL_COMMA.fullmatch, body)) and any(re.search(r",0\d", line) for line in body):
        return NO_SEPARATOR  # no whole number is written as 09
    for separator in SEPARATORS:
        common = sum(len(split_line(line, separator)) > 1 for line in body) >= BODY_SHARE * len(body)
        if common and (separator not in ", " or not words or any(separator in line for line in words[-2:])):
            return separator
    return NO_SEPARATOR


def split_line(line: str, separator: str) -> Row:
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip(QUOTES) for cell in cells]


def cell_of(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_value(cell: str) -> bool:
    if is_number(cell) or split_stamp(cell := with_month_numbers(cell)):
        return True
    return bool(CLOCK.fullmatch(cell) and not re.search(r"[^\W\d]{4}", cell))


def _holds_values(cells: Row) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(_is_value, present)) >= max(len(present), 1)


def _is_units(row: Row, above: Row) -> bool:
    """Units that are unknown show by standing below the names that are known."""
    cells = [cell for cell in row if cell]
    if 2 * sum(cell != bare(cell) or bool(UNIT.fullmatch(cell)) for cell in cells) >= len(cells):
        return True
    return len(above) == len(row) > 1 and any(map(is_known, above)) and not any(map(is_known, row))


def bare(unit: str) -> str:
    return unit[1:-1].strip() if re.fullmatch(r"[(\[].*[)\]]", unit) else unit


def _titles(rows: list[Row]) -> tuple[str, ...]:
    return tuple(title for row in rows if (title := " ".join(filter(None, row)).strip("# ")))
