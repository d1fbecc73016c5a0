"""A list's column of times, with the columns of the date, of AM and PM and of the zone that belong to it."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from physiotorch.records.lists.moments import LoggedTime, numbers_of
from physiotorch.records.lists.reading import Listed, seconds_per_unit
from physiotorch.records.tables.numbers import is_number, parse_numbers
from physiotorch.records.text import is_missing
from physiotorch.records.times import stamps
from physiotorch.records.times.dates import OTHER_DATE_NAME, date_order

DATE_NAME = re.compile(r"((alarm|event|onset|local)[ _]?)?(date|datum|fecha)([ _]of[ _](alarm|event))?( ?[(\[].*)?")
ZONE_NAME = re.compile(r"time[ _]?zone|tz|utc[ _]?offset")


def listed_times(listed: Listed, name: str) -> list[float | LoggedTime]:
    """Each cell of the column `name` as seconds, or as a `LoggedTime` if it takes the record to resolve it."""
    place = listed.columns[name]
    cells = listed.cells[place]
    unit = listed.units[name]
    headed_as_clock = "h:m" in unit.lower()
    unit_s = seconds_per_unit(name, unit) if unit and not headed_as_clock else None
    values = _values(cells, listed.marks)
    texts = [_plain(cell, value) for cell, value in zip(cells, values, strict=True)]

    date_places = _places_named(listed, DATE_NAME) or _unnamed_date_places(listed, place)
    dates = _filled(listed, date_places)
    halves = _filled(listed, _half_places(listed, place))
    zones = _filled(listed, _places_named(listed, ZONE_NAME))
    dated_place = date_places[0] if date_places else place
    order = date_order(listed.headings[dated_place], listed.cells[dated_place])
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
    """The cells as floats, with NaN where a cell is not a number or its decimal mark is in doubt."""
    with suppress(ValueError):
        return parse_numbers(cells.mask(cells.str.contains(":"), ""), marks).astype(float).tolist()
    if len(cells) == 1:
        return [math.nan]
    return [_values(cells.iloc[[i]], marks)[0] for i in range(len(cells))]


def _plain(cell: str, value: float) -> str:
    """Rewrite a number with a decimal point only. Its zeros stay, since 0930 and 23.30 may be times of day."""
    if not math.isfinite(value):
        return cell
    pointed = cell.replace(",", ".")
    if re.fullmatch(r"\d+(\.\d+)?", pointed) and math.isclose(float(pointed), value):
        return pointed
    return np.format_float_positional(value, trim="-")


def _filled(listed: Listed, places: list[int]) -> dict[Any, str]:
    """The text of these columns on each line, which may be "". The result is empty if they are all empty.

    Where the columns disagree, the text holds both values, so that a row that needs it fails and shows them.
    """
    texts = {}
    for line, cells in zip(listed.cells.index, listed.cells[places].to_numpy(), strict=True):
        texts[line] = " or ".join(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
    return texts if any(texts.values()) else {}


def _places_named(listed: Listed, name: re.Pattern[str]) -> list[int]:
    return [j for j, heading in enumerate(listed.headings) if name.fullmatch(heading.lower().strip("# "))]


def _other_columns(listed: Listed) -> Iterator[tuple[int, str, pd.Series]]:
    """The place, the heading and the filled cells of each column that was not asked for by name."""
    for j, heading in enumerate(listed.headings):
        if j not in listed.columns.values():
            yield j, heading.lower(), pd.Series([cell for cell in listed.cells[j] if not is_missing(cell)], dtype=str)


def _half_places(listed: Listed, time_place: int) -> list[int]:
    return [
        j
        for j, heading, cells in _other_columns(listed)
        if stamps.belongs_to_time(heading, follows_time=j == time_place + 1) and stamps.holds_halves(cells)
    ]


def _unnamed_date_places(listed: Listed, time_place: int) -> list[int]:
    """Columns of dates under some other heading than "date"."""
    places = []
    for j, heading, cells in _other_columns(listed):
        beside_time = abs(j - time_place) == 1 and not OTHER_DATE_NAME.search(heading)
        if (beside_time or heading == "day") and 2 * sum(map(stamps.is_date, cells)) >= max(len(cells), 1):
            places.append(j)
    return places
