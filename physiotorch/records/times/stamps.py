"""Dates and times as they are written, in a table or a list. What could be read in two ways is refused.

No message here has the text of a cell, which may name the patient.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from physiotorch.records.limits import DAY_S, MINUTE_S
from physiotorch.records.times.numeric import Clock
from physiotorch.records.times.zones import HOUR_S, fixed_zone

MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"
DATE = rf"\d{{1,4}}[-./]\d\d?[-./]\d{{1,4}}|(?:\d\d?[-./ ]+{MONTH}[-./ ]+|{MONTH}[-./ ]+\d\d?,?[ ])(?:\d\d){{1,2}}"
HALF_OF_DAY = r"[AaPp]\.?[ ]?[Mm]\.?"  # AM, pm, a.m., p. m.
STAMP = re.compile(
    rf"""\[?
    (?: (?P<date>{DATE}) ,?[\sT_]* | (?P<days>\d+) \ days?,?\  )?
    (?:
        (?P<hours>\d+) : (?P<minutes>\d\d) (?: :(?P<seconds>\d\d) )? (?: [.,:_](?P<fraction>\d+) )?
        \s? (?P<half>{HALF_OF_DAY})?
        \s? (?P<zone> (?:UTC|GMT)? [-+]\d\d (?::?\d\d)? | Z | [A-Z]{{3,4}} )?
    )?
    (?: \ (?P<late_date>[\d/]{{8,10}}) )?
    \]? \s* (?P<late_half>{HALF_OF_DAY})?""",
    re.VERBOSE,
)
BELOW_THE_HOUR = re.compile(rb"(?<=\d):(?P<minutes>\d\d)(:(?P<seconds>\d\d))?([.,:_](?P<fraction>\d+))?")
MIDNIGHT_SHARE = 0.75  # a clock without a date that goes back by this share of a day has passed midnight
FORMAT_REMEDY = "or state time.format in a layout (--layout)"

# Dates, once their fields are joined by hyphens. Two-digit years mean 1969 to 2068, as in POSIX.
SURE_FORMATS = ("%Y-%m-%d", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%b-%d-%y")
FORMATS_BY_ORDER = {"dd/mm": ("%d-%m-%Y", "%d-%m-%y"), "mm/dd": ("%m-%d-%Y", "%m-%d-%y"), "yy/mm": ("%y-%m-%d",)}

# Headings of the columns beside a time.
HALF_NAME = re.compile(r"a\.?m\.?.?p\.?m|meridi|period|half", re.IGNORECASE)
STAFF_NAME = re.compile(r"shift|round|session|review|nurse|initials|(?<![a-z])by$", re.IGNORECASE)
OTHER_DATE_NAME = re.compile(r"birth|dob|admi|discharg|export|print|review|record|start|(?<![a-z])end", re.IGNORECASE)


class Stamp(NamedTuple):
    """One date or time as it is written."""

    seconds: float  # since midnight
    date: str = ""
    zone: str = ""
    fields: tuple[str, ...] = ()  # the groups of `STAMP` that it has


def is_stamp(cell: str) -> bool:
    found = STAMP.fullmatch(cell)
    return bool(found and (found["hours"] or found["date"]))


def holds_halves(heading: str, cells: pd.Series, follows_time: bool) -> bool:
    """Whether a column's filled `cells` are the AM and PM of the time. They may as well be shifts, or initials."""
    belongs_to_time = (HALF_NAME.search(heading) or follows_time) and not STAFF_NAME.search(heading)
    return bool(belongs_to_time and len(cells) and cells.str.fullmatch(HALF_OF_DAY).mean() >= 0.5)


def read_stamp(text: str, half_expected: bool = False) -> Stamp:
    """Parse a date, a time or both. `pandas.to_datetime` would refuse 25:10:00, and give today's date to 10:00:00."""
    found = STAMP.fullmatch(text)
    if not found or not (found["hours"] or found["date"]):
        raise ValueError("expected a time, got other text")
    days, hours, minutes, seconds = (int(found[field] or 0) for field in ("days", "hours", "minutes", "seconds"))
    if minutes >= 60 or seconds > 60:  # 60 is a leap second
        raise ValueError("expected a time, but no time of day has so many minutes or seconds")
    half = (found["half"] or found["late_half"] or "")[:1].lower()
    if (half == "a" and hours > 12) or (half_expected and not half and 1 <= hours <= 12):
        raise ValueError("the AM or PM of the time is missing or does not fit its hour; write 2:30 PM or 14:30")
    if half:
        hours = hours % 12 + 12 * (half == "p")
    since_midnight_s = (
        DAY_S * days + HOUR_S * hours + MINUTE_S * minutes + seconds + float(f"0.{found['fraction'] or 0}")
    )
    fields = tuple(field for field, written in found.groupdict().items() if written)
    return Stamp(since_midnight_s, found["date"] or found["late_date"] or "", found["zone"] or "", fields)


