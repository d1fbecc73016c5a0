"""Time zones, and the two nights a year on which a local clock jumps."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

HOUR_S = 3600  # seconds in an hour
QUARTER_HOUR_S = 900  # zones change their offset only on the quarter hour
# Hours ahead of UTC. CST, IST and BST are left out, because each stands for several zones.
ABBREVIATIONS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
OFFSET = re.compile(r"(?:UTC|GMT)? ?(?P<sign>[-+])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?")
# One zone for each of the common rules of daylight saving time.
SUMMER_TIME_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)


def fixed_zone(text: str) -> timezone | None:
    """The zone of an offset from UTC, or of an abbreviation that has only one meaning."""
    if offset := OFFSET.fullmatch(text):
        distance = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(distance if offset["sign"] == "+" else -distance)
    return timezone(timedelta(hours=ABBREVIATIONS[text.upper()])) if text.upper() in ABBREVIATIONS else None


def read_zone(text: str) -> tzinfo:
    """A name such as Europe/Berlin, an offset from UTC, or an abbreviation."""
    zone = fixed_zone(text)
    with suppress(KeyError, OSError, ValueError):
        return UTC if text in ("UTC", "GMT") else ZoneInfo(text)
    if zone is None:
        raise ValueError(f"expected a time zone such as +01:00 or Europe/Berlin, got {text!r:.40}")
    return zone


def later(start_time: datetime | None, seconds: float) -> datetime | None:
    """Add elapsed seconds to a time. The sum is taken in UTC, since a local clock may jump in between."""
    if start_time is None or start_time.tzinfo is None:
        return start_time and start_time + timedelta(seconds=seconds)
    return (start_time.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start_time.tzinfo)


def true_elapsed_s(shown_s: np.ndarray, first: datetime, zone: tzinfo) -> np.ndarray:
    """Convert wall-clock seconds since `first` into elapsed seconds, undoing the daylight saving changes of `zone`."""
    midnight = pd.Timestamp(first).normalize()
    quarters = (shown_s + (first - midnight).total_seconds()) // QUARTER_HOUR_S
    starts = np.flatnonzero(np.diff(quarters, prepend=np.nan))
    shown = midnight + pd.TimedeltaIndex((QUARTER_HOUR_S * quarters[starts]).astype("timedelta64[s]"))
    try:
        in_utc = shown.tz_localize(zone, ambiguous="infer").tz_convert(None)
    except Exception:  # its type depends on the version of pandas
        raise ValueError(
            f"it has times that the clocks of {zone} skip or show twice when summer time begins or ends, and its rows "
            "do not show which are meant. Write their offsets, or state one such as +02:00 as time.zone in the layout"
        ) from None
    offsets_s = (shown - in_utc).total_seconds().to_numpy()
    return shown_s - np.repeat(offsets_s - offsets_s[0], np.diff(starts, append=len(shown_s)))


def refuse_change_of_time(shown_s: np.ndarray, first: datetime) -> None:
    """Refuse a one-hour jump at a daylight saving change. Without a zone, it may or may not be a gap."""
    steps_s = np.diff(shown_s)
    if max(steps_s.max(initial=0), -steps_s.min(initial=0)) < HOUR_S / 2:
        return
    usual_s = np.abs(steps_s[:1000])
    slack_s = min(3 * np.median(usual_s[usual_s > 0]), HOUR_S / 2) if usual_s.any() else 0
    jumps = np.flatnonzero((steps_s > HOUR_S) | (steps_s < -HOUR_S / 2))
    jumps = jumps[abs(abs(steps_s[jumps]) - HOUR_S) <= slack_s]
    middles = first + pd.TimedeltaIndex((shown_s[jumps] + steps_s[jumps] / 2).astype("timedelta64[s]"))
    for zone in SUMMER_TIME_ZONES:
        changing = middles[middles.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna()]
        if len(changing):
            raise ValueError(
                f"the clock jumps by an hour on {changing[0]:%Y-%m-%d}, when summer time begins or ends. State "
                "time.zone in a layout (--layout): the ward's, such as Europe/Berlin, or UTC if its clock never changes"
            )
