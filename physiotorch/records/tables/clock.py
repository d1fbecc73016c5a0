"""A table's time column as seconds. What could be read in two ways is refused."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records.limits import DAY_S, LONGEST_DAYS, MINUTE_S
from physiotorch.records.tables.numbers import is_number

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
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = re.compile(
    r"(?:(?P<day>\d\d?)[-./ ]+)?(?P<month>[A-Za-z]{3,9})[-./ ]+(?(day)|(?P<late_day>\d\d?),? )(?P<year>\d{4}|\d\d)"
)
STAMP = (
    r"^\[?(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}),?[ T]*|(?P<days>\d+) days?,? )?"
    r"(?:(?P<first>\d+):(?P<second>\d\d)(?::(?P<third>\d\d))?(?P<fraction>[.,:]\d+)? ?(?P<half>[AaPp][Mm])?"
    r" ?(?P<zone>Z|UTC|(?P<zone_hours>[-+]\d\d):?(?P<zone_minutes>\d\d))?)?(?: (?P<late_date>[\d/]{8,10}))?\]?$"
)


class Clock(NamedTuple):
    elapsed_s: np.ndarray  # (row,) from the first row
    origin_s: float = 0.0  # of the first row, on the table's own axis
    start_time: datetime | None = None  # of second 0


def numeric_start(value: float) -> datetime | None:
    """Unix time, or a spreadsheet's days."""
    if UNIX_TIME_S[0] < value < UNIX_TIME_S[1]:
        return datetime.fromtimestamp(value, UTC)
    if SPREADSHEET_DAYS[0] < value < SPREADSHEET_DAYS[1]:
        return SPREADSHEET_EPOCH + timedelta(milliseconds=round(1000 * DAY_S * value))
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
    candidates = (1.0, 1e-3, 1e-6, 1e-9)
    if unit_s is None and fs is not None:
        unit_s = next((unit for unit in (*candidates, 60.0, DAY_S, 1 / fs) if 0.6 < unit * step * fs < 1.6), None)
    unit_s = unit_s or next((unit for unit in candidates if UNIX_TIME_S[0] < start * unit < UNIX_TIME_S[1]), None)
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


def from_stamps(cells: pd.Series, unit: str, fs: float | None) -> Clock:
    """`cells` are dates with times, times of day or elapsed times, and are indexed by their lines."""
    parts = _split_stamps(cells)
    if (wrong := parts["first"].isna() & parts["date"].isna()).any():
        raise ValueError(f"line {wrong.idxmax()}: expected a time, got {cells[wrong].iloc[0]!r:.40}")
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


def seconds_at(text: str, start_time: datetime | None, limits_s: tuple[float, float]) -> float:
    """Where a date and time, or a time of day, lies in a record. Only one reading of it may fall within `limits_s`."""
    if is_number(text):
        return _seconds_or_clock(float(text), start_time, limits_s)
    parts = _split_stamps(pd.Series([text.strip()]))
    if parts["first"].isna()[0]:
        raise ValueError(f"expected seconds, or a date and time, got {text!r:.40}")
    if start_time is None:
        raise ValueError(f"the record has no start time, so give seconds in place of {text!r:.40}")
    (seconds,), (zone_s,) = _seconds_of(parts, np.array([False]))
    zoned, written = parts["zone"].notna()[0], parts["date"][0]
    if zoned and start_time.tzinfo is None:
        raise ValueError(f"{text!r:.40} has a time zone, and the record has none to compare it with")
    if pd.isna(written):
        days = [
            start_time.date() + timedelta(k)
            for k in range(int(limits_s[0] // DAY_S) - 1, int(limits_s[1] // DAY_S) + 3)
        ]
    else:
        days = [date.fromordinal(own[0]) for own in _readings([written], "")]
    moments = [_moment(day, seconds, zone_s, zoned) for day in days]
    found_s = {_seconds_after(start_time, own) for own in moments}
    inside_s = [own for own in found_s if limits_s[0] <= own <= limits_s[1]]
    if len(inside_s) > 1:
        raise ValueError(f"{text!r:.40} could be {len(inside_s)} moments of the record; write 2024-01-31 10:31:00")
    return inside_s[0] if inside_s else min(found_s, key=abs)


def _seconds_after(start_time: datetime, moment: datetime) -> float:
    """Python subtracts two times of one zone by the wall clock, which summer time moves."""
    if start_time.tzinfo is not None:
        moment = moment.replace(tzinfo=moment.tzinfo or start_time.tzinfo).astimezone(UTC)
    return (moment - start_time).total_seconds()


def _seconds_or_clock(value: float, start_time: datetime | None, limits_s: tuple[float, float]) -> float:
    """A number without a unit is seconds, unless as Unix time or a spreadsheet's days it falls within the record."""
    if start_time is None:
        return value
    days_s = DAY_S * value - (start_time.replace(tzinfo=None) - SPREADSHEET_EPOCH).total_seconds()
    unix_s = value - start_time.timestamp() if start_time.tzinfo else -np.inf
    return next((round(own, 3) for own in (days_s, unix_s) if limits_s[0] <= own <= limits_s[1]), value)


def _split_stamps(cells: pd.Series) -> pd.DataFrame:
    parts = (cells.map(with_month_numbers) if NAMED_MONTH.match(cells.iloc[0]) else cells).str.extract(STAMP)
    return parts.assign(date=parts["date"].fillna(parts["late_date"]))


def _seconds_of(parts: pd.DataFrame, by_minutes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Since midnight, and the zone's lead over UTC."""
    first, second, third, days, zone_hours, zone_minutes = (
        parts[name].astype(float).fillna(0).to_numpy()
        for name in ("first", "second", "third", "days", "zone_hours", "zone_minutes")
    )
    fraction = ("." + parts["fraction"].str[1:].fillna("0")).astype(float).to_numpy()
    half = parts["half"].str.lower()
    first = np.where(half.notna(), first % 12 + 12 * (half == "pm"), first)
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
    certain = "." in written[0] or "dd/mm" in unit.lower()
    for order in (day_first, month_first):
        with suppress(ValueError):
            readings.append(np.array([_day(text, order) for text in written]))
    if not readings:
        raise ValueError(f"expected valid dates, got {written[0]!r} and on")
    return readings[:1] if certain else readings


def _day(text: str, order: tuple[int, int, int]) -> int:
    fields = re.split(r"[-./]", text)
    year, month, day = (int(fields[i]) for i in ((0, 1, 2) if len(fields[0]) == 4 else order))
    return date(year + 2000 * (year < 100), month, day).toordinal()