def read_dates(written: Iterable[str], heading: str) -> pd.DataFrame:
    """The days that a column's dates may mean, with a row for each distinct text, and NaT where it is no date.

    There is a column for each order of day, month and year that the heading allows and that fits all the dates.
    Dates that contradict each other rule out no order.
    """
    texts = pd.Index(list(dict.fromkeys(written)), dtype=str)
    hyphenated = [re.sub(r"[-./, ]+", "-", re.sub(MONTH, lambda month: month[0][:3], text)) for text in texts]

    def parsed(formats: Iterable[str]) -> pd.Series:
        days = [pd.to_datetime(hyphenated, format=form, errors="coerce").as_unit("s") for form in formats]
        return pd.DataFrame(dict(enumerate(days)), texts).max(axis=1)  # no text fits two of them

    days = pd.DataFrame({order: parsed([*SURE_FORMATS, *formats]) for order, formats in FORMATS_BY_ORDER.items()})
    fitting = list(days.columns[days.dropna(how="all").notna().all()])
    stated = re.findall(r"(?<!y/)(dd/mm|mm/dd)", heading.lower())
    if not stated and any("." in text for text in texts) and "dd/mm" in fitting:  # no country writes 01.31.2024
        stated = ["dd/mm"]
    return days[stated[:1] or fitting or days.columns]


def split_at_the_hour(cells: pd.Series) -> tuple[pd.Categorical, np.ndarray]:
    """A column of stamps as the text of each one's whole hour, and the seconds since then, or NaN for an empty cell.

    A day of waveforms has ten million stamps, but only 24 hours to parse. `pandas.to_datetime` takes several
    times as long for stamps such as 31.01.2024 10:00:00.008 as it takes to read their whole table in this way.
    """
    if cells.dtype.kind == "M":
        times = cells.dt.tz_convert("UTC") if cells.dt.tz else cells
        whole = times.dt.floor("h")
        codes, hours = pd.factorize(whole)
        names = pd.Index([str(hour) for hour in hours], dtype=str)
        return pd.Categorical.from_codes(codes, names), (times - whole).dt.total_seconds().to_numpy()

    texts = pa.table({"": cells})[0].cast(pa.large_binary()).combine_chunks()
    seconds = np.full(len(cells), np.nan)
    codes = np.full(len(cells), -1, np.int32)
    code_of_hour: dict[str, int] = {}
    lengths = pc.binary_length(texts)
    for length in lengths.unique().drop_null():  # stamps of one length have their fields at the same places
        has_length = pc.equal(lengths, length).fill_null(False)
        is_all = has_length.false_count == 0
        rows = slice(None) if is_all else has_length.to_numpy(zero_copy_only=False)
        alike, seconds[rows] = _zeroed_below_the_hour(texts if is_all else texts.filter(has_length))
        hours = alike.dictionary_encode()
        known = [code_of_hour.setdefault(hour.decode(), len(code_of_hour)) for hour in hours.dictionary.to_pylist()]
        codes[rows] = np.take(known, hours.indices)
    return pd.Categorical.from_codes(codes, pd.Index(list(code_of_hour), dtype=str)), seconds


def _zeroed_below_the_hour(alike: pa.Array) -> tuple[pa.Array, np.ndarray | float]:
    """If one of the stamps is faulty or of another form, all are left whole for `read_stamp`."""
    found = BELOW_THE_HOUR.search(alike[0].as_py())
    if not found:
        return alike, 0.0

    def values(field: str) -> np.ndarray:
        digits = pc.binary_slice(alike, *found.span(field)) if found[field] else pa.array([0])
        return digits.cast(pa.uint64()).to_numpy()

    with suppress(pa.ArrowInvalid):
        minutes, seconds, fraction = map(values, ("minutes", "seconds", "fraction"))
        if minutes.max() < 60 and seconds.max() <= 60:
            zeroed = pc.binary_replace_slice(alike, *found.span(), re.sub(rb"\d", b"0", found[0]))
            return zeroed, MINUTE_S * minutes + seconds + fraction / 10.0 ** len(found["fraction"] or "")
    return alike, 0.0


