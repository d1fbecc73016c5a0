"""The one reader of times, for a table's time column and for alarm logs. What could be read in two ways is refused."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from physiotorch.records.limits import DAY_S, LONGEST_DAYS, MINUTE_S

Content = Literal["waveforms", "trends", "unknown"]
HOUR_S = 3600
SECONDS_PER_UNIT = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(econds?)?": 1e-3,
    r"[u\u00b5\u03bc]s|micros(econds?)?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"min|mins|minutes?": 60.0,
    r"h|hours?": 3600.0,
}
UNIX_TIME_S = (3e8, 1e10)
SPREADSHEET_DAYS, SPREADSHEET_EPOCH = (30_000, 60_000), datetime(1899, 12, 30)
FASTEST_STEP_S, SLOWEST_STEP_S = 1e-5, 0.1  # of a waveform
STEP_MS = (1.5, 50.0)  # steps of 1 may as well count samples
LONGEST_TREND_STEP_S = 900.0
DAY_FIRST = "dd/mm"
MONTH_FIRST = "mm/dd"
UNIX_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)  # Unix time is written in seconds down to nanoseconds
# 930, 2330 or 233000; and 23.30, as much of Europe writes it. A column of floats adds the ".0".
COMPACT_TIMES = (
    re.compile(r"(?P<hours>[01]?\d|2[0-3])(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)?(?:\.0)?"),
    re.compile(r"(?P<minutes>[0-5]?\d)(?:\.0)?"),
    re.compile(r"(?P<hours>[01]?\d|2[0-3])\.(?P<minutes>[0-5]\d)"),
)
SECOND_DECIMALS = 5  # a fraction of a day needs so many to tell one second from the next
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = re.compile(
    r"(?:(?P<day>\d\d?)[-./ ]+)?(?P<month>[A-Za-z]{3,9})[-./ ]+(?(day)|(?P<late_day>\d\d?),? )(?P<year>\d{4}|\d\d)"
)
HALF_OF_DAY = re.compile(r"[AaPp]\.? ?[Mm]\.?")  # AM, pm, a.m., p. m.
HALF_NAME = re.compile(r"a\.?m\.?.?p\.?m|meridi|period|half", re.IGNORECASE)
STAFF_NAME = re.compile(r"shift|round|session|review|nurse|initials|(?<![a-z])by$", re.IGNORECASE)
STAMP = (
    r"^\[?(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}),?[ T]*|(?P<days>\d+) days?,? )?"
    r"(?:(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?P<fraction>[.,:]\d+)?"
    "[ \u00a0\u202f]?"  # Windows and browsers put a no-break space before AM
    r"(?:(?P<half>[AaPp])\.? ?[Mm]\.?)?"
    r" ?(?P<zone>Z|UTC|(?P<zone_hours>[-+]\d\d):?(?P<zone_minutes>\d\d))?)?(?: (?P<late_date>[\d/]{8,10}))?\]?$"
)


class Clock(NamedTuple):
    elapsed_s: np.ndarray  # (row,) from the first row
    origin_s: float = 0.0  # of the first row, on the table's own axis
    start_time: datetime | None = None  # of second 0


class Stamp(NamedTuple):
    """One time as it is written."""

    seconds: float  # since midnight
    date: str = ""
    zone: timezone | None = None
    may_be_elapsed: bool = False  # as "0 days 00:05:00"


def unix_unit_s(value: float) -> float | None:
    """The unit in which `value` is a Unix time, if there is one."""
    return next((unit for unit in UNIX_UNITS_S if UNIX_TIME_S[0] < value * unit < UNIX_TIME_S[1]), None)


def from_spreadsheet(days: float) -> datetime:
    return SPREADSHEET_EPOCH + timedelta(milliseconds=round(1000 * DAY_S * days))


def numeric_start(value: float) -> datetime | None:
    """Unix time, or a spreadsheet's days."""
    if UNIX_TIME_S[0] < value < UNIX_TIME_S[1]:
        return datetime.fromtimestamp(value, UTC)
    if SPREADSHEET_DAYS[0] < value < SPREADSHEET_DAYS[1]:
        return from_spreadsheet(value)
    return None


def unit_of_time(text: str) -> float | None:
    return next((seconds for pattern, seconds in SECONDS_PER_UNIT.items() if re.fullmatch(pattern, text.lower())), None)


def with_month_numbers(cell: str) -> str:
    """A leading "5 Mar 2024" or "March 5, 2024" as "2024-3-5"."""
    if not (found := NAMED_MONTH.match(cell)) or (month := found["month"][:3].lower()) not in MONTHS:
        return cell
    day = found["day"] or found["late_day"]
    return f"{found['year'].rjust(3, '0').rjust(4, '2')}-{MONTHS.index(month) + 1}-{day}{cell[found.end() :]}"


