"""Which column of a table tells the time, and the time of each row."""

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from physiotorch.records.kinds import Kind, named_kind
from physiotorch.records.layout import Layout, Settings
from physiotorch.records.shapes import shows_beats
from physiotorch.records.tables.structure import is_time, unit_in_name
from physiotorch.records.tables.table import Table, time_places
from physiotorch.records.times import numeric
from physiotorch.records.times.numeric import Clock
from physiotorch.records.times.stamps import FORMAT_REMEDY, Stamp, from_stamps, read_stamp
from physiotorch.records.times.zones import fixed_zone, later, refuse_change_of_time, true_elapsed_s

COUNTER_NAME = re.compile(
    r"|#|n|no\.?|nr\.?|index|idx|row|frame|samples?([ _]?(#|no\.?|nr\.?|number|index|interval))?|unnamed: 0"
)
TREND_NAME = re.compile(r"mean.*|.*mean|sys.*|dia.*|s[pa]o2|rr")


class TimedRows(NamedTuple):
    """A table and its clock. Only the signal columns and the rows that have a time are left."""

    table: Table
    clock: Clock
    columns: list[str]  # the names of the time columns; empty if the rows are taken to be evenly spaced
    even_fs: float | None = None  # the sampling rate in that case

    @property
    def description(self) -> str:
        return f"{' and '.join(self.columns)}: {self.clock.form}" if self.columns else self.clock.form

    @property
    def settings(self) -> Settings:
        """The layout settings that would give the same clock."""
        if not self.columns:
            return {}
        column = self.columns[0] if len(self.columns) == 1 else self.columns
        return {"time": {"column": column} | ({"format": self.clock.unit} if self.clock.unit else {})}


def time_rows(table: Table, layout: Layout, fs: float | None) -> TimedRows:
    """Choose the table's clock: its stamps, a numeric time column, or else a sampling rate."""
    structure = table.structure
    roles = table.roles
    stated = time_places(structure, layout)
    has_stamps = bool(table.stamps) and not np.isnan(table.stamps["seconds"]).all()
    timers = _timers(table, stated, has_stamps)
    if not (timers or has_stamps or fs or structure.stated.fs) and _begins_with_seconds(table):
        timers = [0]
    counters = [j for j in table.numbers if j not in timers and _is_counter(structure.names[j], table.numbers[j])]
    signals = replace(table, numbers=_signal_columns(table, timers + counters))

    # Stamps need no unit, but they may be too coarse to tell the rows apart.
    if has_stamps and (stated or not timers or not _has_repeated_stamps(table)):
        used = roles.stamp if roles.half is None else [*roles.stamp, roles.half]
        signals, row_clock = _by_stamps(signals, layout, fs)
    elif timers:
        used = timers[:1]
        signals, row_clock = _by_numbers(signals, table.numbers[timers[0]], timers[0], layout, fs)
    else:
        return _untimed(signals, [(j, table.numbers[j]) for j in counters], fs)

    roles.skipped |= {j: "another column gives the time" for j in [*timers, *roles.stamp] if j not in used}
    row_clock = _in_zone(row_clock, table, layout)
    if len(row_clock.elapsed_s) > 1 and (row_clock.elapsed_s[1:] < row_clock.elapsed_s[:-1]).all():
        signals = signals.rows(slice(None, None, -1))
        row_clock = _oldest_first(row_clock)
    # Use the start that a title states only if the times begin near 0. Otherwise it could mean second 0 or row 1.
    if row_clock.start_time is None and row_clock.unit and row_clock.origin_s < 1:
        row_clock = row_clock._replace(start_time=structure.stated.start_time)
    return TimedRows(signals, row_clock, [structure.labels[j] for j in used])


def _has_repeated_stamps(table: Table) -> bool:
    return bool(((np.diff(table.stamps["seconds"]) == 0) & (np.diff(table.stamps["hours"].codes) == 0)).any())


def _timers(table: Table, stated: list[int], has_stamps: bool) -> list[int]:
    """The columns of numbers that count time, the best one first."""
    if stated and not has_stamps and not (stated[0] in table.numbers and len(stated) == 1):
        raise ValueError("the layout's time.column holds neither numbers nor known stamps; state time.format too")
    named = [j for j, values in table.numbers.items() if _counts_time(table, j) and not np.isnan(values).all()]
    # "T" may as well be a temperature. A faulty clock is kept if it is the only one, so that its fault is reported.
    timers = [j for j in named if _never_falls(table.numbers[j]) or (j == named[0] and not has_stamps)]
    timers.sort(key=lambda j: np.nanmin(table.numbers[j]) == np.nanmax(table.numbers[j]))
    if stated and not has_stamps:
        return stated + [j for j in timers if j not in stated and _never_falls(table.numbers[j])]
    return timers


