"""The times in a list, and their places in a record. Exactly one meaning of a time must fall within its record."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple

import pandas as pd

from physiotorch.records.clock import iso_times, times_at
from physiotorch.records.limits import DAY_S, MINUTE_S
from physiotorch.records.lists.reading import ListCells, seconds_per_unit
from physiotorch.records.record import Source, start_time_of
from physiotorch.records.tables.cells import is_number, parse_number
from physiotorch.records.text import is_missing
from physiotorch.records.times import numeric
from physiotorch.records.times.stamps import (
    HALF_OF_DAY,
    OTHER_DATE_NAME,
    STAMP,
    Stamp,
    holds_halves,
    read_dates,
    read_stamp,
)
from physiotorch.records.times.zones import fixed_zone, read_zone

Numbers = Literal["clock", "likely clock", "unknown"]  # what a column's form says of its numbers without a unit

DATE_NAME = re.compile(r"((alarm|event|onset|local)[ _]?)?(date|datum|fecha)([ _]of[ _](alarm|event))?( ?[(\[].*)?")
ZONE_NAME = re.compile(r"time[ _]?zone|tz|utc[ _]?offset")
# 930, 2330 or 233000; 5, for 00:05; and 23.30, as much of Europe writes it. A column of floats adds the ".0".
COMPACT_TIMES = (
    re.compile(r"(?P<hours>[01]?\d|2[0-3])(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)?(?:\.0)?"),
    re.compile(r"(?P<minutes>[0-5]?\d)(?:\.0)?"),
    re.compile(r"(?P<hours>[01]?\d|2[0-3])\.(?P<minutes>[0-5]\d)"),
)
ROUNDING_S = 0.01  # a time that is written as a record's end may lie this far past it
# The zones that a ward may be in, when its record only knows UTC.
ANY_ZONE = tuple(timezone(timedelta(hours=halves / 2)) for halves in range(-24, 29))
NEAR_DAYS = 366  # a number this close to the record's serial date is a date, not seconds
MILLISECOND_DECIMALS = 3  # seconds are seldom logged with more, and a spreadsheet's days need more
SECOND_DECIMALS = 5  # a fraction of a day needs this many decimals to resolve seconds
GIVE_SECONDS = "if it counts seconds, name the column time_s"


class Axis(NamedTuple):
    """A record's time axis, in seconds and by the clock."""

    start_time: datetime  # of second 0
    start_s: float
    end_s: float

    def holds(self, time_s: float) -> bool:
        return self.start_s <= time_s <= self.end_s + ROUNDING_S

    def day_at(self, time_s: float, zone: tzinfo | None) -> int:
        start = self.start_time.astimezone(zone) if zone else self.start_time
        return (start + timedelta(seconds=time_s)).toordinal()

    def seconds_at(self, since_midnight_s: float, days: Sequence[int] | None, zone: tzinfo | None) -> set[float]:
        """A time of day on each of `days`, or else around the record, and in both passes of a repeated hour."""
        if days is None:
            days = range(self.day_at(self.start_s, zone) - 1, self.day_at(self.end_s, zone) + 2)
        moments = [datetime.fromordinal(day).replace(tzinfo=zone) + timedelta(seconds=since_midnight_s) for day in days]
        if zone:  # Python subtracts local times by the clock, so they go through UTC
            moments = [moment.replace(fold=fold).astimezone(UTC) for moment in moments for fold in (0, 1)]
        return {(moment - self.start_time).total_seconds() for moment in moments}