def from_numbers(
    values: np.ndarray, unit_s: float | None, fs: float | None, content: Callable[[float], Content]
) -> Clock:
    """Without a stated unit, only one that the steps leave no doubt about is assumed."""
    elapsed, start = values - values[0], values[0]
    steps = np.abs(np.diff(elapsed))
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    if unit_s is None and len(steps) and start >= 10_000 and _is_compact_clock(values, steps):
        raise ValueError(
            f"the time {start:.0f} looks like hours, minutes and seconds: write hh:mm:ss, or name it time_s"
        )
    if unit_s is None and fs is not None:
        unit_s = next((unit for unit in (*UNIX_UNITS_S, 60.0, DAY_S, 1 / fs) if 0.6 < unit * step * fs < 1.6), None)
    unit_s = unit_s or unix_unit_s(start)
    if unit_s := unit_s or _usual_unit(start, step, content(1000 / step)):
        start_s = float(start * unit_s)
        if 0 <= start_s < LONGEST_DAYS * DAY_S:
            return Clock(elapsed * unit_s, start_s)
        dated = unit_s == DAY_S or start_s > UNIX_TIME_S[0]
        return Clock(elapsed * unit_s, 0.0, numeric_start(start if unit_s == DAY_S else start_s) if dated else None)
    raise ValueError(
        f"cannot tell the unit of the time column, which has steps of {step:g}: "
        "name it time_s, time_ms or time_min, or give the sampling rate (--fs)"
    )


def _usual_unit(start: float, step: float, content: Content) -> float | None:
    """Seconds or milliseconds, if only one gives a rate at which such signals are recorded."""
    if content == "trends":
        if step <= SLOWEST_STEP_S:
            return DAY_S if SPREADSHEET_DAYS[0] < start < SPREADSHEET_DAYS[1] else None
        if step <= MINUTE_S + 1 or (step <= LONGEST_TREND_STEP_S and step % MINUTE_S == 0):
            return 1.0
        return 1e-3 if step > LONGEST_TREND_STEP_S and step % HOUR_S else None
    if FASTEST_STEP_S < step <= SLOWEST_STEP_S or step == MINUTE_S:
        return 1.0
    return 1e-3 if content == "waveforms" and STEP_MS[0] < step <= STEP_MS[1] else None


