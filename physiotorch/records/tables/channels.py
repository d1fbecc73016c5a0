"""From a table's timed rows to a track for each channel. A channel is a column, or a variable of a long table."""

import re

import numpy as np
import pandas as pd

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ, words_of
from physiotorch.records.layout import ONE_RECORDING_REMEDY, Layout
from physiotorch.records.limits import MINUTE_S, MOST_CHANNELS
from physiotorch.records.tables.roles import RATE_NAME, VARIABLE_NAMES
from physiotorch.records.tables.sampling import TIME_REPEATS, regular_places
from physiotorch.records.tables.structure import Structure
from physiotorch.records.tables.table import Table
from physiotorch.records.tables.timing import Timed, later
from physiotorch.records.tracks import Track, Tracks
from physiotorch.records.units import name_and_unit

GENERIC_NAME = re.compile(r"(ch(annel)? ?\d+)?", re.IGNORECASE)
SPARSE_ROWS = 10  # a column that fills at most one row in this many is a slower channel, even if unevenly
LONGEST_PACKET_S = 2.5  # a device sends its samples more often than this; a longer list is a window
SHARED_TIMES = 0.5  # a variable with fewer distinct times per row than this has a clock coarser than its samples


def is_long(timed: Timed, layout: Layout) -> bool:
    """Whether the table has a row for each value of each channel.

    Columns named `label` and `value` are not enough: they may be one annotated signal, whose times do not repeat.
    """
    table = timed.table
    if table.roles.variable is None or layout.long:
        return layout.long is not None
    if len(table.words[table.roles.variable].categories) < 2 or table.roles.value not in table.numbers:
        return False
    names_variables = re.fullmatch(VARIABLE_NAMES[0], table.structure.names[table.roles.variable].lower())
    return bool(names_variables or (np.diff(timed.clock.elapsed_s) <= 0).any())


def column_tracks(timed: Timed, layout: Layout, fs: float | None) -> Tracks:
    """A track for each column of a wide table."""
    table = timed.table
    time_s = timed.clock.elapsed_s
    start_time = timed.clock.start_time
    if table.packets:
        return _packet_tracks(timed, layout, fs)
    if timed.even_fs:
        rate = timed.even_fs
        places = np.rint(time_s * rate).astype(np.int64)
    else:
        rate, places = regular_places(time_s, table.lines, fs or table.structure.stated.fs)
    repeats = np.flatnonzero(time_s[1:] == time_s[:-1]) + 1
    if len(repeats) and rate < SLOWEST_WAVEFORM_HZ and not fs and _may_label_rows(table, repeats):
        raise ValueError(f"line {table.lines[repeats[0]]}: {TIME_REPEATS}")
    if len(repeats) and not timed.clock.unit:  # coarse stamps: the first row may lie well after its stamp
        tick_rows = np.unique(time_s, return_index=True)[1][:2]  # where the first two stamps first appear
        start_time = later(start_time, max(time_s[tick_rows] - places[tick_rows] / rate))
    first_sample = round(timed.clock.origin_s * rate)
    return placed_tracks(timed, rate, places, first_sample)._replace(start_time=start_time)


def placed_tracks(timed: Timed, fs: float, places: np.ndarray, first: int = 0) -> Tracks:
    """A track for each column. `places` are the rows' sample indices, counted from sample `first`."""
    table = timed.table
    if not table.numbers:
        raise ValueError("it has no column of numbers besides the time")
    labels = _labels(table.structure, list(table.numbers))
    tracks = [
        _track(*label, fs, places, values, first) for label, values in zip(labels, table.numbers.values(), strict=True)
    ]
    return Tracks(tracks, first / fs, (first + int(places.max()) + 1) / fs, timed.clock.start_time)


def variable_tracks(timed: Timed, layout: Layout, fs: float | None) -> Tracks:
    """A track for each variable of a long table. Each has its own rate, and the rows may come in any order."""
    table = timed.table
    roles = table.roles
    assert roles.variable is not None
    assert roles.value is not None
    if roles.value not in table.numbers:
        raise ValueError("the layout's long.value must be a column of numbers that is neither ignored nor the time")
    variables = table.words[roles.variable]
    values = table.numbers[roles.value]
    if len(variables.categories) > MOST_CHANNELS:
        raise ValueError(f"the limit is {MOST_CHANNELS} channels, got {len(variables.categories)}")
    earliest_s = timed.clock.elapsed_s.min()
    origin_s = max(timed.clock.origin_s + earliest_s, 0)
    time_s = timed.clock.elapsed_s - earliest_s + origin_s

    tracks = []
    for code, heading in enumerate(variables.categories):
        rows = np.flatnonzero((variables.codes == code) & np.isfinite(values))
        if not len(rows):
            continue
        name, unit = name_and_unit(heading)
        if roles.unit is not None:
            unit = _one_unit(name, table.words[roles.unit][rows]) or unit
        stated_fs = layout.channel(name).fs or fs
        if timed.even_fs:
            rate = stated_fs or timed.even_fs
            tracks.append(Track.averaged(name, unit, rate, np.arange(len(rows)), values[rows]))
            continue
        rows = rows[np.argsort(time_s[rows], kind="stable")]
        rate, places = _variable_places(time_s[rows], table.lines[rows], stated_fs)
        tracks.append(Track.averaged(name, unit, rate, places, values[rows]))
    return Tracks.spanning(tracks, later(timed.clock.start_time, earliest_s))


