"""A table's time column as seconds. What could be read in two ways is refused."""

import re
from collections.abc import Callable
from datetime import date
from typing import Literal

import numpy as np
import pandas as pd

from physiotorch.records.limits import DAY_S, MINUTE_S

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
SPREADSHEET_DAYS = (30_000, 60_000)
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
    r" ?(?:Z|UTC|(?P<zone_hours>[-+]\d\d):?(?P<zone_minutes>\d\d))?)?(?: (?P<late_date>[\d/]{8,10}))?\]?$"
)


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
) -> np.ndarray:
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
        return elapsed * unit_s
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


def from_stamps(cells: pd.Series, unit: str, fs: float | None) -> np.ndarray:
    """`cells` are dates with times, times of day or elapsed times, and are indexed by their lines."""
    parts = (cells.map(with_month_numbers) if NAMED_MONTH.match(cells.iloc[0]) else cells).str.extract(STAMP)
    dates = parts["date"].fillna(parts["late_date"])
    if (wrong := parts["first"].isna() & dates.isna()).any():
        raise ValueError(f"line {wrong.idxmax()}: expected a time, got {cells[wrong].iloc[0]!r:.40}")
    first, second, third, days, zone_hours, zone_minutes = (
        parts[name].astype(float).fillna(0).to_numpy()
        for name in ("first", "second", "third", "days", "zone_hours", "zone_minutes")
    )
    fraction = ("." + parts["fraction"].str[1:].fillna("0")).astype(float).to_numpy()
    half = parts["half"].str.lower()
    first = np.where(half.notna(), first % 12 + 12 * (half == "pm"), first)

    short = parts["third"].isna().to_numpy()
    of_day = dates.notna().any() or half.notna().any() or unit.lower() == "hh:mm"
    by_minutes = short & (not of_day and _counts_minutes(parts, first, unit, fs))
    seconds = np.where(by_minutes, 60 * first + second, 3600 * first + 60 * second + third) + fraction
    seconds += DAY_S * days - 3600 * zone_hours - 60 * np.copysign(zone_minutes, zone_hours)
    if dates.notna().all():
        return _with_dates(seconds, dates)
    cycle_s = 3600 if by_minutes.all() else DAY_S
    return seconds - seconds[0] + cycle_s * np.r_[0, np.diff(seconds) < -0.75 * cycle_s].cumsum()


def _counts_minutes(parts: pd.DataFrame, first: np.ndarray, unit: str, fs: float | None) -> bool:
    """Whether 10:31 is minutes and seconds."""
    if parts["third"].notna().any() or parts["fraction"].notna().any() or first.max() > 24 or "ss" in unit.lower():
        return True
    if fs is None:
        raise ValueError(
            "cannot tell hours:minutes from minutes:seconds: write hh:mm:ss, or give the sampling rate (--fs)"
        )
    return fs > 1 / 30


def _with_dates(seconds: np.ndarray, dates: pd.Series) -> np.ndarray:
    """Of the day and the month, either may come first, so long as only one order makes an unbroken recording."""
    codes, written = pd.factorize(dates)
    readings = []
    for order in ((2, 1, 0), (2, 0, 1)):
        try:
            days = np.array([_day(text, order) for text in written])
        except ValueError:
            continue
        readings.append(DAY_S * (days[codes] - days[0]) + seconds - seconds[0])
    if not readings:
        raise ValueError(f"expected valid dates, got {written[0]!r} and on")
    likely = [reading for reading in readings if np.abs(np.diff(reading)).max(initial=0) < DAY_S] or readings
    if not np.array_equal(likely[0], likely[-1]):
        raise ValueError(f"cannot tell the day from the month in {written[0]!r} and {written[-1]!r}: write 2024-01-31")
    return likely[0]


def _day(text: str, order: tuple[int, int, int]) -> int:
    fields = re.split(r"[-./]", text)
    year, month, day = (int(fields[i]) for i in ((0, 1, 2) if len(fields[0]) == 4 else order))
    return date(year + 2000 * (year < 100), month, day).toordinal()