def _signal_columns(table: Table, clocks: list[int]) -> dict[int, np.ndarray]:
    """The columns that are not clocks. The unnamed, empty column that a trailing separator leaves is dropped."""
    names = table.structure.names
    return {
        j: values for j, values in table.numbers.items() if j not in clocks and (names[j] or (~np.isnan(values)).any())
    }


def _by_stamps(signals: Table, layout: Layout, fs: float | None) -> tuple[Table, Clock]:
    has_time = ~np.isnan(signals.stamps["seconds"])
    stamps = signals.rows(has_time).stamps
    hours = [_read_hour(signals, text, layout) for text in stamps["hours"].categories]
    unit = signals.structure.units[signals.roles.stamp[0]]
    stamped = from_stamps(hours, stamps["hours"].codes, stamps["seconds"], unit, fs)
    signals, time_s = _rows_with_times(replace(signals, stamps={}), has_time, stamped.elapsed_s)
    first_s = float(time_s[0])  # before the first stamp, where only some rows have one
    return signals, stamped._replace(
        elapsed_s=time_s - first_s if first_s else time_s, start_time=later(stamped.start_time, first_s)
    )


def _read_hour(table: Table, text: str, layout: Layout) -> Stamp:
    try:
        hour = read_stamp(text, half_expected=table.roles.half is not None)
    except ValueError as error:
        line = table.lines[table.stamps["hours"] == text][0]
        raise ValueError(f"line {line}: {error}; mend it, {FORMAT_REMEDY}") from None
    if hour.zone and not (fixed_zone(hour.zone) or layout.time.zone):
        raise ValueError(
            f"cannot tell which time zone {hour.zone} is; write an offset such as +01:00, "
            "or state time.zone in a layout (--layout)"
        )
    return hour


def _by_numbers(signals: Table, values: np.ndarray, j: int, layout: Layout, fs: float | None) -> tuple[Table, Clock]:
    structure = signals.structure
    has_time = ~np.isnan(values)
    signals, values = _rows_with_times(signals, has_time, values[has_time].astype(float, copy=False))
    fs = fs or structure.stated.fs
    unit_s = numeric.stated_unit_s(layout.time.format, values[0], fs)
    unit_s = unit_s or numeric.unit_of_time(structure.units[j]) or unit_in_name(structure.names[j])
    return signals, numeric.from_numbers(values, unit_s, fs, partial(_content, signals))


def _rows_with_times(signals: Table, has_time: np.ndarray, times: np.ndarray) -> tuple[Table, np.ndarray]:
    """Give every row with values a time, by interpolation if needed. `times` are those of the rows that have one."""
    if has_time.all():
        return signals, times
    has_values = signals.has_values()
    lacks_time = has_values & ~has_time
    if not lacks_time.any():
        return signals.rows(has_time), times
    first = int((has_values | has_time).argmax())
    rows = np.flatnonzero(has_time) - first
    row_count = len(has_time) - first
    if 2 <= len(rows) <= row_count / 2:  # a few rows have times, which must lie on a line
        step = (times[-1] - times[0]) / (rows[-1] - rows[0])
        line = times[0] + step * (np.arange(row_count) - rows[0])
        if step > 0 and np.abs(line[rows] - times).max() <= step / 2:
            return signals.rows(slice(first, None)), line
    raise ValueError(f"line {signals.lines[lacks_time.argmax()]}: the row has values but no time")


def _in_zone(row_clock: Clock, table: Table, layout: Layout) -> Clock:
    start_time = row_clock.start_time
    zone = layout.time.zone or table.zone
    if start_time is None:
        return row_clock
    if start_time.tzinfo:
        return row_clock._replace(start_time=start_time.astimezone(zone) if zone else start_time)
    if zone is None:
        refuse_change_of_time(row_clock.elapsed_s, start_time)
        return row_clock
    elapsed_s = true_elapsed_s(row_clock.elapsed_s, start_time, zone)
    return row_clock._replace(elapsed_s=elapsed_s, start_time=start_time.replace(tzinfo=zone))