def by_pattern(cells: pd.Series, pattern: str) -> pd.Series:
    """Parse text with a layout's format. A format without a day gives times of day, as text."""
    if cells.dropna().str.fullmatch(r"\d+(\.0)?").all():  # as a number, 0930 has lost its zero
        cells = cells.str.removesuffix(".0").str.zfill(len(f"{datetime(2000, 1, 1):{pattern}}"))
    times = pd.to_datetime(cells, format=pattern, errors="coerce", utc="%z" in pattern.lower())
    if (wrong := times.isna() & cells.notna()).any():
        hint = "" if "%f" in pattern else "; a fraction of a second is written .%f"
        raise ValueError(f"line {wrong.idxmax()}: the time does not fit the layout's format {pattern}{hint}")
    return times if "%d" in pattern or "%j" in pattern else times.dt.strftime("%H:%M:%S.%f")


def from_stamps(hours: list[Stamp], hour_of_row: np.ndarray, seconds: np.ndarray, unit: str, fs: float | None) -> Clock:
    """The clock of a column that was split at the hour. `unit` is that of its heading, such as "hh:mm"."""
    zones = [fixed_zone(hour.zone) for hour in hours]
    in_utc_s = np.array([hour.seconds for hour in hours]) - [
        z.utcoffset(None).total_seconds() if z else 0 for z in zones
    ]
    if not all(hour.date for hour in hours):
        return _without_dates(hours, hour_of_row, in_utc_s[hour_of_row] + seconds, unit, fs)

    first = hour_of_row[0]
    readings = _day_readings([hour.date for hour in hours], unit)
    days_s, *others_s = (DAY_S * (days - days[first]) for days in readings)
    if any((other_s != days_s).any() for other_s in others_s):
        raise ValueError(f"cannot tell the day from the month in its dates: write 2024-01-31, {FORMAT_REMEDY}")
    elapsed_s = (days_s + in_utc_s - in_utc_s[first] - seconds[0])[hour_of_row]
    elapsed_s += seconds
    if len(readings) > 1:
        doubt = f"dates and times, but the start is unknown, since such a date can be read in {len(readings)} ways"
        return Clock(elapsed_s, form=doubt)
    midnight = datetime.fromordinal(readings[0][first]).replace(tzinfo=zones[first])
    return Clock(elapsed_s, 0.0, midnight + timedelta(seconds=hours[first].seconds + seconds[0]), "dates and times")


def _day_readings(dates: list[str], unit: str) -> np.ndarray:
    """(reading, date) the ordinals of the days. Orders that give consecutive days are preferred."""
    days = read_dates(dates, unit).dropna(axis=1).loc[dates]
    if days.empty:
        raise ValueError("expected valid dates, but no order of day, month and year fits them all")
    readings = np.unique([[day.toordinal() for day in days[order]] for order in days], axis=0)
    is_consecutive = np.diff(np.sort(readings)).max(axis=1, initial=0) <= 1
    return readings[is_consecutive] if is_consecutive.any() else readings


def _without_dates(
    hours: list[Stamp], hour_of_row: np.ndarray, seconds: np.ndarray, unit: str, fs: float | None
) -> Clock:
    lacks_seconds = np.array(["seconds" not in hour.fields for hour in hours])
    cycle_s = DAY_S
    if lacks_seconds.any() and _counts_minutes(hours, unit.lower(), fs):
        fraction_s = seconds % MINUTE_S
        seconds = np.where(lacks_seconds[hour_of_row], (seconds - fraction_s) / MINUTE_S + fraction_s, seconds)
        cycle_s = HOUR_S if lacks_seconds.all() else DAY_S
    cycles = np.r_[0, np.diff(seconds) < -MIDNIGHT_SHARE * cycle_s].cumsum()
    return Clock(seconds - seconds[0] + cycle_s * cycles, form="times without a date")


def _counts_minutes(hours: list[Stamp], unit: str, fs: float | None) -> bool:
    """Whether 10:31 is minutes and seconds."""
    fields = {field for hour in hours for field in hour.fields}
    if fields & {"date", "half", "late_half"} or unit == "hh:mm":
        return False
    if fields & {"seconds", "fraction"} or max(hour.seconds for hour in hours) >= DAY_S + HOUR_S or "ss" in unit:
        return True
    if fs is None:
        raise ValueError(
            f"cannot tell hours:minutes from minutes:seconds: write hh:mm:ss, give the sampling rate (--fs), "
            f"{FORMAT_REMEDY}"
        )
    return fs > 2 / MINUTE_S
