"""Which columns of a table tell the time, and which are signals."""

import re
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ, Kind, named_kind
from physiotorch.records.shapes import Shape, excerpt_slices, prevailing_shape
from physiotorch.records.tables import clock
from physiotorch.records.tables.layout import Layout, is_time, unit_in_name
from physiotorch.records.tables.sampling import fill_in, regular_places

COUNTER_NAME = re.compile(
    r"|#|n|no\.?|nr\.?|index|idx|row|frame|samples?([ _]?(#|no\.?|nr\.?|number|index|interval))?|unnamed: 0"
)
TREND_NAME = re.compile(r"mean.*|.*mean|sys.*|dia.*|s[pa]o2|rr")
FASTEST_STATED_HZ = 10_000


class Placed(NamedTuple):
    fs: float
    places: np.ndarray  # (row,) in samples from the first
    signals: pd.DataFrame
    origin_s: float = 0.0  # of the first row
    start_time: datetime | None = None


def place_rows(table: pd.DataFrame, layout: Layout, fs: float | None) -> Placed:
    """The rate, each row's sample, and the columns that are signals."""
    table, halves = _take_halves(table, layout)
    stamps = [j for j in table.columns if not pd.api.types.is_float_dtype(table[j])]
    timers = [j for j in table.columns if j not in stamps and _counts_time(layout, table[j], j)]
    counters = [j for j in table.columns if j not in stamps + timers and _is_counter(layout.names[j], table[j])]
    # "T" may as well be a temperature, and stamps that tell the rows apart need no unit.
    timers = [j for j in timers if table[j].dropna().is_monotonic_increasing or (j == timers[0] and not stamps)]
    stamped = bool(stamps) and not (timers and table[stamps].dropna().duplicated().any())
    times, signals = table[stamps if stamped else timers[:1]], table.drop(columns=stamps + timers + counters)
    signals = signals[[j for j in signals.columns if layout.names[j] or signals[j].notna().any()]]
    if not times.notna().all(axis=1).any() or not times.shape[1]:
        return _untimed(table, signals, counters, layout, fs)

    begun = table.notna().any(axis=1).cummax()
    (time_s, origin_s, start_time), signals = _read_clock(times[begun], halves, signals[begun], layout, fs)
    if len(time_s) > 1 and (np.diff(time_s) < 0).all():  # the newest row comes first
        origin_s, start_time = max(origin_s + time_s[-1], 0), _later(start_time, time_s[-1])
        time_s, signals = time_s[::-1] - time_s[-1], signals[::-1]
    if start_time is None and not stamped and origin_s < 1:  # a later origin leaves open which moment is stated
        start_time = layout.stated.start_time
    rate, places = regular_places(time_s, signals.index.to_numpy(), fs)
    if stamped and (np.diff(time_s) == 0).any():  # a coarse clock's first tick began before the first row
        ticks = np.unique(time_s, return_index=True)[1][:2]
        start_time = _later(start_time, max((time_s - places / rate)[ticks]))
    return Placed(rate, places, signals, origin_s, start_time)


def _take_halves(table: pd.DataFrame, layout: Layout) -> tuple[pd.DataFrame, pd.Series | None]:
    """The table without its columns of AM and PM, and the one of those that is part of the time."""
    texts = [j for j in table.columns if table[j].dtype.kind not in "fM"]
    halves = [j for j in texts if clock.holds_halves(table[j].dropna()[:100])]
    if not halves:
        return table, None
    of_time = [j for j in halves if clock.belongs_to_time(layout.names[j], follows_time=j - 1 in texts)]
    return table.drop(columns=halves), table[of_time[0]].fillna("") if of_time else None


def _read_clock(
    times: pd.DataFrame, halves: pd.Series | None, signals: pd.DataFrame, layout: Layout, fs: float | None
) -> tuple[clock.Clock, pd.DataFrame]:
    """The times, and the rows of `signals` that have one."""
    timed, first = times.notna().all(axis=1).to_numpy(), times.columns[0]
    stamped = None if times[first].dtype.kind == "f" else _stamp_clock(times[timed], halves, layout.units[first], fs)
    values = stamped.elapsed_s if stamped else times[first].to_numpy()[timed]
    if not (untimed := ~timed & signals.notna().any(axis=1)).any():
        signals = signals[timed]
    elif (values := fill_in(values, np.flatnonzero(timed), len(times))) is None:
        raise ValueError(f"line {untimed.idxmax()}: the row has values but no time")
    if stamped:
        return clock.Clock(values - values[0], 0.0, _later(stamped.start_time, values[0])), signals
    unit_s = clock.unit_of_time(layout.units[first]) or unit_in_name(layout.names[first])
    return clock.from_numbers(values, unit_s, fs or layout.stated.fs, partial(_content, signals, layout)), signals


