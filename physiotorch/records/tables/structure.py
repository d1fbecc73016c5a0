"""Where the names, the units and the data are in a table, and what the lines above them state."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice
from statistics import median_low
from typing import NamedTuple

from physiotorch.records.kinds import named_kind, split_camel_case
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import unique_names
from physiotorch.records.tables.cells import HEAD_CHARACTERS, Row, cell_of, decimal_marks, is_number, split_line
from physiotorch.records.text import is_missing
from physiotorch.records.times.numeric import numeric_start, unit_of_time
from physiotorch.records.times.stamps import is_stamp
from physiotorch.records.units import UNIT, name_and_unit

NUMBER = r"\d+(?:[.,]\d+)?"
PERHAPS_THOUSANDS = re.compile(r"[1-9][.,]\d{3}")  # "1,000 Hz" states no rate, since it may mean 1 or 1000
THEN = r"\s*[\s=:,;|]\W*"  # between a key and its value
RATE = re.compile(
    rf"\W*(?:sampl\w*[ _]?(?:rate|freq\w*)|fs)(?:[ _(\[]*hz[)\]]?)?{THEN}"
    rf"(?P<hz>{NUMBER})\W*(?P<kilo>k)?(?:hz|hertz)?\W*",
    re.IGNORECASE,
)
INTERVAL = re.compile(
    rf"\W*(?:(?P<key>(?:sampl\w*[ _])?interval){THEN})?(?P<step>{NUMBER}) ?(?P<unit>\w+)(?(key)|/sample)\W*",
    re.IGNORECASE,
)
START = re.compile(rf"[\w ]*(?:start|date|recorded)[\w ]*?{THEN}(?P<value>\d[-+.:/\w ]*)", re.IGNORECASE)
OTHER_KEY = re.compile(r"birth|export|print|admi[st]|discharg|update|sample|index|(?<![a-z])end|stop", re.IGNORECASE)
DESCRIPTION = re.compile(
    r"\W*(?:(?P<unit>units?)|lead|signal|channel)\s*[=:,;\t]\W*?(?P<value>[\w%][^,;\t]*?)\W*", re.IGNORECASE
)
GAIN = re.compile(rf"\W*(?:adc[ _])?(?:gain|scal(?:e|ing)(?:[ _]?factor)?){THEN}{NUMBER}", re.IGNORECASE)
# Any key with a number. "10 mm/mV" and "25 mm/s" are settings of the ECG's paper, and say nothing of the samples.
SETTING = re.compile(r"(?P<key>[a-z][a-z_ ()]{0,40}?)[\s=:,;|]+(?P<value>-?\d+(?:[.,]\d+)?)(?![\d.,]* ?[mc]m ?/)", re.I)
CHANNEL_COUNT = re.compile(r"(\d+) channels?\W*")

SEPARATORS = ("\t", ";", "|", ",", " ")
NO_SEPARATOR = "\x1f"  # ASCII's unit separator, which leaves each line as one cell
LAST_HEADER_LINE = 200  # the header is sought in this many lines
MOST_MATRIX_CHANNELS = 64  # more numbered columns or rows than this are the samples of windows, and no channels
BODY_SHARE = 0.8  # of the data lines must contain a separator; the rest may be a footer or damaged
TIME_NAME = re.compile(
    r"t|ts|times|(.* |chart)?(date ?)?time ?(r|stamp)?( and date)?|elapsed.*|zeit|temps|tiempo|tempo|tijd|epoch"
)
LINE_WITH_DIGITS = re.compile(r"^[^\d\n]*\d.*", re.MULTILINE)
MINUTES_NAME = re.compile(r"(observation|(nursing)?chart)offset")  # of the eICU database
LABEL = re.compile(r"[^\W\d][\w ]*[=:]")  # as in "Range=", the first cell of a line that describes the columns
PERSON = re.compile(r"\b(patient|subject|name|birth|dob|mrn)[\w ]*[=:] ?\w", re.IGNORECASE)  # as in "Name: Jane Doe"
DECIMAL_COMMA = re.compile(r"-?(0|[1-9]\d*)(,\d+)?")


class StatedInTitle(NamedTuple):
    fs: float | None = None
    start_time: datetime | None = None
    names: tuple[str, ...] = ()  # of the signals, in their order
    units: tuple[str, ...] = ()
    settings: tuple[tuple[str, float], ...] = ()  # each key with a number, such as ("ABP gain", 2)


def is_statement(line: str) -> bool:
    """Whether the line states a fact, such as "Unit,mV". It could be mistaken for the heading of a single column."""
    return bool(RATE.fullmatch(line) or INTERVAL.fullmatch(line) or DESCRIPTION.fullmatch(line) or GAIN.match(line))


def read_preamble(lines: list[str]) -> StatedInTitle:
    settings = [(found["key"], _number(found["value"])) for line in lines for found in SETTING.finditer(line)]
    stated = StatedInTitle(settings=tuple(settings))
    for number, line in enumerate(map(str.strip, lines)):
        if rate := RATE.fullmatch(line):
            if rate["kilo"] or not PERHAPS_THOUSANDS.fullmatch(rate["hz"]):
                fs = _number(rate["hz"]) * (1000 if rate["kilo"] else 1)
                stated = stated._replace(fs=fs or None)
        elif interval_s := _interval_s(line):
            stated = stated._replace(fs=round(1 / interval_s, 9))
        elif description := DESCRIPTION.fullmatch(line):
            values = (description["value"],)
            stated = stated._replace(units=values) if description["unit"] else stated._replace(names=values)
        elif (count := CHANNEL_COUNT.fullmatch(line)) and len(lines) > number + 2 * int(count[1]):
            # Two lines follow for each channel: its name and its unit.
            described = tuple(text.strip(" \t,;") for text in lines[number + 1 :][: 2 * int(count[1])])
            stated = stated._replace(names=described[::2], units=described[1::2])
        elif (start := START.match(line)) and not OTHER_KEY.search(line, 0, start.start("value")):
            start_time = start_time_in(start["value"].strip())
            overrules_earlier = start_time and "start" in line.lower()  # unlike a line that only says "date"
            if overrules_earlier or not stated.start_time:
                stated = stated._replace(start_time=start_time)
    return stated


def _interval_s(line: str) -> float:
    """The sampling interval that the line states, or 0."""
    interval = INTERVAL.fullmatch(line)
    if not interval:
        return 0
    return _number(interval["step"]) * (unit_of_time(interval["unit"]) or 0)


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def start_time_in(text: str) -> datetime | None:
    """Parse an unambiguous start: ISO 8601 with a time of day, Unix time, or a spreadsheet's serial date."""
    with suppress(ValueError):
        return numeric_start(float(text))
    with suppress(ValueError):
        return datetime.fromisoformat(re.sub(r" (?=[-+]\d)", "", text)) if ":" in text else None
    return None


