"""Reading an alarm log: its rows, and the record that each is meant for."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from physiotorch.alarms.judge import Alarm, Judge
from physiotorch.alarms.log_times import LoggedTime, numbers_of
from physiotorch.records import RecordError, Source
from physiotorch.records.reading import SUFFIX
from physiotorch.records.tables import clock
from physiotorch.records.tables.lists import Listed, load_list, seconds_per_unit
from physiotorch.records.tables.numbers import is_missing, is_number, parse_numbers

DATE_NAME = re.compile(r"((alarm|event|onset|local)[ _]?)?(date|datum|fecha)([ _]of[ _](alarm|event))?( ?[(\[].*)?")
# A date beside the time is the alarm's, unless its heading says that it is another's.
OTHER_DATE_NAME = re.compile(r"birth|dob|admi|discharg|export|print|review|record|start|(?<![a-z])end")
ZONE_NAME = re.compile(r"time[ _]?zone|tz|utc[ _]?offset")

Row = dict[str, Any]


class Request(NamedTuple):
    """An alarm as the user gave it. What is None comes from the record."""

    type: str | None
    time: float | LoggedTime | None  # seconds, or what only the record can turn into seconds

    def read(self, judge: Judge, source: Source) -> Alarm | Row:
        """Its signals, or the row that says why there are none."""
        try:
            time_s = self.time.seconds_in(source) if isinstance(self.time, LoggedTime) else self.time
            return judge.read(source, self.type, time_s)
        except (OSError, ValueError) as error:
            return self.failed(error)

    def failed(self, cause: object) -> Row:
        time_s = float(self.time) if isinstance(self.time, Real) else None
        row = {"alarm_type": self.type, "alarm_time_s": time_s, "reason": str(cause), "status": "failed"}
        if isinstance(self.time, LoggedTime) and ":" in self.time.text:
            row["time"] = self.time.written
        return row


class Entry(NamedTuple):
    record: str  # as the log names it
    request: Request


def read_log(log: pd.DataFrame | str | Path) -> list[Entry]:
    """Only a fault of the whole log raises. That of a row is raised when its alarm is read."""
    if isinstance(log, pd.DataFrame):
        return _entries(_as_listed(log))
    path = Path(log).expanduser()
    listed = load_list(path, ["record", "type"], ["time_s"])
    try:
        return _entries(listed)
    except ValueError as error:
        raise RecordError(f"{path}: {error}") from None


def _as_listed(log: pd.DataFrame) -> Listed:
    """As text, so that a data frame is read just as its file would be."""
    headings = [str(name) for name in log.columns]
    accepted = {"record": ["record"], "type": ["type", "alarm_type"], "time_s": ["time_s", "alarm_time_s", "time"]}
    columns = {}
    for name, spellings in accepted.items():
        if not (present := [spelling for spelling in spellings if spelling in headings]):
            raise ValueError(f"log must have the columns record, type, and time_s or time, got none named {name}")
        columns[name] = headings.index(present[0])
    texts = {j: [str(cell).strip() for cell in log.iloc[:, j]] for j in range(len(headings))}
    cells = pd.DataFrame(texts, dtype=str).mask(log.isna().to_numpy(), "")
    unit = "" if headings[columns["time_s"]] == "time" else "s"
    return Listed(headings, cells, columns, {"time_s": unit}, {"."}, [])


def _entries(listed: Listed) -> list[Entry]:
    names = listed.cells[listed.columns["record"]]
    types = listed.cells[listed.columns["type"]]
    rows = zip(names, types, _times(listed), strict=True)
    return [Entry(name, Request(alarm_type, time)) for name, alarm_type, time in rows]


def _times(listed: Listed) -> list[float | LoggedTime]:
    place = listed.columns["time_s"]
    cells = listed.cells[place]
    unit = listed.units["time_s"]
    headed_as_clock = "h:m" in unit.lower()
    unit_s = seconds_per_unit("time_s", unit) if unit and not headed_as_clock else None
    values = _values(cells, listed.marks)
    texts = [_plain(cell, value) for cell, value in zip(cells, values, strict=True)]

    date_places = _places_named(listed, DATE_NAME) or _unnamed_date_places(listed)
    dates = _filled(listed, date_places)
    halves = _filled(listed, _half_places(listed))
    zones = _filled(listed, _places_named(listed, ZONE_NAME))
    dated_place = date_places[0] if date_places else place
    order = clock.date_order(listed.headings[dated_place], listed.cells[dated_place])
    numbers = "clock" if headed_as_clock or halves else numbers_of(texts, beside_dates=bool(dates))

    times: list[float | LoggedTime] = []
    for line, text, value in zip(cells.index, texts, values, strict=True):
        if line in listed.overfull:
            times.append(LoggedTime(text, fault=listed.overfull_fault(line)))
        elif is_number(text) and not math.isfinite(value):
            times.append(LoggedTime(text, fault=f"cannot read the number {text!r:.40}; use 1234.5 throughout"))
        elif unit_s and math.isfinite(value):
            times.append(value * unit_s)
        else:
            times.append(LoggedTime(text, dates.get(line), halves.get(line), zones.get(line, ""), order, numbers))
    return times


def _values(cells: pd.Series, marks: set[str]) -> list[float]:
    """NaN where a cell is no number, or its decimal mark is in doubt."""
    with suppress(ValueError):
        return parse_numbers(cells.mask(cells.str.contains(":"), ""), marks).astype(float).tolist()
    if len(cells) == 1:
        return [math.nan]
    return [_values(cells.iloc[[i]], marks)[0] for i in range(len(cells))]


def _plain(cell: str, value: float) -> str:
    """A number with a decimal point and no other mark. Its zeros stay, since 0930 and 23.30 look like a clock's."""
    if not math.isfinite(value):
        return cell
    pointed = cell.replace(",", ".")
    if re.fullmatch(r"\d+(\.\d+)?", pointed) and math.isclose(float(pointed), value):
        return pointed
    return np.format_float_positional(value, trim="-")