def _oldest_first(row_clock: Clock) -> Clock:
    oldest_s = row_clock.elapsed_s[-1]
    origin_s = row_clock.origin_s + oldest_s
    return row_clock._replace(
        elapsed_s=row_clock.elapsed_s[::-1] - oldest_s,
        origin_s=max(origin_s, 0),
        zero_s=0.0 if row_clock.start_time else row_clock.zero_s + min(origin_s, 0),
        start_time=later(row_clock.start_time, oldest_s),
    )


def _untimed(signals: Table, counters: list[tuple[int, np.ndarray]], fs: float | None) -> TimedRows:
    """The clock of a table without a time column. A column of row numbers, if there is one, shows the gaps."""
    structure = signals.structure
    start_time = structure.stated.start_time
    description = "no time column; the file states the rate"
    # PhysioNet's exports state the sampling interval as the unit of their row numbers.
    intervals = [found[1] for j, _ in counters if (found := re.fullmatch(r"(\d*\.?\d+) sec", structure.units[j]))]
    if _has_start_and_rate(signals):
        start, rate = next(iter(signals.numbers.values()))[:2].tolist()
        signals = signals.rows(slice(2, None))
        start_time = numeric.numeric_start(start)
        counters = []
    elif intervals and float(intervals[0]):
        rate = 1 / float(intervals[0])
    elif structure.stated.fs:
        rate = structure.stated.fs
    else:
        rate = fs
        description = "no time column; the rate was given"
    if not rate or not len(signals.lines):
        raise ValueError(
            "it has no time column, so give the sampling rate (--fs, or fs=), "
            "or state time.column in a layout (--layout)"
        )
    numbered = [values for _, values in counters if not np.isnan(values).any() and np.diff(values).min() == 1]
    rows = numbered[0] - numbered[0][0] if numbered else np.arange(len(signals.lines))
    return TimedRows(signals, Clock(rows / rate, 0.0, start_time, description), [], rate)


def _has_start_and_rate(signals: Table) -> bool:
    """Whether the first two rows hold a Unix time and a sampling rate instead of samples, as Empatica writes them."""
    columns = list(signals.numbers.values())
    first_two_rows = {tuple(column[:2]) for column in columns}  # every column must repeat the same two values
    if len(signals.lines) < 3 or len(first_two_rows) != 1:
        return False
    start, rate = columns[0][:2]
    is_dated = numeric.UNIX_TIME_S[0] < start < numeric.UNIX_TIME_S[1]
    stands_out = not any((abs(column[2:]) > start / 10).any() for column in columns)
    return bool(is_dated and stands_out and 0 < rate <= numeric.FASTEST_USUAL_HZ)


def _counts_time(table: Table, j: int) -> bool:
    structure = table.structure
    values = table.numbers[j]
    name = structure.names[j]
    rate = structure.stated.fs
    if j == 0 and not name and rate and len(values) > 2:  # an unnamed first column must step at the stated rate
        steps = np.diff(values[~np.isnan(values)])
        return bool(len(steps) and np.isclose(np.median(steps) * rate, 1, rtol=0.01))
    return is_time(name) or (j == 0 and numeric.unit_of_time(structure.units[j] or name) is not None)


def _begins_with_seconds(table: Table) -> bool:
    """Whether the first column, whatever its name, rises in steps at which the other columns show a heartbeat."""
    if 0 not in table.numbers or len(table.lines) < 3:
        return False
    steps = np.diff(table.numbers[0])
    step = np.median(steps)
    if not (steps > 0).all() or not 1 / numeric.FASTEST_USUAL_HZ <= step <= numeric.SLOWEST_STEP_S:
        return False
    return any(shows_beats(values, 1 / step) for j, values in table.numbers.items() if j != 0)


def _never_falls(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return bool((present[1:] >= present[:-1]).all())


def _is_counter(name: str, values: np.ndarray) -> bool:
    if not COUNTER_NAME.fullmatch(name.lower()) or np.isnan(values).all():
        return False
    return _never_falls(values) and np.nanmin(values) < np.nanmax(values)


def _content(signals: Table, fs: float) -> numeric.Content:
    """Whether the columns hold waveforms or trends, judged by their names, or by their shapes at the rate `fs`."""
    names = [signals.structure.names[j] for j in signals.numbers]
    if signals.roles.variable is not None:
        names += list(signals.words[signals.roles.variable].categories)
    if {Kind.ECG, Kind.PPG} & set(map(named_kind, names)):
        return "waveforms"
    if any(shows_beats(values, fs) for values in signals.numbers.values()):
        return "waveforms"
    has_trends = any(named_kind(name) is Kind.NUMERIC or TREND_NAME.fullmatch(name.lower()) for name in names)
    return "trends" if has_trends else "unknown"