class Structure(NamedTuple):
    separator: str
    names: Row  # "" where the table gives none
    units: Row
    titles: tuple[str, ...]
    first_line: int  # of the data, from 0
    sample: list[Row]  # the first rows of data
    stated: StatedInTitle = StatedInTitle()

    @property
    def labels(self) -> Row:
        """What each column is called in messages, in a layout and as a channel."""
        return unique_names(name or f"signal {j}" for j, name in enumerate(self.names))

    @property
    def marks(self) -> set[str]:
        """The decimal marks that the first rows prove. Between commas it is a point, unless a number has a comma."""
        numbers = [cell for row in self.sample for cell in row if is_number(cell)]
        is_plain_csv = self.separator == "," and not any("," in number for number in numbers)
        return decimal_marks(numbers) or ({"."} if is_plain_csv else set())


def structure_of(text: str, separator: str = "") -> Structure:
    """Find the structure from the first lines. Later lines with digits are added, since signals may start late."""
    lines = text[:HEAD_CHARACTERS].split("\n")[: LAST_HEADER_LINE + 1]
    head = lines[:-1] if len(lines) > LAST_HEADER_LINE or len(text) > HEAD_CHARACTERS else lines
    head_length = sum(map(len, head)) + len(head)  # with the line ends
    later_lines = [match[0] for match in islice(LINE_WITH_DIGITS.finditer(text, head_length), 2 * LAST_HEADER_LINE)]
    return _find_structure(head + later_lines, separator)


