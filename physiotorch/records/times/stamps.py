"""One time stamp as it is written, in a table or an alarm log. What could be read in two ways is refused."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timezone
from typing import Any, NamedTuple

import pandas as pd

from physiotorch.records.limits import DAY_S, MINUTE_S
from physiotorch.records.times.dates import readings, with_month_numbers
from physiotorch.records.times.numeric import from_spreadsheet
from physiotorch.records.times.zones import HOUR_S, fixed_zone

# 930, 2330 or 233000; and 23.30, as much of Europe writes it. A column of floats adds the ".0".
COMPACT_TIMES = (
    re.compile(r"(?P<hours>[01]?\d|2[0-3])(?P<minutes>[0-5]\d)(?P<seconds>[0-5]\d)?(?:\.0)?"),
    re.compile(r"(?P<minutes>[0-5]?\d)(?:\.0)?"),
    re.compile(r"(?P<hours>[01]?\d|2[0-3])\.(?P<minutes>[0-5]\d)"),
)
SECOND_DECIMALS = 5  # a fraction of a day needs this many decimals to resolve seconds
HALF_OF_DAY = re.compile(r"[AaPp]\.? ?[Mm]\.?")  # AM, pm, a.m., p. m.
HALF_FAULT = "the AM or PM of the time is missing or does not fit its hour; write 2:30 PM or 14:30"
HALF_NAME = re.compile(r"a\.?m\.?.?p\.?m|meridi|period|half", re.IGNORECASE)
STAFF_NAME = re.compile(r"shift|round|session|review|nurse|initials|(?<![a-z])by$", re.IGNORECASE)
STAMP = re.compile(
    r"""['"\s]* \[?
    (?: (?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}) ,?[\sT_]* | (?P<days>\d+) \ days?,?\  )?
    (?:
        (?P<hours>\d+) : (?P<minutes>\d\d) (?: :(?P<seconds>\d\d) )? (?: [.,:_](?P<fraction>\d+) )?
        \s? (?: (?P<half>[AaPp]) \.?\ ?[Mm]\.? )?
        \s? (?P<zone> (?:UTC|GMT)? [-+]\d\d (?::?\d\d)? | Z | [A-Z]{3,4} )?
    )?
    (?: \ (?P<late_date>[\d/]{8,10}) )?
    \]? ['"\s]*""",
    re.VERBOSE,
)


class Stamp(NamedTuple):
    """One time as it is written."""

    seconds: float  # since midnight
    date: str = ""
    zone: timezone | None = None
    may_be_elapsed: bool = False  # as "0 days 00:05:00"


def holds_halves(cells: pd.Series) -> bool:
    """Whether most of a column's filled `cells` say AM or PM."""
    return bool(len(cells) and cells.str.fullmatch(HALF_OF_DAY.pattern).mean() >= 0.5)


def belongs_to_time(heading: str, follows_time: bool) -> bool:
    """Whether a column of AM and PM is part of the time. It may as well hold a shift, or someone's initials."""
    return bool(HALF_NAME.search(heading) or follows_time) and not STAFF_NAME.search(heading)


def split_stamp(text: str) -> re.Match[str] | None:
    """Match the fields of a stamp. None unless it has a date or a time of day."""
    found = STAMP.fullmatch(text)
    return found if found and (found["hours"] or found["date"]) else None


def seconds_of(found: re.Match[str], number: Callable[[str], Any]) -> Any:
    """The seconds since midnight. `number(field)` gives a field's value or 0, or an array of them for many stamps."""
    hours = number("hours")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "p")
    fraction_s = number("fraction") / 10.0 ** len(found["fraction"] or "")
    return DAY_S * number("days") + HOUR_S * hours + MINUTE_S * number("minutes") + number("seconds") + fraction_s


def misfits_half(found: re.Match[str], hours: Any, half_expected: bool) -> Any:
    """Whether AM or PM is wrong, as in 14:00 AM, or is expected and missing. `hours` may be an array."""
    if found["half"]:
        return (hours > 12) & (found["half"].lower() == "a")
    return (hours >= 1) & (hours <= 12) & half_expected


def with_half(text: str, half: str) -> str:
    """A stamp with the AM or PM of another column, unless it has its own."""
    found = split_stamp(text)
    if not found or not found["hours"] or found["half"] or not HALF_OF_DAY.fullmatch(half):
        return text
    end = max(found.end(field) for field in ("minutes", "seconds", "fraction"))
    return f"{text[:end]} {half}{text[end:]}"


def zone_of(found: re.Match[str]) -> timezone | None:
    try:
        return fixed_zone(found["zone"]) if found["zone"] else None
    except (KeyError, ValueError):
        raise ValueError(f"cannot tell which time zone {found['zone']} is; write an offset such as +01:00") from None


def read_stamp(text: str, half: str | None = None) -> Stamp:
    """Parse a time of day, with any date and zone. `half` is the row's cell in a separate AM/PM column."""
    found = split_stamp(with_half(with_month_numbers(text), half or ""))
    if not found or not found["hours"]:
        raise ValueError(f"expected seconds, or a date and time, got {text!r:.40}")
    if misfits_half(found, int(found["hours"]), half is not None):
        raise ValueError(HALF_FAULT)
    if found["fraction"] and not found["seconds"]:
        raise ValueError(f"{text!r:.40} has minutes and seconds but no hour; write hh:mm:ss")

    seconds = seconds_of(found, lambda field: int(found[field] or 0))
    past_midnight = seconds > DAY_S and not found["days"]
    past_minute = int(found["seconds"] or 0) > 60  # 60 is a leap second
    if past_midnight or past_minute or int(found["minutes"]) >= 60:
        raise ValueError(f"{text!r:.40} is no time of day; write hh:mm:ss, or give seconds in a column time_s")
    return Stamp(seconds, found["date"] or found["late_date"] or "", zone_of(found), bool(found["days"]))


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
    """The days that a date may mean. `order` is `DAY_FIRST` or `MONTH_FIRST` if that is known."""
    with suppress(ValueError):
        if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", text):
            return [date(*map(int, compact.groups()[:3]))]
        if re.fullmatch(r"\d{5,6}(\.\d+)?", text):
            return [from_spreadsheet(float(text)).date()]
        if found := split_stamp(with_month_numbers(text)):
            written = found["date"] or found["late_date"] or ""
            return [days[0] for days in readings([written], order if "." not in written else "")]
    raise ValueError(f"expected a date such as 2024-01-31, got {text!r:.40}")


def is_date(text: str) -> bool:
    """Whether it is a date with no time of day but midnight, which is how pandas prints one."""
    found = split_stamp(with_month_numbers(text))
    if not found or not found["date"]:
        return False
    return not any(int(found[name] or 0) for name in ("hours", "minutes", "seconds"))
