"""Placing a logged time in its record. Exactly one of its possible meanings must fall within the record."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple

from physiotorch.records.clock import iso_times, times_at
from physiotorch.records.limits import DAY_S
from physiotorch.records.record import Source, start_time_of
from physiotorch.records.times import numeric
from physiotorch.records.times.stamps import Stamp, compact_time, day_fraction_s, possible_days, read_stamp
from physiotorch.records.times.zones import read_zone

Numbers = Literal["clock", "likely clock", "unknown"]  # what a column's form says of its numbers without a unit

ROUNDING_S = 0.01  # a time that is written as a record's end may lie this far past it
PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
PADDED = re.compile(r"0\d+")
FOUR_DIGITS = re.compile(r"\d{4}")
# The zones that a ward may be in, when its record only knows UTC.
ANY_ZONE = tuple(timezone(timedelta(hours=halves / 2)) for halves in range(-24, 29))
NEAR_DAYS = 366  # a number this close to the record's serial date is a date, not seconds
MILLISECOND_DECIMALS = 3  # seconds are seldom logged with more, and a spreadsheet's days need more
GIVE_SECONDS = "if it counts seconds, name the column time_s"


class Axis(NamedTuple):
    """A record's time axis, in seconds and by the clock."""

    start_time: datetime  # of second 0
    start_s: float
    end_s: float

    def holds(self, time_s: float) -> bool:
        return self.start_s <= time_s <= self.end_s + ROUNDING_S

    def seconds_at(self, moment: datetime) -> float:
        """The seconds from the start to `moment`. It goes through UTC, as Python subtracts local times by the clock."""
        if moment.tzinfo is not None:
            moment = moment.astimezone(UTC)
        return (moment - self.start_time).total_seconds()

    def day_at(self, time_s: float, zone: tzinfo | None) -> date:
        start = self.start_time.astimezone(zone) if zone else self.start_time
        return (start + timedelta(seconds=time_s)).date()

    def days(self, zone: tzinfo | None) -> list[date]:
        """The days that the record touches, and one more at each end for 24:00 and for daylight saving time."""
        first = self.day_at(self.start_s, zone)
        count = (self.day_at(self.end_s, zone) - first).days + 1
        return [first + timedelta(k) for k in range(-1, count + 1)]

    def __str__(self) -> str:
        return " to ".join(iso_times(times_at(self.start_time, [self.start_s, self.end_s])))