def _find_structure(lines: list[str], separator: str) -> Structure:
    separator = separator or _separator(lines)
    rows = [split_line(line, separator) for line in lines]
    filled_lines = [i for i, row in enumerate(rows) if any(row)]
    body = [rows[i] for i in filled_lines[len(filled_lines) // 2 :]]  # the second half is taken to be data
    width = max(map(len, body), default=0)
    value_columns = [j for j in range(width) if _holds_values([cell_of(row, j) for row in body])]
    if not value_columns:
        raise ValueError("expected rows of numbers, found none")

    def structure(names: Row, units: Row, title_count: int, first_line: int) -> Structure:
        stated = read_preamble(lines[:title_count])
        if _is_count(rows[first_line : first_line + 2], names):
            first_line += 1
        return Structure(separator, names, units, _titles(rows[:title_count]), first_line, rows[first_line:], stated)

    header_line = _find_header_line(rows, filled_lines, value_columns)
    if header_line is None or _is_title(lines[header_line], rows[header_line], len(value_columns)):
        # The columns have no names, and all lines above the data are titles.
        earliest = 0 if header_line is None else header_line + 1
        first_line = next((i for i in filled_lines if _is_data(rows[i], value_columns) and i >= earliest), 0)
        return structure([""] * width, [""] * width, first_line, first_line)

    first_line = header_line + 1
    if labeled := _labeled_rows(rows[:first_line], width=median_low(map(_filled_width, body))):
        labeled_width = len(next(iter(labeled.values())))
        names = labeled.get("name", [""] * labeled_width)
        units = labeled.get("unit", [""] * labeled_width)
        return structure(names, units, first_line, first_line)

    # The line above the data holds either the names, or the units below a line of names.
    above = [i for i in filled_lines if i < header_line]
    has_unit_line = (
        bool(above) and _is_heading(rows[above[-1]], value_columns) and _is_units(rows[header_line], rows[above[-1]])
    )
    names_line = above[-1] if has_unit_line else header_line
    names, units = names_and_units(rows[names_line], rows[header_line] if has_unit_line else [])
    return structure(names, units, names_line, first_line)


def names_and_units(headings: Sequence[str], unit_row: Row) -> tuple[Row, Row]:
    """Each column's name, and its unit: from the row of units if there is one, or else from its heading."""
    named = [name_and_unit(heading.lstrip("# ") or heading) for heading in headings]
    below = [bare(cell_of(unit_row, j)) for j in range(len(named))]
    units = [own if is_missing(unit) else unit for (_, own), unit in zip(named, below, strict=True)]
    return [name for name, _ in named], units


def _find_header_line(rows: list[Row], filled_lines: list[int], value_columns: list[int]) -> int | None:
    """The index of the heading right above the data.

    Either of the next two rows may be data: a bad cell in the first must be reported later, not hide the header.
    """
    for position, line in enumerate(filled_lines[:LAST_HEADER_LINE]):
        following = [rows[i] for i in filled_lines[position + 1 : position + 3]]
        if (
            _is_heading(rows[line], value_columns)
            and any(_is_data(row, value_columns) for row in following)
            and not _is_heading(following[0], value_columns)
        ):
            return line
    return None


def _is_title(line: str, row: Row, value_count: int) -> bool:
    """Whether the line right above the data states a fact or names the patient, where it seems to name the columns."""
    names_the_patient = PERSON.search(line) and not any(map(is_known, row))
    return bool(names_the_patient or (value_count == 1 and is_statement(line) and not is_time(row[0])))


def _is_data(row: Row, value_columns: list[int]) -> bool:
    cells = [cell_of(row, j) for j in value_columns]
    return all(is_missing(cell) or is_value(cell) for cell in cells) and any(cells)


def _is_heading(row: Row, value_columns: list[int]) -> bool:
    """Whether the row has words above at least half of the values. Numbered channels count if the time has a name."""
    cells = [cell for j in value_columns if (cell := cell_of(row, j))]
    if 2 * len(cells) < len(value_columns):
        return False
    has_only_words = not any(map(is_value, cells))
    has_named_time = len(cells) == len(value_columns) and is_time(name_and_unit(cells[0])[0])
    return (has_only_words or has_named_time) and not _is_data(row, value_columns)


def _labeled_rows(rows: list[Row], width: int) -> dict[str, Row]:
    """The "name" and "unit" rows of a header whose lines each begin with a label, such as "ChannelTitle=".

    The labels stand above the time column. If the data rows, of `width` cells, are narrower, there is no such column.
    """
    if not LABEL.fullmatch(rows[-1][0]):
        return {}
    full_rows = [row for row in rows if len(row) == len(rows[-1]) and LABEL.fullmatch(row[0])]
    above_time = [""] if width >= _filled_width(rows[-1]) else []
    patterns = {"name": r"(?!unit).*(title|name|label|channel)", "unit": "unit"}
    return {
        key: above_time + row[1:]
        for key, pattern in patterns.items()
        for row in full_rows
        if re.match(pattern, row[0], re.IGNORECASE)
    }


def _filled_width(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _is_count(rows: list[Row], names: Row) -> bool:
    """Whether the first of two rows is not data, but gives each channel's number of samples."""
    if len(rows) < 2 or not is_time(names[0]):
        return False
    first, second = rows
    only_first_lacks_time = len(first) > 1 and not first[0] and cell_of(second, 0)
    if not only_first_lacks_time:
        return False
    return any(first) and all(re.fullmatch(r"(\d{3,}( samples)?)?", cell) for cell in first)


def is_time(name: str) -> bool:
    return bool(TIME_NAME.fullmatch(_spaced(name)) or (len(name) > 1 and unit_in_name(name)))


def unit_in_name(name: str) -> float | None:
    """The seconds per unit that a name such as "msec" or "RelativeTimeMilliseconds" implies."""
    if MINUTES_NAME.fullmatch(name.lower()):
        return MINUTE_S
    before, _, last_word = _spaced(name).rpartition(" ")
    return unit_of_time(last_word) if not before or TIME_NAME.fullmatch(before) else None


def _spaced(name: str) -> str:
    return re.sub(r"[-_. ]+", " ", split_camel_case(name)).strip().lower()


def is_known(name: str) -> bool:
    return is_time(name) or named_kind(name) is not None


def _separator(lines: list[str]) -> str:
    """The first separator that nearly every data line has. A comma or a space must also occur in the header."""
    body = [line.strip(" ") for line in lines[len(lines) // 2 :] if line.strip()]
    text_lines = [line for line in lines[:LAST_HEADER_LINE] if re.search(r"[^\W\deE]", line) and not is_missing(line)]
    if all(map(DECIMAL_COMMA.fullmatch, body)) and any(re.search(r",0\d", line) for line in body):
        return NO_SEPARATOR  # "1,09" has a decimal comma, since no integer is written as 09
    for separator in SEPARATORS:
        is_common = sum(len(split_line(line, separator)) > 1 for line in body) >= BODY_SHARE * len(body)
        fits_header = separator not in ", " or not text_lines or any(separator in line for line in text_lines[-2:])
        if is_common and fits_header:
            return separator
    return NO_SEPARATOR


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time, even one of an unknown form."""
    return is_number(cell) or is_stamp(cell) or bool(re.search(r"\d:\d\d", cell) and not re.search(r"[^\W\d]{4}", cell))


def _holds_values(cells: Row) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def _is_units(row: Row, above: Row) -> bool:
    """Whether the row holds units: half of its cells look like units, or only the row above has known names."""
    cells = [cell for cell in row if cell]
    unit_count = sum(cell != bare(cell) or bool(UNIT.fullmatch(cell)) for cell in cells)
    if 2 * unit_count >= len(cells):
        return True
    return len(above) == len(row) > 1 and any(map(is_known, above)) and not any(map(is_known, row))


def bare(unit: str) -> str:
    """The unit without any brackets around it."""
    return unit[1:-1].strip() if re.fullmatch(r"[(\[].*[)\]]", unit) else unit


def _titles(rows: list[Row]) -> tuple[str, ...]:
    return tuple(title for row in rows if (title := " ".join(filter(None, row)).strip("# ")))