class LoggedTime(NamedTuple):
    """A time that takes its record to resolve. It is a number, a time of day, or either.

    Its fields are plain values, since an output folder keeps them as JSON.
    """

    text: str
    written: str  # with the cells of its date and of AM or PM
    number: float | None = None  # which may count seconds
    stamp: Stamp | None = None
    days: Sequence[int] | None = None  # the ordinals of those that its date may mean; None if the list has no dates
    zone: str = ""  # from a column of zones
    numbers: Numbers = "unknown"
    fault: str = ""  # why it is no time by the clock

    def seconds_in(self, source: Source) -> float:
        """The time in the record's seconds. Raises a ValueError with the cause and the remedy if it is in doubt."""
        if self.fault and self.number is None:
            raise ValueError(self.fault)
        if start_time := start_time_of(source):
            try:
                return self._placed(Axis(start_time, source.start_s, source.end_s))
            except OverflowError:
                raise ValueError(f"{self.written!r:.60} lies outside the calendar") from None
        if self.number is None or self.numbers != "unknown":
            raise ValueError(
                f"the record has no start time, so give seconds in a column time_s in place of {self.written!r:.60}"
            )
        return self.number

    def readings_in(self, source: Source) -> list[float]:
        """All the seconds that the time may mean, sorted. They may lie outside the record, as a stretch's limit may."""
        start_time = start_time_of(source)
        if start_time and self.number is None:
            return sorted(self._by_clock(Axis(start_time, source.start_s, source.end_s)))
        if start_time and start_time.tzinfo and self.number and (unit_s := numeric.unix_unit_s(self.number)):
            return [self.number * unit_s - start_time.timestamp()]
        return [self.seconds_in(source)]

    def _placed(self, axis: Axis) -> float:
        number = self.number
        if number is None:
            return self._only(self._by_clock(axis), axis)
        if not axis.holds(number) and (unit_s := numeric.unix_unit_s(number)):
            if axis.start_time.tzinfo is None:
                raise ValueError(f"{self.text:.40} is Unix time, and the record has no time zone; write its local time")
            return self._only({round(number * unit_s - axis.start_time.timestamp(), 3)}, axis)
        days_after = number - (axis.start_time.replace(tzinfo=None) - numeric.SPREADSHEET_EPOCH) / timedelta(days=1)
        if axis.holds(DAY_S * days_after) or (
            _decimals(self.text) > MILLISECOND_DECIMALS and abs(days_after) < NEAR_DAYS
        ):
            moment = numeric.from_spreadsheet(number)
            stamp = read_stamp(moment.time().isoformat())
            return self._replace(number=None, stamp=stamp, days=[moment.toordinal()], fault="")._placed(axis)
        if self.numbers != "clock" and (self.stamp is None or self._counts_seconds(number, self.stamp, axis)):
            return number
        return self._only(self._by_clock(axis), axis)

    def _counts_seconds(self, number: float, stamp: Stamp, axis: Axis) -> bool:
        """Whether a number that may be a time of day is seconds. It is refused if both lie within the record."""
        if not axis.holds(number):
            return False
        zones = ANY_ZONE if self._lacks_zone(axis) else [self._zone(stamp, axis)]
        # Beside seconds, a date may be that of the alarm or that of the record's start.
        if self.days and not any(axis.day_at(time_s, zone) in self.days for time_s in (0, number) for zone in zones):
            return False
        moments_s = {time_s for zone in zones for time_s in axis.seconds_at(stamp.seconds, self.days or None, zone)}
        if any(map(axis.holds, moments_s - {number})):
            of_day = (datetime.min + timedelta(seconds=stamp.seconds)).time()
            raise ValueError(
                f"{self.text!r:.40} could be second {number:g} of the record or the time of day {of_day}; "
                f"write {of_day}, or {GIVE_SECONDS}"
            )
        return self.numbers == "unknown"

    def _by_clock(self, axis: Axis) -> set[float]:
        if self.fault or self.stamp is None:
            raise ValueError(self.fault)
        return axis.seconds_at(self.stamp.seconds, self.days, self._zone(self.stamp, axis))

    def _lacks_zone(self, axis: Axis) -> bool:
        """Whether the ward's zone is unknown: the record is in Unix time or UTC, and the row names no zone."""
        zone = axis.start_time.tzinfo
        return not self.zone and zone is not None and zone.utcoffset(None) == timedelta(0)

    def _zone(self, stamp: Stamp, axis: Axis) -> tzinfo | None:
        if axis.start_time.tzinfo is None:
            if stamp.zone:
                raise ValueError(f"{self.text!r:.40} has a time zone, and the record has none to compare it with")
            return None
        if not stamp.zone and self._lacks_zone(axis):
            raise ValueError(
                f"{self.written!r:.60} has no time zone, and the record is in Unix time or UTC; write the time as "
                "23:30:00+01:00 or 22:30:00Z, or add a column timezone with a name such as Europe/Berlin or UTC"
            )
        return fixed_zone(stamp.zone) or (read_zone(self.zone) if self.zone else axis.start_time.tzinfo)

    def _only(self, moments_s: set[float], axis: Axis) -> float:
        inside_s = list(filter(axis.holds, moments_s))
        if len(inside_s) > 1:
            raise ValueError(
                f"{self.written!r:.60} could be {len(inside_s)} moments of the record; write 2024-01-31 10:31:00, "
                "and the offset from UTC where summer time begins or ends"
            )
        if not inside_s:
            limits = " to ".join(iso_times(times_at(axis.start_time, [axis.start_s, axis.end_s])))
            remedy = f"; {GIVE_SECONDS}" if is_number(self.text) else ""
            raise ValueError(f"the time must lie in the record, {limits}, got {self.written!r:.60}{remedy}")
        return inside_s[0]