def _later(start_time: datetime | None, seconds: float) -> datetime | None:
    return start_time and start_time + timedelta(seconds=seconds)


def _stamp_clock(times: pd.DataFrame, halves: pd.Series | None, unit: str, fs: float | None) -> clock.Clock:
    first = times.iloc[:, 0]
    if first.dtype.kind != "M":
        return clock.from_stamps(_one_stamp(times), unit, fs, None if halves is None else halves.loc[times.index])
    start = first.iloc[0]
    return clock.Clock((first - start).dt.total_seconds().to_numpy(), 0.0, start.to_pydatetime(warn=False))


def _untimed(
    table: pd.DataFrame, signals: pd.DataFrame, counters: list[int], layout: Layout, fs: float | None
) -> Placed:
    """PhysioNet states the interval as the unit of its row numbers. Those, if there are any, show the gaps."""
    if _has_start_and_rate(signals):
        (start, rate), rest = signals.iloc[:2, 0], signals[2:]
        return Placed(rate, np.arange(len(rest)), rest, 0.0, clock.numeric_start(start))
    interval = next((found for j in counters if (found := re.fullmatch(r"([\d.]+) sec", layout.units[j]))), None)
    rate = 1 / float(interval[1]) if interval else (fs or layout.stated.fs)
    if not rate or not len(table):
        raise ValueError("it has no time column, so give the sampling rate (--fs, or fs=)")
    numbered = [j for j in counters if table[j].notna().all() and table[j].diff().min() == 1]
    places = table[numbered[0]].to_numpy(np.int64) if numbered else np.arange(len(table))
    return Placed(rate, places - places[0], signals, 0.0, layout.stated.start_time)


def _has_start_and_rate(signals: pd.DataFrame) -> bool:
    """Whether each column begins with one Unix time, which no later value comes near, and one rate."""
    if len(signals) < 3 or not signals.shape[1] or np.ptp(signals[:2].to_numpy(), axis=1).any():
        return False
    start, rate = signals.iloc[:2, 0]
    dated = clock.UNIX_TIME_S[0] < start < clock.UNIX_TIME_S[1] and not (signals[2:].abs() > start / 10).any(axis=None)
    return bool(dated and 0 < rate <= FASTEST_STATED_HZ)


def _counts_time(layout: Layout, values: pd.Series, column: int) -> bool:
    name, rate = layout.names[column], layout.stated.fs
    if column == 0 and not name and rate and len(values) > 2:
        return bool(np.isclose(values.diff().median() * rate, 1, rtol=0.01))
    return is_time(name) or (column == 0 and clock.unit_of_time(layout.units[column] or name) is not None)


def _is_counter(name: str, column: pd.Series) -> bool:
    return (
        bool(COUNTER_NAME.fullmatch(name.lower())) and column.dropna().is_monotonic_increasing and column.nunique() > 1
    )


def _content(signals: pd.DataFrame, layout: Layout, fs: float) -> clock.Content:
    """What the columns hold, by their names, or by their shapes if the rate were `fs`."""
    names = [layout.names[j] for j in signals.columns]
    if {Kind.ECG, Kind.PPG} & set(map(named_kind, names)):
        return "waveforms"
    for _, column in signals.items() if fs >= SLOWEST_WAVEFORM_HZ else ():
        excerpts = (column.to_numpy()[part] for part in excerpt_slices(len(column), fs))
        if prevailing_shape([x for x in excerpts if np.ptp(x) > 0], fs) in (Shape.PULSES, Shape.SPIKES):
            return "waveforms"
    trends = any(named_kind(name) is Kind.NUMERIC or TREND_NAME.fullmatch(name.lower()) for name in names)
    return "trends" if trends else "unknown"


def _one_stamp(times: pd.DataFrame) -> pd.Series:
    """The first column with a time of day, after the one with the date if that stands apart."""
    clocks = [j for j in times.columns if times[j][:10].str.contains(":").any()]
    dates = [j for j in times.columns if j not in clocks]
    if dates and clocks and times[clocks[0]][:10].str.match(r"\d+:").all():
        return times[dates[0]] + " " + times[clocks[0]]
    return times[(clocks or dates)[0]]
