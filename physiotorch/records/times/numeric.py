"""A column of numbers as a clock: elapsed time in some unit, Unix time, or a count of days."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np

from physiotorch.records.limits import DAY_S, LONGEST_DAYS, MINUTE_S
from physiotorch.records.times.zones import HOUR_S

Content = Literal["waveforms", "trends", "unknown"]
# Keyed by a pattern for the unit's name.
SECONDS_PER_UNIT = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(econds?)?": 1e-3,
    r"[u\u00b5\u03bc]s|micros(econds?)?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"min|mins|minutes?": 60.0,
    r"h|hours?": 3600.0,
}
# As a layout spells them, keyed by their seconds.
UNIT_NAMES = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "s", MINUTE_S: "min", HOUR_S: "h", DAY_S: "days"}
NUMERIC_FORMATS = ("days", "unix", "samples")  # which a layout may state, besides the units
UNIX_TIME_S = (3e8, 1e10)  # from 1979 to 2286
UNIX_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)  # Unix time may count s, ms, us or ns
SPREADSHEET_DAYS = (30_000, 60_000)  # serial dates from 1982 to 2064
SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # day 0 of serial dates
MATLAB_EPOCH_DAYS = 693_960  # MATLAB's `datenum` of that day
FASTEST_STEP_S = 1e-5  # of a waveform: 100 kHz
SLOWEST_STEP_S = 0.1  # of a waveform: 10 Hz
ROUNDING = 1e-6  # the relative error that is allowed in a step
FASTEST_USUAL_HZ = 10_000  # a guess that implies a higher rate is unlikely
STEP_MS = (1.5, 50.0)  # a waveform's steps that are taken for milliseconds; steps of 1 may count samples
TREND_STEPS_S = (1, 1.024, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 300, 600, 900)  # those of monitors
LONGEST_TREND_STEP_S = max(TREND_STEPS_S)
COMPACT_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){2}(\d{3})?")  # 20240131100000


class Clock(NamedTuple):
    elapsed_s: np.ndarray  # (row,) from the first row
    origin_s: float = 0.0  # of the first row, on the table's own axis
    start_time: datetime | None = None  # of second 0
    form: str = ""  # how the times were understood, in words
    unit: str = ""  # of numbers, as a layout would state it
    zero_s: float = 0.0  # what the table itself calls second 0, if its elapsed times had to be moved


def unix_unit_s(value: float) -> float | None:
    """The unit in which `value` is a Unix time, if there is one."""
    return next((unit for unit in UNIX_UNITS_S if UNIX_TIME_S[0] < value * unit < UNIX_TIME_S[1]), None)


def from_spreadsheet(days: float) -> datetime:
    return SPREADSHEET_EPOCH + timedelta(milliseconds=round(1000 * DAY_S * days))


def numeric_start(value: float) -> datetime | None:
    """The date and time that a number stands for: Unix time, or a spreadsheet's or MATLAB's serial date."""
    if UNIX_TIME_S[0] < value < UNIX_TIME_S[1]:
        return datetime.fromtimestamp(value, UTC)
    return _day_start(value)


def unit_of_time(text: str, fs: float | None = None) -> float | None:
    """The seconds in the unit that `text` names, if any. Samples are a unit only where their rate `fs` is known."""
    if fs and text.lower() == "samples":
        return 1 / fs
    return next((seconds for pattern, seconds in SECONDS_PER_UNIT.items() if re.fullmatch(pattern, text.lower())), None)


def stated_unit_s(form: str, first_value: float, fs: float | None) -> float | None:
    """The seconds per unit that a layout's `time.format` states."""
    if form == "unix" and unix_unit_s(first_value) is None:
        raise ValueError(f"the layout says that the time is Unix time, but it begins at {first_value:g}")
    if form == "samples" and not fs:
        raise ValueError("the layout says that the time counts samples, so give the sampling rate (--fs, or fs=)")
    return {"days": float(DAY_S), "unix": unix_unit_s(first_value)}.get(form) or unit_of_time(form, fs)


def from_numbers(
    values: np.ndarray, unit_s: float | None, fs: float | None, content: Callable[[float], Content]
) -> Clock:
    """Build the clock of a numeric column. Without `unit_s`, the unit is guessed only if the steps leave no doubt.

    `content(fs)` tells what the other columns would hold at the rate `fs`.
    """
    reason = "as stated"
    if not unit_s:
        unit_s, reason = _guess_unit(values, fs, content)
    elapsed_s = (values - values[0]) * unit_s
    start_s = float(values[0] * unit_s)
    unit = UNIT_NAMES.get(unit_s, "")
    elapsed_form = f"elapsed time in {unit or 'samples'}, {reason}"
    if 0 <= start_s < LONGEST_DAYS * DAY_S:
        return Clock(elapsed_s, start_s, None, elapsed_form, unit)
    if unit_s == DAY_S:
        return Clock(elapsed_s, 0.0, _day_start(values[0]), f"dates as a count of days, {reason}", unit)
    if start_s > UNIX_TIME_S[0] and (start_time := numeric_start(start_s)):
        return Clock(elapsed_s, 0.0, start_time, f"Unix time in {unit}, {reason}", unit)
    return Clock(elapsed_s, 0.0, None, elapsed_form, unit, zero_s=start_s)