def listed_times(listed: ListCells, name: str) -> list[float | LoggedTime]:
    """Each cell of the column `name` as seconds, or as a `LoggedTime` if it takes the record to resolve it."""
    place = listed.columns[name]
    cells = listed.cells[place]
    headed_as_clock = "h:m" in listed.units[name].lower()
    unit_s = seconds_per_unit(name, listed.units[name]) if listed.units[name] and not headed_as_clock else None

    date_places, half_places, zone_places = _places_beside(listed, place)
    dates, halves, zones = (_filled(listed, places) for places in (date_places, half_places, zone_places))
    heading = listed.headings[(date_places or [place])[0]]
    days = read_dates(map(_date_in, [*cells, *dates.values()]), heading)
    days_of = {text: [day.toordinal() for day in row.dropna()] for text, row in days.iterrows()}
    numbers = "clock" if headed_as_clock or halves else _judge_numbers(cells, beside_dates=bool(dates))

    times: list[float | LoggedTime] = []
    for line, text in zip(cells.index, cells, strict=True):
        written = " ".join(filter(None, [dates.get(line), text, halves.get(line)]))
        logged = LoggedTime(text, written, zone=zones.get(line, ""), numbers=numbers)
        try:
            if line in listed.overfull:
                raise ValueError(listed.overfull_fault(line))
            if is_number(text):
                number = _read_number(text, listed.marks)
                if unit_s:
                    times.append(number * unit_s)
                    continue
                # No alarm can be judged in a record's first second.
                logged = logged._replace(number=number, numbers="clock" if 0 < number < 1 else numbers)
            logged = logged._replace(stamp=(stamp := _time_of_day(logged, halves.get(line))))
            if stamp.date or dates:
                logged = logged._replace(days=days_of[stamp.date or _date_in(dates[line])])
                _require_days(logged, stamp.date or dates[line])
            elif "days" in stamp.fields:  # pandas holds both elapsed time and a time of day as "0 days 00:05:00"
                logged = logged._replace(number=stamp.seconds, stamp=stamp if stamp.seconds < DAY_S else None)
        except ValueError as error:
            logged = logged._replace(fault=str(error))
        times.append(logged)
    return times


def _places_beside(listed: ListCells, time_place: int) -> tuple[list[int], list[int], list[int]]:
    """The columns of the time's date, of its AM or PM, and of its zone."""
    named_dates, other_dates, halves, zones = [], [], [], []
    for j in sorted(set(listed.cells) - set(listed.columns.values())):
        heading = listed.headings[j].lower().strip("# ")
        cells = listed.cells[j][[not is_missing(cell) for cell in listed.cells[j]]]
        may_be_date = heading == "day" or (abs(j - time_place) == 1 and not OTHER_DATE_NAME.search(heading))
        if DATE_NAME.fullmatch(heading):
            named_dates.append(j)
        elif ZONE_NAME.fullmatch(heading):
            zones.append(j)
        elif holds_halves(heading, cells, follows_time=j == time_place + 1):
            halves.append(j)
        elif may_be_date and 2 * sum(map(_is_date, cells)) >= max(len(cells), 1):
            other_dates.append(j)
    return named_dates or other_dates, halves, zones


