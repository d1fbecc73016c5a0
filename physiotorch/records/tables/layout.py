"""Where the names, the units and the data are in a table, found from its first lines."""

import csv
import re
from typing import NamedTuple

from physiotorch.records.kinds import named_kind
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.tables.clock import unit_of_time, with_month_numbers
from physiotorch.records.tables.numbers import QUOTES, is_missing, is_number
from physiotorch.records.tables.preamble import Stated, is_statement, read_preamble

SEPARATORS = ("\t", ";", "|", ",", " ")
NO_SEPARATOR = "\x1f"
LAST_HEADER_LINE = 200
BODY_SHARE = 0.8
CLOCK = re.compile(r".*\d:\d\d.*|\d{1,4}[-./]\d{1,2}[-./]\d{1,4}")
UNIT = re.compile(
    r"""[mu\u00b5\u03bcn]?v(olts?)? | mm\ ?hg | kpa | cm\ ?h2o | n\.?u\.? | a\.?u\.? | adu | counts? | ohms? | % | \#
    | [br]pm | mm | 1?/min | \u00b0?c
    | [mu\u00b5\u03bcn]?s(ec(ond)?s?)? | (milli|micro|nano)seconds? | min(ute)?s? | h(our)?s?
    | [\d.]+\ sec | [hdmy:./\ s-]*[hm]:[ms][hdmy:./\ sf-]*""",
    re.VERBOSE | re.IGNORECASE,
)
TIME_NAME = re.compile(
    r"t|ts|(.*[ _]|chart)?(date ?)?time ?(r|stamp)?([ _]and date)?|elapsed.*|zeit|temps|tiempo|tempo|tijd|epoch"
)
MINUTES_NAME = re.compile(r"(observation|(nursing)?chart)offset")  # of the eICU database
LABEL = re.compile(r"[^\W\d][\w ]*[=:]")  # as in "Range=", the first cell of a line that describes the columns
DECIMAL_COMMA = re.compile(r"-?(0|[1-9]\d*)(,\d+)?")
NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[{]\s*(.+?)\s*[)\]}]|(?:[_/,]|\sin\s|\s)\s*([^_/,\s]+))")

Row = list[str]


class Layout(NamedTuple):
    separator: str
    names: Row  # "" where the table gives none
    units: Row
    titles: tuple[str, ...]
    first_line: int  # of the data, from 0
    sample: list[Row]  # the first rows of data
    stated: Stated = Stated()


def find_layout(lines: list[str]) -> Layout:
    separator = _separator(lines)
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

    def of(names: Row, units: Row, top: int, first: int) -> Layout:
        stated = read_preamble(lines[:top])
        first += _is_count(rows[first : first + 2], names)
        return Layout(separator, names, units, _titles(rows[:top]), first, rows[first:], stated)

    candidates = enumerate(filled[:LAST_HEADER_LINE])
    header = next((i for k, i in candidates if leads_to_data(rows[i], [rows[j] for j in filled[k + 1 : k + 3]])), None)
    blank = [""] * max(map(len, body))
    if header is None or (len(columns) == 1 and is_statement(lines[header]) and not is_time(rows[header][0])):
        first = next((i for i in filled if is_data(rows[i]) and i > (-1 if header is None else header)), 0)
        return of(blank, blank[:], first, first)
    if labelled := _labelled_rows(rows[: header + 1]):
        return of(labelled.get("name", blank), labelled.get("unit", blank[:]), header + 1, header + 1)

    above, top = [i for i in filled if i < header], header
    if above and is_heading(rows[above[-1]]) and _is_units(rows[header], rows[above[-1]]):
        top = above[-1]
    named = [name_and_unit(name.lstrip("# ") or name) for name in rows[top]]
    units = [bare(cell_of(rows[header], j)) * (top != header) or unit for j, (_, unit) in enumerate(named)]
    return of([name for name, _ in named], units, top, header + 1)


def _labelled_rows(rows: list[Row]) -> dict[str, Row]:
    """The names and units in a header whose lines each say what they hold. The labels stand above the time."""
    if not LABEL.fullmatch(rows[-1][0]):
        return {}
    whole = [row for row in rows if len(row) == len(rows[-1]) and LABEL.fullmatch(row[0])]
    keys = {"name": r"(?!unit).*(title|name|label|channel)", "unit": "unit"}
    return {key: ["", *row[1:]] for key, own in keys.items() for row in whole if re.match(own, row[0], re.IGNORECASE)}


def _is_count(rows: list[Row], names: Row) -> bool:
    """Whether the first of these rows has no time, and gives each channel's number of samples."""
    if len(rows) < 2 or not (is_time(names[0]) and len(rows[0]) > 1 and not rows[0][0] and cell_of(rows[1], 0)):
        return False
    return any(rows[0]) and all(re.fullmatch(r"(\d{3,}( samples)?)?", cell) for cell in rows[0])


def is_time(name: str) -> bool:
    return bool(TIME_NAME.fullmatch(name.lower()) or (len(name) > 1 and unit_in_name(name)))


def unit_in_name(name: str) -> float | None:
    return MINUTE_S if MINUTES_NAME.fullmatch(name.lower()) else unit_of_time(name)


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
    return is_number(cell) or bool(CLOCK.fullmatch(cell) and not re.search(r"[^\W\d]{4}", with_month_numbers(cell)))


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


def name_and_unit(heading: str) -> tuple[str, str]:
    """ "ABP (mmHg)", "ABP [kPa]" and "time_ms" have a unit. "ECG (II)" and "ECG V" do not."""
    if (found := NAME_AND_UNIT.fullmatch(heading)) and found[1]:
        unit = found[2] or found[3]
        if UNIT.fullmatch(unit) and unit.lower() not in ("v", "c"):
            return found[1], unit
    return heading, ""


def _titles(rows: list[Row]) -> tuple[str, ...]:
    return tuple(title for row in rows if (title := " ".join(filter(None, row)).strip("# ")))