def _day_start(value: float) -> datetime | None:
    for days in (value, value - MATLAB_EPOCH_DAYS):
        if SPREADSHEET_DAYS[0] < days < SPREADSHEET_DAYS[1]:
            return from_spreadsheet(days)
    return None


def _guess_unit(values: np.ndarray, fs: float | None, content: Callable[[float], Content]) -> tuple[float, str]:
    """The seconds per unit of a time column, and the reason for that guess."""
    start = values[0]
    steps = np.abs(np.diff(values))
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    if len(steps) and _may_be_time_of_day(values, steps, fs):
        pattern = "%H%M%S" if values.max() >= 10_000 else "%H%M"
        raise ValueError(
            f"the time {start:.0f} looks like a time of day: write hh:mm:ss, or name it time_s, "
            f'or state time.format in a layout (--layout): "{pattern}" or s'
        )
    if COMPACT_STAMP.fullmatch(f"{start:.0f}"):
        raise ValueError(
            "the time looks like a date and a time without separators: write 2024-01-31 10:00:00.008, "
            'or state time.format in a layout (--layout), such as "%Y%m%d%H%M%S"'
        )
    unix_unit = unix_unit_s(start)
    # Rows may come in bursts, so Unix time is checked against `fs` by its mean step and not by the median.
    unix_time_fits = fs and unix_unit and _fits_rate(unix_unit * steps.sum() / max(len(steps), 1), fs)
    if fs and not unix_time_fits:
        for unit_s in (*UNIX_UNITS_S, MINUTE_S, DAY_S, 1 / fs):
            if _fits_rate(unit_s * step, fs):
                return unit_s, "which fits the given rate"
    if unix_unit:
        return unix_unit, "guessed from its size"
    if _day_start(start) and _counts_days(step, content):
        return DAY_S, "guessed from its size and its steps"
    if usual_unit := _usual_unit(step, content):
        return usual_unit, "guessed because that gives a usual rate"
    raise ValueError(
        f"cannot tell the unit of the time column, which has steps of {step:g}: name it time_s, time_ms or time_min, "
        "or give the sampling rate (--fs), or state time.format in a layout (--layout)"
    )


def _fits_rate(step_s: float, fs: float) -> bool:
    """Whether a step is about one sample at `fs`. The range is wide because times may be rounded."""
    return 0.6 < step_s * fs < 1.6


def _counts_days(step: float, content: Callable[[float], Content]) -> bool:
    """Whether values such as 45353.41 are serial dates, and not seconds since midnight."""
    if step > SLOWEST_STEP_S:
        return False
    if step < 1 / FASTEST_USUAL_HZ:
        return True
    if (held := content(1 / step)) != "unknown":
        return held == "trends"
    return bool(np.isclose(step * DAY_S, TREND_STEPS_S, rtol=0.01).any())


def _usual_unit(step: float, content: Callable[[float], Content]) -> float | None:
    """Seconds or milliseconds, if only one gives a rate at which such signals are recorded."""
    is_short = step <= SLOWEST_STEP_S * (1 + ROUNDING)
    held = content(1 / step if is_short else 1000 / step)
    if held == "trends":
        if is_short:
            return 1.0 if _is_decimal_rate(1 / step) else None
        if step <= MINUTE_S + 1 or (step <= LONGEST_TREND_STEP_S and step % MINUTE_S == 0):
            return 1.0
        return 1e-3 if step > LONGEST_TREND_STEP_S and step % HOUR_S else None
    if (is_short and step > FASTEST_STEP_S) or step == MINUTE_S:
        return 1.0
    return 1e-3 if held == "waveforms" and STEP_MS[0] < step <= STEP_MS[1] else None


def _is_decimal_rate(fs: float) -> bool:
    """Whether `fs` is a round rate, such as 125 Hz. Steps of 1/60 or 1/12 are more likely minutes, counted in hours."""
    whole_fs = round(fs)
    is_whole = abs(fs / max(whole_fs, 1) - 1) < ROUNDING
    return is_whole and whole_fs % 3 != 0


def _may_be_time_of_day(values: np.ndarray, steps: np.ndarray, fs: float | None) -> bool:
    """Whether the values look like HHMM or HHMMSS: no field reaches 60, and they jump, as from 1059 to 1100."""
    is_whole = values % 1 == 0
    last_field = values % 100
    middle_field = values // 100 % 100
    fields_fit = (is_whole & (last_field < 60) & (middle_field < 60) & (values < 24_00_00)).all()
    if not fields_fit or values.max() < 100:
        return False
    leaps = np.ptp(steps) >= 40 and (steps.min() < 60 or values[0] >= 10_000)
    within_an_hour = np.ptp(values // 100) == 0 and fs is None
    return bool(leaps or within_an_hour)