def _filled(listed: ListCells, places: list[int]) -> dict[int, str]:
    """The text of these columns on each line, which may be "". The result is empty if they are all empty.

    Where the columns disagree, the text holds both values, so that a row that needs it fails and shows them.
    """
    texts = {}
    for line, cells in zip(listed.cells.index, listed.cells[places].to_numpy(), strict=True):
        texts[line] = " or ".join(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
    return texts if any(texts.values()) else {}


def _is_date(text: str) -> bool:
    """Whether it is a date with no time of day but midnight, which is how pandas prints one."""
    with suppress(ValueError):
        stamp = read_stamp(text)
        return bool(stamp.date) and not stamp.seconds
    return False


def _date_in(text: str) -> str:
    """The date in a cell, or "". A number may be a date too, as 20240131 or as a spreadsheet's 45322."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", text):
        return "-".join(compact.groups()[:3])
    if re.fullmatch(r"\d{5,6}(\.\d+)?", text):
        return numeric.from_spreadsheet(float(text)).date().isoformat()
    found = STAMP.fullmatch(text)
    return (found and (found["date"] or found["late_date"])) or ""


def _require_days(logged: LoggedTime, written: str) -> None:
    if not written:
        raise ValueError(f"the date of {logged.text!r:.40} is missing; fill it in, as other rows do")
    if not logged.days:
        raise ValueError(f"expected a date such as 2024-01-31, got {written!r:.40}")


def _judge_numbers(cells: pd.Series, beside_dates: bool) -> Numbers:
    """A leading zero, as in 0930, marks a clock. So do four digits beside a date, though seconds may look the same."""
    numbers = list(filter(is_number, cells))
    padded = [text for text in numbers if re.fullmatch(r"0\d+", text)]
    if padded and all(map(_compact_time, padded)):
        return "clock"
    if beside_dates and all(map(_compact_time, numbers)) and any(re.match(r"\d{4}", text) for text in numbers):
        return "likely clock"
    return "unknown"


def _read_number(text: str, marks: set[str]) -> float:
    with suppress(ValueError):
        if math.isfinite(number := parse_number(text, marks)):
            return number
    raise ValueError(f"cannot read the number {text!r:.40}; use 1234.5 throughout")


def _time_of_day(logged: LoggedTime, half: str | None) -> Stamp:
    """`half` is the row's cell in a column of AM and PM, if there is one."""
    text = logged.text
    if logged.number is not None:
        if not (text := _compact_time(text)) and 0 < logged.number < 1:
            return Stamp(_day_fraction_s(logged.number, _decimals(logged.text)))
        if not text:
            raise ValueError(f"{logged.text:.40} is no time of day, as the log's other times are; write hh:mm:ss")
    found = STAMP.fullmatch(text)
    if not found or not found["hours"]:
        raise ValueError(f"expected seconds, or a date and time, got {text!r:.40}")
    stamp = read_stamp(f"{text} {half}" if re.fullmatch(HALF_OF_DAY, half or "") else text, half is not None)
    if found["fraction"] and not found["seconds"]:
        raise ValueError(f"{text!r:.40} has minutes and seconds but no hour; write hh:mm:ss")
    if stamp.seconds > DAY_S and not found["days"]:
        raise ValueError(f"{text!r:.40} is no time of day; write hh:mm:ss, or give seconds in a column time_s")
    if stamp.zone and not fixed_zone(stamp.zone):
        raise ValueError(f"cannot tell which time zone {stamp.zone} is; write an offset such as +01:00")
    return stamp


def _compact_time(number: str) -> str:
    """The time of day that a number may stand for, such as "23:30:00" for 2330, or ""."""
    for form in COMPACT_TIMES:
        if found := form.fullmatch(number.replace(",", ".")):
            fields = found.groupdict("0")
            return ":".join(fields.get(name, "0").zfill(2) for name in ("hours", "minutes", "seconds"))
    return ""


def _decimals(number: str) -> int:
    return len(re.split("[.,]", number)[-1]) if re.search("[.,]", number) else 0


def _day_fraction_s(fraction: float, decimals: int) -> float:
    """The seconds since midnight of a spreadsheet's time of day, such as 0.979167."""
    seconds = DAY_S * fraction
    if decimals < SECOND_DECIMALS and round(seconds, 3) % MINUTE_S:
        raise ValueError(f"{fraction} has too few digits for a spreadsheet's time of day; write hh:mm:ss")
    rounding_s = DAY_S * 10.0**-decimals / 2
    return round(seconds) if abs(seconds - round(seconds)) <= rounding_s else round(seconds, 3)
