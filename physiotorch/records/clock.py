"""Clock time: from seconds of a record to dates and times."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

Columns = dict[str, Any]  # a table as arrays of one length; a DataFrame takes longer to build than to write

ISO_LENGTH = len("2024-01-31T12:00:00.000")


def times_at(start_time: datetime, seconds: Any) -> pd.DatetimeIndex:
    """In milliseconds, since pandas' usual nanoseconds end in the year 2262, and MIMIC's dates do not."""
    start = pd.Timestamp(start_time)
    milliseconds = np.rint(np.asarray(seconds, float) * 1000 + start.microsecond / 1000).astype("timedelta64[ms]")
    return start.replace(microsecond=0).as_unit("ms") + pd.TimedeltaIndex(milliseconds)


def timed(columns: Columns, seconds: str, start_time: datetime | None) -> Columns:
    """Where the start is known, the column named `seconds` is also given as a `time`."""
    return columns if start_time is None else {**columns, "time": times_at(start_time, columns[seconds])}


def iso_times(times: pd.DatetimeIndex) -> list[str]:
    if times.tz is None:
        return list(np.datetime_as_string(times.to_numpy(), "ms").tolist())
    if not len(times) or times.tz.utcoffset(None) is None:  # a zone with summer time
        return [time.isoformat(timespec="milliseconds") for time in times]
    zone = times[0].isoformat(timespec="milliseconds")[ISO_LENGTH:]
    return [text + zone for text in iso_times(times.tz_localize(None))]


def time_cell(start_time: datetime | None, time_s: float) -> dict[str, str]:
    """A row's `time`, as text since one table may hold records of many zones. Nothing if the start is not known."""
    return {} if start_time is None else {"time": iso_times(times_at(start_time, [time_s]))[0]}


def frame_of(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """A table with `columns`, and with `time` if a row has one."""
    return pd.DataFrame(rows, columns=[*columns, *["time"] * any("time" in row for row in rows)])
