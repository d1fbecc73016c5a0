"""Clock time: from seconds of a record to dates and times."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

Columns = dict[str, Any]  # a table as arrays of equal length; building a DataFrame takes longer than writing it

ISO_LENGTH = len("2024-01-31T12:00:00.000")


def times_at(start_time: datetime, seconds: Any) -> pd.DatetimeIndex:
    """The times `seconds` after the start. They count milliseconds: nanoseconds end in 2262, before MIMIC's dates."""
    start = pd.Timestamp(start_time)
    milliseconds = np.rint(np.asarray(seconds, float) * 1000 + start.microsecond / 1000).astype("timedelta64[ms]")
    return start.replace(microsecond=0).as_unit("ms") + pd.TimedeltaIndex(milliseconds)


def timed(columns: Columns, seconds: str, start_time: datetime | None) -> Columns:
    """Add a `time` column, computed from the column named `seconds`, if the start is known."""
    return columns if start_time is None else {**columns, "time": times_at(start_time, columns[seconds])}


def iso_times(times: pd.DatetimeIndex) -> list[str]:
    if times.tz is None:
        return list(np.datetime_as_string(times.to_numpy(), "ms").tolist())
    if not len(times) or times.tz.utcoffset(None) is None:  # a zone with daylight saving time
        return [time.isoformat(timespec="milliseconds") for time in times]
    zone = times[0].isoformat(timespec="milliseconds")[ISO_LENGTH:]
    return [text + zone for text in iso_times(times.tz_localize(None))]


def time_cell(start_time: datetime | None, time_s: float) -> dict[str, str]:
    """A row's `time` cell, or {} if the start is unknown. It is text, since one table may mix time zones."""
    return {} if start_time is None else {"time": iso_times(times_at(start_time, [time_s]))[0]}


def frame_of(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """A table with `columns`, and with `time` if a row has one."""
    time_column = ["time"] if any("time" in row for row in rows) else []
    return pd.DataFrame(rows, columns=[*columns, *time_column])