class LoggedTime(NamedTuple):
    """The cells of a row that tell its time. None stands for a column that the log does not have."""

    text: str
    day: str | None = None
    half: str | None = None
    zone: str = ""
    order: str = ""  # of day and month, if the log shows it
    numbers: Numbers = "unknown"
    fault: str = ""  # why the row cannot be read at all

    @property
    def written(self) -> str:
        return " ".join(filter(None, [self.day, self.text, self.half]))

    def seconds_in(self, source: Source) -> float:
        """The time in the record's seconds. Raises a ValueError with the cause and the remedy if it is in doubt."""
        if self.fault:
            raise ValueError(self.fault)
        start_time = start_time_of(source)
        axis = Axis(start_time, source.start_s, source.end_s) if start_time else None
        try:
            return self._from_number(axis) if PLAIN_NUMBER.fullmatch(self.text) else self._from_stamp(axis)
        except OverflowError:
            raise ValueError(f"{self.written!r:.60} lies outside the calendar") from None

    def readings_in(self, source: Source) -> list[float]:
        """All the seconds that the time may mean, sorted. They may lie outside the record, as a stretch's limit may."""
        start_time = start_time_of(source)
        if self.fault or start_time is None:
            return [self.seconds_in(source)]
        if PLAIN_NUMBER.fullmatch(self.text):
            unit_s = numeric.unix_unit_s(float(self.text)) if start_time.tzinfo else None
            return [float(self.text) * unit_s - start_time.timestamp() if unit_s else self.seconds_in(source)]
        stamp = read_stamp(self.text, self.half)
        if stamp.may_be_elapsed and self.day is None:
            return [self.seconds_in(source)]
        axis = Axis(start_time, source.start_s, source.end_s)
        return sorted(set(self._moments_s(stamp, self._zone(stamp.zone, axis), axis)))

    def _from_stamp(self, axis: Axis | None) -> float:
        stamp = read_stamp(self.text, self.half)
        if axis is None:
            if stamp.may_be_elapsed and self.day is None:
                return stamp.seconds
            raise self._no_start_time()
        if stamp.may_be_elapsed and self.day is None:  # pandas holds a time of day as a duration too
            return self._elapsed_or_clock(stamp.seconds, [stamp] if stamp.seconds < DAY_S else [], axis)
        return self._by_clock([stamp], axis)

    def _from_number(self, axis: Axis | None) -> float:
        value = float(self.text)
        is_fraction = 0 < value < 1  # no alarm can be judged in a record's first second
        is_clock = is_fraction or self.numbers == "clock"
        if axis is None:
            if is_clock or self.numbers == "likely clock":
                raise self._no_start_time()
            return value
        if not axis.holds(value) and (unit_s := numeric.unix_unit_s(value)):
            return self._from_unix_time(value * unit_s, axis)
        if self._is_spreadsheet_date(axis):
            moment = numeric.from_spreadsheet(value)
            seconds = (moment - datetime.combine(moment, time())).total_seconds()
            return self._by_clock([Stamp(seconds, moment.date().isoformat())], axis)

        stamps = []
        if compact := compact_time(self.text):
            stamps.append(read_stamp(compact, self.half))
        elif is_fraction:
            stamps.append(Stamp(day_fraction_s(self.text)))
        elif is_clock:
            raise ValueError(f"{self.text:.40} is no time of day, as the log's other times are; write hh:mm:ss")
        return self._by_clock(stamps, axis) if is_clock else self._elapsed_or_clock(value, stamps, axis)

    def _from_unix_time(self, unix_s: float, axis: Axis) -> float:
        if axis.start_time.tzinfo is None:
            raise ValueError(f"{self.text:.40} is Unix time, and the record has no time zone; write its local time")
        return self._only([round(unix_s - axis.start_time.timestamp(), 3)], axis)

    def _is_spreadsheet_date(self, axis: Axis) -> bool:
        start_days = (axis.start_time.replace(tzinfo=None) - numeric.SPREADSHEET_EPOCH) / timedelta(days=1)
        days_after = float(self.text) - start_days
        precise = len(self.text.partition(".")[2]) > MILLISECOND_DECIMALS
        return axis.holds(DAY_S * days_after) or (precise and abs(days_after) < NEAR_DAYS)

    def _elapsed_or_clock(self, elapsed_s: float, stamps: Sequence[Stamp], axis: Axis) -> float:
        """Read the text as elapsed seconds, unless it is also a time of day within the record."""
        if not stamps:
            return elapsed_s
        zones = ANY_ZONE if self._lacks_zone(axis) else [self._zone(None, axis)]
        if not axis.holds(elapsed_s) or not any(self._fits_date(elapsed_s, zone, axis) for zone in zones):
            return self._by_clock(stamps, axis)
        moments_s = [time_s for zone in zones for stamp in stamps for time_s in self._moments_s(stamp, zone, axis)]
        if any(axis.holds(time_s) and time_s != elapsed_s for time_s in moments_s):
            of_day = (datetime.min + timedelta(seconds=stamps[0].seconds)).time()
            raise ValueError(
                f"{self.text!r:.40} could be second {elapsed_s:g} of the record or the time of day {of_day}; "
                f"write {of_day}, or {GIVE_SECONDS}"
            )
        return self._by_clock(stamps, axis) if self.numbers == "likely clock" else elapsed_s

    def _fits_date(self, elapsed_s: float, zone: tzinfo | None, axis: Axis) -> bool:
        """Beside seconds, a date may be that of the alarm or that of the record's start."""
        if not self.day:
            return True
        days = possible_days(self.day, self.order)
        return axis.day_at(elapsed_s, zone) in days or axis.day_at(0, zone) in days

    def _by_clock(self, stamps: Sequence[Stamp], axis: Axis) -> float:
        moments_s = []
        for stamp in stamps:
            moments_s += self._moments_s(stamp, self._zone(stamp.zone, axis), axis)
        return self._only(moments_s, axis)

    def _lacks_zone(self, axis: Axis) -> bool:
        """Whether the ward's zone is unknown: the record is in Unix time or UTC, and the row names no zone."""
        zone = axis.start_time.tzinfo
        return not self.zone and zone is not None and zone.utcoffset(None) == timedelta(0)

    def _zone(self, stated: tzinfo | None, axis: Axis) -> tzinfo | None:
        if axis.start_time.tzinfo is None:
            if stated:
                raise ValueError(f"{self.text!r:.40} has a time zone, and the record has none to compare it with")
            return None
        if stated is None and self._lacks_zone(axis):
            raise ValueError(
                f"{self.written!r:.60} has no time zone, and the record is in Unix time or UTC; write the time as "
                "23:30:00+01:00 or 22:30:00Z, or add a column timezone with a name such as Europe/Berlin or UTC"
            )
        return stated or (read_zone(self.zone) if self.zone else axis.start_time.tzinfo)

    def _moments_s(self, stamp: Stamp, zone: tzinfo | None, axis: Axis) -> list[float]:
        """The stamp in seconds for each day that it may mean, and for both passes of a repeated hour."""
        if written := stamp.date or self.day:
            days = possible_days(written, self.order)
        elif self.day is None:
            days = axis.days(zone)
        else:
            raise ValueError(f"the date of {self.text!r:.40} is missing; fill it in, as other rows do")
        moments = [datetime.combine(day, time(), zone) + timedelta(seconds=stamp.seconds) for day in days]
        return [axis.seconds_at(moment.replace(fold=fold)) for moment in moments for fold in (0, 1)]

    def _only(self, moments_s: Sequence[float], axis: Axis) -> float:
        inside_s = {time_s for time_s in moments_s if axis.holds(time_s)}
        if len(inside_s) > 1:
            raise ValueError(
                f"{self.written!r:.60} could be {len(inside_s)} moments of the record; write 2024-01-31 10:31:00, "
                "and the offset from UTC where summer time begins or ends"
            )
        if not inside_s:
            remedy = f"; {GIVE_SECONDS}" if PLAIN_NUMBER.fullmatch(self.text) else ""
            raise ValueError(f"the time must lie in the record, {axis}, got {self.written!r:.60}{remedy}")
        return inside_s.pop()

    def _no_start_time(self) -> ValueError:
        return ValueError(
            f"the record has no start time, so give seconds in a column time_s in place of {self.written!r:.60}"
        )


def numbers_of(texts: Sequence[str], beside_dates: bool) -> Numbers:
    """A leading zero, as in 0930, marks a clock. So do four digits beside a date, though seconds may look the same."""
    numbers = [text for text in texts if PLAIN_NUMBER.fullmatch(text)]
    padded = [text for text in numbers if PADDED.fullmatch(text)]
    if padded and all(map(compact_time, padded)):
        return "clock"
    if beside_dates and all(map(compact_time, numbers)) and any(map(FOUR_DIGITS.match, numbers)):
        return "likely clock"
    return "unknown"
