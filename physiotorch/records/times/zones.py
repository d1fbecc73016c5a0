"""Time zones, and the two nights a year on which a local clock jumps."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

HOUR_S = 3600  # seconds in an hour
GLIMPSES = 100_000  # a long table is first checked for jumps at only this many rows, which is faster
QUARTER_HOUR_S = 900  # zones change their offset only on the quarter hour
# Hours ahead of UTC. CST, IST and BST are left out, because each stands for several zones.
ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?")
# One zone for each of the common rules of daylight saving time.
SUMMER_TIME_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)


def read_zone(text: str) -> tzinfo:
    """An offset from UTC, a name such as Europe/Berlin, or an abbreviation."""
    with suppress(KeyError, OSError, ValueError):
        if text.upper() in ("Z", "UTC", "GMT") or OFFSET.fullmatch(text):
            return fixed_zone(text)
        return ZoneInfo(text)
    with suppress(KeyError, ValueError):
        return fixed_zone(text)
    raise ValueError(f"expected a time zone such as +01:00 or Europe/Berlin, got {text!r:.40}")


def fixed_zone(text: str) -> timezone:
    """The zone of an offset or an abbreviation. Raises `KeyError` for an unknown abbreviation."""
    if not (offset := OFFSET.fullmatch(text)):
        hours = ABBREVIATIONS[text.upper()]
        return timezone(timedelta(hours=hours)) if hours else UTC
    distance = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
    return timezone(distance if offset["sign"] == "+" else -distance)


def true_elapsed_s(shown_s: np.ndarray, first: datetime, zone: tzinfo) -> np.ndarray:
    """Convert wall-clock seconds since `first` into elapsed seconds, undoing the daylight saving changes of `zone`."""
    if len(shown_s) > 1 and (np.diff(shown_s) <= 0).all():  # the newest row comes first
        earliest = first + timedelta(seconds=shown_s[-1])
        backwards_s = true_elapsed_s(shown_s[::-1] - shown_s[-1], earliest, zone)
        return backwards_s[::-1] - backwards_s[-1]
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    quarter_of_row, quarters = pd.factorize((shown_s + (first - midnight).total_seconds()) // QUARTER_HOUR_S)
    moments = [midnight + timedelta(seconds=QUARTER_HOUR_S * quarter) for quarter in quarters]
    first_pass_s, second_pass_s = np.array([_offsets_s(moment, zone) for moment in moments]).T

    # When the clock is set back, an hour is shown twice. The rows within an hour of that step are its second pass.
    set_back_to_s = np.where(np.diff(shown_s, prepend=shown_s[0]) < 0, shown_s, np.nan)
    is_second_pass = abs(shown_s - pd.Series(set_back_to_s).ffill().to_numpy()) < HOUR_S
    offset_s = np.where(is_second_pass, second_pass_s[quarter_of_row], first_pass_s[quarter_of_row])
    return shown_s - (offset_s - offset_s[0])


def refuse_change_of_time(shown_s: np.ndarray, first: datetime) -> None:
    """Refuse a one-hour jump at a daylight saving change. Without a zone, it may or may not be a gap."""
    glimpses_s = np.append(shown_s[:: len(shown_s) // GLIMPSES + 1], shown_s[-1])
    if (np.abs(np.diff(glimpses_s)) < HOUR_S / 2).all():
        return
    steps_s = np.diff(shown_s)
    usual_s = np.abs(steps_s[:1000])
    slack_s = min(3 * np.median(usual_s[usual_s > 0]), HOUR_S / 2) if usual_s.any() else 0
    for row in np.flatnonzero((steps_s > HOUR_S) | (steps_s < -HOUR_S / 2)):
        if abs(abs(steps_s[row]) - HOUR_S) > slack_s:
            continue
        middle = first + timedelta(seconds=shown_s[row : row + 2].mean())
        if any(_is_changing(middle, name) for name in SUMMER_TIME_ZONES):
            raise ValueError(
                f"the clock jumps by an hour on {middle:%Y-%m-%d}, when summer time begins or ends. State time.zone "
                "in a layout (--layout): the ward's, such as Europe/Berlin, or UTC if its clock never changes"
            )


def _is_changing(moment: datetime, zone_name: str) -> bool:
    """Whether that time of day is skipped or repeated."""
    with suppress(KeyError):  # a system may lack the table of zones
        return len(set(_offsets_s(moment, ZoneInfo(zone_name)))) > 1
    return False


def _offsets_s(moment: datetime, zone: tzinfo) -> list[float]:
    """The offset from UTC, before and after any change at that time of day."""
    offsets = (moment.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return [offset.total_seconds() if offset else 0.0 for offset in offsets]