def _is_compact_clock(values: np.ndarray, steps: np.ndarray) -> bool:
    """As in 105959, 110000: no field reaches 60, and the count leaps where one starts again."""
    return bool(np.ptp(steps) >= 40 and (values % 100 < 60).all() and (values // 100 % 100 < 60).all())


def holds_halves(cells: pd.Series) -> bool:
    """Whether most of a column's filled `cells` say AM or PM."""
    return bool(len(cells) and cells.str.fullmatch(HALF_OF_DAY.pattern).mean() >= 0.5)


def belongs_to_time(heading: str, follows_time: bool) -> bool:
    """Whether a column of AM and PM is part of the time. It may as well hold a shift, or someone's initials."""
    return bool(HALF_NAME.search(heading) or follows_time) and not STAFF_NAME.search(heading)


def from_stamps(cells: pd.Series, unit: str, fs: float | None, halves: pd.Series | None = None) -> Clock:
    """`cells` are dates with times, times of day or elapsed times, and are indexed by their lines.

    `halves` is the column of AM and PM, if they stand apart.
    """
    parts = _split_stamps(cells, halves)
    if (wrong := parts["first"].isna() & parts["date"].isna()).any():
        raise ValueError(f"line {wrong.idxmax()}: expected a time, got {cells[wrong].iloc[0]!r:.40}")
    if (wrong := _misfits_half(parts, halves is not None)).any():
        raise ValueError(f"line {wrong.idxmax()}: {_half_fault(cells[wrong].iloc[0])}")
    short = parts["third"].isna().to_numpy()
    of_day = parts["date"].notna().any() or parts["half"].notna().any() or unit.lower() == "hh:mm"
    by_minutes = short & (not of_day and _counts_minutes(parts, unit, fs))
    seconds, zone_s = _seconds_of(parts, by_minutes)
    if parts["date"].notna().all():
        elapsed_s, day = _with_dates(seconds - zone_s, parts["date"], unit)
        zoned = parts["zone"].notna().iloc[0]
        return Clock(elapsed_s, 0.0, _moment(day, seconds[0], zone_s[0], zoned) if day else None)
    seconds, cycle_s = seconds - zone_s, HOUR_S if by_minutes.all() else DAY_S
    return Clock(seconds - seconds[0] + cycle_s * np.r_[0, np.diff(seconds) < -0.75 * cycle_s].cumsum())


def read_stamp(text: str, half: str | None = None) -> Stamp:
    """A time of day, perhaps with a date and a zone. `half` is its cell in the column of AM and PM, if there is one."""
    parts = _split_stamps(pd.Series([text]), None if half is None else pd.Series([half]))
    fields = parts.iloc[0].dropna()
    if "first" not in fields:
        raise ValueError(f"expected seconds, or a date and time, got {text!r:.40}")
    if _misfits_half(parts, half is not None).iloc[0]:
        raise ValueError(_half_fault(text))
    if "fraction" in fields and "third" not in fields:
        raise ValueError(f"{text!r:.40} has minutes and seconds but no hour; write hh:mm:ss")
    (seconds,), (zone_s,) = _seconds_of(parts, np.array([False]))
    past_midnight = seconds > DAY_S and "days" not in fields
    past_minute = int(fields.get("third", 0)) > 60  # 60 is a leap second
    if past_midnight or past_minute or int(fields["second"]) >= 60 or abs(zone_s) >= DAY_S:
        raise ValueError(f"{text!r:.40} is no time of day; write hh:mm:ss, or give seconds in a column time_s")
    zone = timezone(timedelta(seconds=zone_s)) if "zone" in fields else None
    return Stamp(float(seconds), fields.get("date", ""), zone, "days" in fields)


def compact_time(number: str) -> str | None:
    """The time of day that a number may stand for: "23:30:00" for 2330."""
    for form in COMPACT_TIMES:
        if found := form.fullmatch(number):
            fields = found.groupdict("0")
            return ":".join(fields.get(name, "0").zfill(2) for name in ("hours", "minutes", "seconds"))
    return None


def day_fraction_s(number: str) -> float:
    """The seconds since midnight of a spreadsheet's time of day, such as 0.979167."""
    seconds = DAY_S * float(number)
    decimals = len(number.partition(".")[2])
    if decimals < SECOND_DECIMALS and round(seconds, 3) % MINUTE_S:
        raise ValueError(f"{number} has too few digits for a spreadsheet's time of day; write hh:mm:ss")
    rounding_s = DAY_S * 10.0**-decimals / 2
    return round(seconds) if abs(seconds - round(seconds)) <= rounding_s else round(seconds, 3)


def possible_days(text: str, order: str = "") -> list[date]:
    """The one or two days that a date may mean. `order` is `DAY_FIRST` or `MONTH_FIRST` if that is known."""
    with suppress(ValueError):
        if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", text):
            return [date(*map(int, compact.groups()[:3]))]
        if re.fullmatch(r"\d{5,6}(\.\d+)?", text):
            return [from_spreadsheet(float(text)).date()]
        if found := re.match(STAMP, with_month_numbers(text)):
            written = found["date"] or found["late_date"] or ""
            return [date.fromordinal(days[0]) for days in _readings([written], order if "." not in written else "")]
    raise ValueError(f"expected a date such as 2024-01-31, got {text!r:.40}")


def is_date(text: str) -> bool:
    """Whether it is a date with no time of day but midnight, which is how pandas prints one."""
    found = re.match(STAMP, with_month_numbers(text))
    return bool(found and found["date"] and not any(int(found[name] or 0) for name in ("first", "second", "third")))


def date_order(heading: str, cells: Iterable[str]) -> str:
    """`DAY_FIRST` or `MONTH_FIRST`, as the heading states or dates such as 31/01/2024 prove; else ""."""
    if stated := [order for order in (DAY_FIRST, MONTH_FIRST) if re.search(rf"(?<!y/){order}", heading.lower())]:
        return stated[0]
    proven = set()
    for cell in cells:
        if found := re.search(r"(?<![\d/-])(\d\d?)[-/](\d\d?)[-/]\d\d", cell):
            first, second = map(int, found.groups())
            if min(first, second) <= len(MONTHS) < max(first, second):
                proven.add(DAY_FIRST if first > second else MONTH_FIRST)
    return proven.pop() if len(proven) == 1 else ""


def read_zone(text: str) -> tzinfo:
    """An offset from UTC, or a name such as Europe/Berlin."""
    with suppress(KeyError, OSError, ValueError):
        if text.upper() in ("Z", "UTC", "GMT"):
            return UTC
        if offset := re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?([0-5]\d)?", text):
            lead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(lead if offset[1] == "+" else -lead)
        return ZoneInfo(text)
    raise ValueError(f"expected a time zone such as +01:00 or Europe/Berlin, got {text!r:.40}")


def _split_stamps(cells: pd.Series, halves: pd.Series | None = None) -> pd.DataFrame:
    parts = (cells.map(with_month_numbers) if NAMED_MONTH.match(cells.iloc[0]) else cells).str.extract(STAMP)
    if halves is not None:
        letters = halves.str[0].where(halves.str.fullmatch(HALF_OF_DAY.pattern))
        parts["half"] = parts["half"].where(parts["half"].notna(), letters)
    return parts.assign(date=parts["date"].fillna(parts["late_date"]))


def _misfits_half(parts: pd.DataFrame, half_expected: bool) -> pd.Series:
    """Which rows are like 14:00 AM, or like 2:00 without the AM or PM that is expected."""
    hours = parts["first"].astype(float)
    contradicts = (parts["half"].str.lower() == "a") & (hours > 12)
    lacks = parts["half"].isna() & hours.between(1, 12) & half_expected
    return contradicts | lacks


def _half_fault(text: str) -> str:
    return f"the AM or PM of {text!r:.40} is missing or does not fit its hour; write 2:30 PM or 14:30"


def _seconds_of(parts: pd.DataFrame, by_minutes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Since midnight, and the zone's lead over UTC."""
    first, second, third, days, zone_hours, zone_minutes = (
        parts[name].astype(float).fillna(0).to_numpy()
        for name in ("first", "second", "third", "days", "zone_hours", "zone_minutes")
    )
    fraction = ("." + parts["fraction"].str[1:].fillna("0")).astype(float).to_numpy()
    half = parts["half"].str.lower()
    first = np.where(half.notna(), first % 12 + 12 * (half == "p"), first)
    seconds = np.where(by_minutes, 60 * first + second, 3600 * first + 60 * second + third) + fraction
    return seconds + DAY_S * days, 3600 * zone_hours + 60 * np.copysign(zone_minutes, zone_hours)


def _moment(day: date, seconds: float, zone_s: float, zoned: bool) -> datetime:
    zone = timezone(timedelta(seconds=zone_s)) if zoned else None
    return datetime(day.year, day.month, day.day, tzinfo=zone) + timedelta(seconds=seconds)


def _counts_minutes(parts: pd.DataFrame, unit: str, fs: float | None) -> bool:
    """Whether 10:31 is minutes and seconds."""
    precise = parts["third"].notna().any() or parts["fraction"].notna().any()
    if precise or parts["first"].astype(float).max() > 24 or "ss" in unit.lower():
        return True
    if fs is None:
        raise ValueError(
            "cannot tell hours:minutes from minutes:seconds: write hh:mm:ss, or give the sampling rate (--fs)"
        )
    return fs > 1 / 30


def _with_dates(seconds: np.ndarray, dates: pd.Series, unit: str) -> tuple[np.ndarray, date | None]:
    """The elapsed time, and the first date if there is no doubt of it.

    Of the day and the month, either may come first, so long as only one order makes an unbroken recording.
    """
    codes, written = pd.factorize(dates)
    readings = [(DAY_S * (days[codes] - days[0]) + seconds - seconds[0], days[0]) for days in _readings(written, unit)]
    likely = [own for own in readings if np.abs(np.diff(own[0])).max(initial=0) < DAY_S] or readings
    (elapsed_s, first), (other_s, other_first) = likely[0], likely[-1]
    if not np.array_equal(elapsed_s, other_s):
        raise ValueError(f"cannot tell the day from the month in {written[0]!r} and {written[-1]!r}: write 2024-01-31")
    return elapsed_s, date.fromordinal(first) if first == other_first else None


def _readings(written: Any, unit: str) -> list[np.ndarray]:
    """The dates as ordinals, for each order that is possible. With full stops the day comes first everywhere."""
    day_first, month_first, readings = (2, 1, 0), (2, 0, 1), []
    certain = "." in written[0] or DAY_FIRST in unit.lower() or unit == MONTH_FIRST
    for order in (month_first,) if unit == MONTH_FIRST else (day_first, month_first):
        with suppress(ValueError):
            readings.append(np.array([_day(text, order) for text in written]))
    if not readings:
        raise ValueError(f"expected valid dates, got {written[0]!r} and on")
    return readings[:1] if certain else readings


def _day(text: str, order: tuple[int, int, int]) -> int:
    fields = re.split(r"[-./]", text)
    year, month, day = (int(fields[i]) for i in ((0, 1, 2) if len(fields[0]) == 4 else order))
    return date(year + 2000 * (year < 100), month, day).toordinal()