def _may_label_rows(table: Table, repeats: np.ndarray) -> bool:
    """Whether a column may name each row's channel: it holds words, or integers that differ at each repeated time."""
    has_codes = any(
        (values % 1 == 0).all() and (values[repeats] != values[repeats - 1]).all() for values in table.numbers.values()
    )
    return has_codes or bool(table.odd_cells)


def _variable_places(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    """The rate and sample indices of a variable. Values charted together share a sample; a lone one lasts a minute."""
    distinct_s, first_rows, tick_of_row = np.unique(time_s, return_index=True, return_inverse=True)
    if len(distinct_s) == 1:
        rate = 1 / MINUTE_S
        places = np.zeros(len(time_s), np.int64)
    elif len(distinct_s) < SHARED_TIMES * len(time_s):
        rate, places = regular_places(time_s - time_s[0], lines, fs)
    else:
        rate, places = regular_places(distinct_s - time_s[0], lines[first_rows], fs)
        places = places[tick_of_row]
    return rate, places + round(time_s[0] * rate)


def _one_unit(name: str, units: pd.Categorical) -> str:
    written = {unit.lower(): unit for unit in units.dropna().unique()}
    if len(written) > 1:
        raise ValueError(f"{name} comes in the units {' and '.join(written.values())}; convert it to one")
    return next(iter(written.values()), "")


def _packet_tracks(timed: Timed, layout: Layout, fs: float | None) -> Tracks:
    """Tracks from rows that each hold a list of samples. A column of plain numbers becomes a slow channel."""
    table = timed.table
    time_s = timed.clock.elapsed_s + timed.clock.origin_s
    if not timed.even_fs and (np.diff(time_s) <= 0).any():
        raise ValueError("the times of its lists of samples repeat or go backwards")
    fs = _rate_in_a_column(table) or fs
    tracks = []
    for j, packets in table.packets.items():
        name = table.structure.labels[j]
        unit = table.structure.units[j]
        rows = np.flatnonzero(pd.notna(packets))
        lengths = np.array([len(packet) for packet in packets[rows]])
        rate = timed.even_fs or _packet_rate(time_s[rows], lengths, table.lines[rows], fs)
        if (
            timed.even_fs
            and len(rows) > 1
            and np.median(lengths) > LONGEST_PACKET_S * rate
            and not layout.one_recording
        ):
            raise ValueError(
                f"the lists of {name} have no times, and seem to be separate windows or patients. Give each a file "
                f"of its own, or a time. {ONE_RECORDING_REMEDY}"
            )
        starts_s = (np.cumsum(lengths) - lengths) / rate if timed.even_fs else time_s[rows]
        tracks.append(
            Track.of_packets(name, unit, rate, list(starts_s), [packet.astype(float) for packet in packets[rows]])
        )
    if table.numbers and not timed.even_fs and len(time_s) > 1:
        rate, places = _variable_places(time_s, table.lines, None)
        tracks += placed_tracks(timed, rate, places).tracks
    else:
        table.roles.skipped |= dict.fromkeys(table.numbers, "it has one value for each list of samples")
    return Tracks.spanning(tracks, timed.clock.start_time)


def _rate_in_a_column(table: Table) -> float | None:
    """The sampling rate, if a column states the same one in every row."""
    for j, values in table.numbers.items():
        if re.fullmatch(RATE_NAME, words_of(table.structure.names[j])) and values.min() == values.max() > 0:
            return float(values[0])
    return None


def _packet_rate(time_s: np.ndarray, lengths: np.ndarray, lines: pd.Index, fs: float | None) -> float:
    """The sampling rate within the lists. A given `fs` always wins, since there may be breaks between them."""
    if fs:
        return fs
    if len(time_s) < 2:
        raise ValueError("it has a single list of samples, so give the sampling rate (--fs, or fs=)")
    if np.ptp(lengths[:-1]) == 0:
        return round(lengths[0] * regular_places(time_s - time_s[0], lines, None)[0], 6)
    return float(f"{np.median(lengths[:-1] / np.diff(time_s)):.3g}")


def _labels(structure: Structure, columns: list[int]) -> list[tuple[str, str]]:
    """Each signal's name and unit. Those stated above the table replace missing ones, and names such as CH1."""
    stated = structure.stated
    labels = structure.labels
    names_and_units = []
    for i, column in enumerate(columns):
        is_generic = len(stated.names) == len(columns) and GENERIC_NAME.fullmatch(structure.names[column])
        stated_name = stated.names[i] if is_generic else ""
        stated_unit = stated.units[i] if len(stated.units) == len(columns) else ""
        names_and_units.append((stated_name or labels[column], structure.units[column] or stated_unit))
    return names_and_units


def _track(name: str, unit: str, fs: float, places: np.ndarray, values: np.ndarray, first: int) -> Track:
    """The track of one column. A slower channel fills only some of the rows, and keeps its own rate."""
    present = np.isfinite(values)
    if present.all():
        return Track.averaged(name, unit, fs, places + first if first else places, values)
    places = places[present]
    usual_step = int(np.median(np.diff(places))) if len(places) > 2 else 1
    stride = 1
    if usual_step > 1:
        is_even = not (places % usual_step).any()
        if is_even or usual_step >= SPARSE_ROWS or fs < SLOWEST_WAVEFORM_HZ:
            stride = usual_step
    slow_first = -(-first // stride)  # rounded up
    return Track.averaged(name, unit, fs / stride, places // stride + slow_first, values[present])
