"""Which columns of a table tell the time, and which are signals."""

import re
from functools import partial

import numpy as np
import pandas as pd

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ, Kind, named_kind
from physiotorch.records.shapes import Shape, excerpt_slices, prevailing_shape
from physiotorch.records.tables import clock
from physiotorch.records.tables.layout import Layout, is_time
from physiotorch.records.tables.sampling import regular_places

COUNTER_NAME = re.compile(
    r"|#|n|no\.?|nr\.?|index|idx|row|frame|samples?([ _]?(#|no\.?|nr\.?|number|index|interval))?|unnamed: 0"
)
TREND_NAME = re.compile(r"mean.*|sys.*|dia.*|s[pa]o2|rr")


def place_rows(table: pd.DataFrame, layout: Layout, fs: float | None) -> tuple[float, np.ndarray, pd.DataFrame]:
    """The rate, each row's sample, and the columns that are signals."""
    stamps = [j for j in table.columns if not pd.api.types.is_float_dtype(table[j])]
    timers = [j for j in table.columns if j not in stamps and _counts_time(layout.names[j], layout.units[j], j)]
    counters = [j for j in table.columns if j not in stamps + timers and _is_counter(layout.names[j], table[j])]
    # "T" may as well be a temperature, and stamps that tell the rows apart need no unit.
    timers = [j for j in timers if table[j].dropna().is_monotonic_increasing or (j == timers[0] and not stamps)]
    stamped = bool(stamps) and not (timers and table[stamps].dropna().duplicated().any())
    times, signals = table[stamps if stamped else timers[:1]], table.drop(columns=stamps + timers + counters)
    signals = signals[[j for j in signals.columns if layout.names[j] or signals[j].notna().any()]]
    if not times.shape[1]:
        return *_untimed_places(table, counters, layout, fs), signals

    timed = times.notna().all(axis=1)
    if (untimed := ~timed & signals.notna().any(axis=1)).any():
        raise ValueError(f"line {untimed.idxmax()}: the row has values but no time")
    times, signals, first = times[timed], signals[timed], times.columns[0]
    if not stamped:
        unit_s = clock.unit_of_time(layout.units[first]) or clock.unit_of_time(layout.names[first])
        time_s = clock.from_numbers(times[first].to_numpy(), unit_s, fs, partial(_content, signals, layout))
    else:
        time_s = clock.from_stamps(_one_stamp(times), layout.units[first], fs)
    if len(time_s) > 1 and (np.diff(time_s) < 0).all():  # the newest row comes first
        time_s, signals = time_s[::-1] - time_s[-1], signals[::-1]
    return *regular_places(time_s, signals.index.to_numpy(), fs), signals


def _untimed_places(
    table: pd.DataFrame, counters: list[int], layout: Layout, fs: float | None
) -> tuple[float, np.ndarray]:
    """PhysioNet states the interval as the unit of its row numbers. Those, if there are any, show the gaps."""
    interval = next((found for j in counters if (found := re.fullmatch(r"([\d.]+) sec", layout.units[j]))), None)
    if not (rate := 1 / float(interval[1]) if interval else fs) or not len(table):
        raise ValueError("it has no time column, so give the sampling rate (--fs, or fs=)")
    numbered = [j for j in counters if table[j].notna().all() and table[j].diff().min() == 1]
    places = table[numbered[0]].to_numpy(np.int64) if numbered else np.arange(len(table))
    return rate, places - places[0]


def _counts_time(name: str, unit: str, column: int) -> bool:
    return is_time(name) or (column == 0 and clock.unit_of_time(unit or name) is not None)


def _is_counter(name: str, column: pd.Series) -> bool:
    return (
        bool(COUNTER_NAME.fullmatch(name.lower())) and column.dropna().is_monotonic_increasing and column.nunique() > 1
    )


def _content(signals: pd.DataFrame, layout: Layout, fs: float) -> clock.Content:
    """What the columns hold, by their names, or by their shapes if the rate were `fs`."""
    names = [layout.names[j] for j in signals.columns]
    if {Kind.ECG, Kind.PPG} & set(map(named_kind, names)):
        return "waveforms"
    if any(named_kind(name) is Kind.NUMERIC or TREND_NAME.fullmatch(name.lower()) for name in names):
        return "trends"
    for _, column in signals.items() if fs >= SLOWEST_WAVEFORM_HZ else ():
        excerpts = (column.to_numpy()[part] for part in excerpt_slices(len(column), fs))
        if prevailing_shape([x for x in excerpts if np.ptp(x) > 0], fs) in (Shape.PULSES, Shape.SPIKES):
            return "waveforms"
    return "unknown"


def _one_stamp(times: pd.DataFrame) -> pd.Series:
    """The first column with a time of day, after the one with the date if that stands apart."""
    clocks = [j for j in times.columns if times[j][:10].str.contains(":").any()]
    dates = [j for j in times.columns if j not in clocks]
    if dates and clocks and times[clocks[0]][:10].str.match(r"\d+:").all():
        return times[dates[0]] + " " + times[clocks[0]]
    return times[(clocks or dates)[0]]