def _filled(listed: Listed, places: list[int]) -> dict[Any, str]:
    """What these columns say on each line, which may be "". Nothing if they are all empty.

    Where they disagree the text holds both, so that a row which needs it fails and shows them.
    """
    said = {}
    for line, cells in zip(listed.cells.index, listed.cells[places].to_numpy(), strict=True):
        said[line] = " or ".join(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
    return said if any(said.values()) else {}


def _places_named(listed: Listed, name: re.Pattern[str]) -> list[int]:
    return [j for j, heading in enumerate(listed.headings) if name.fullmatch(heading.lower().strip("# "))]


def _other_columns(listed: Listed) -> Iterator[tuple[int, str, pd.Series]]:
    """The place, the heading and the filled cells of each column but the record, the type and the time."""
    for j, heading in enumerate(listed.headings):
        if j not in listed.columns.values():
            yield j, heading.lower(), pd.Series([cell for cell in listed.cells[j] if not is_missing(cell)], dtype=str)


def _half_places(listed: Listed) -> list[int]:
    after_time = listed.columns["time_s"] + 1
    return [
        j
        for j, heading, cells in _other_columns(listed)
        if clock.belongs_to_time(heading, follows_time=j == after_time) and clock.holds_halves(cells)
    ]


def _unnamed_date_places(listed: Listed) -> list[int]:
    """Columns of dates under some other heading than "date"."""
    places = []
    for j, heading, cells in _other_columns(listed):
        beside_time = abs(j - listed.columns["time_s"]) == 1 and not OTHER_DATE_NAME.search(heading)
        if (beside_time or heading == "day") and 2 * sum(map(clock.is_date, cells)) >= max(len(cells), 1):
            places.append(j)
    return places


def match_records(
    entries: Sequence[Entry], records: Sequence[tuple[str, Source | Path]]
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """The entries of each named record, by their places; and for every other entry, why it has no record.

    A log may leave out a record's folders or add its own, and may add the suffix, so long as one record is meant.
    """
    whole = defaultdict(list)
    endings = defaultdict(list)
    for number, (name, where) in enumerate(records):
        whole[_endings(name)[0]].append(number)
        path = str(where.absolute()) if isinstance(where, Path) else name
        for ending in {*_endings(name), *_endings(path)}:
            endings[ending].append(number)
    logged = {entry.record: _endings(entry.record) for entry in entries}
    namesakes = Counter(ending for forms in set(map(tuple, logged.values())) for ending in forms[1:])
    by_record = defaultdict(list)
    unknown = {}
    for i, entry in enumerate(entries):
        first, *shorter = logged[entry.record]
        # Where the log's own folders tell two beds apart, they cannot be dropped.
        shortened = (endings[ending] for ending in shorter if whole[ending] and namesakes[ending] == 1)
        meant = whole[first] or endings[first] or next(shortened, [])
        if len(meant) == 1:
            by_record[meant[0]].append(i)
        else:
            several = f"could be {' or '.join(records[number][0] for number in meant[:2])}"
            unknown[i] = f"the record {entry.record!r} {several if meant else 'is not among the inputs'}"
    return dict(by_record), unknown


def _endings(name: str) -> list[str]:
    """Longest first: "ward/bed", "bed"."""
    parts = PurePosixPath(SUFFIX.sub("", name.strip()).replace("\\", "/").casefold()).parts
    return ["/".join(parts[i:]) for i in range(len(parts))] or [""]
