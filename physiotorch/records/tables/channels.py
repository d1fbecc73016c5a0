"""From a table's timed rows to a track for each channel. A channel is a column, or a variable of a long table."""

import re

import numpy as np
import pandas as pd

from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.layout import Layout
from physiotorch.records.limits import MINUTE_S, MOST_CHANNELS
from physiotorch.records.tables.roles import VARIABLE_NAMES
from physiotorch.records.tables.sampling import TIME_REPEATS, regular_places
from physiotorch.records.tables.structure import Structure
from physiotorch.records.tables.table import Table
from physiotorch.records.tables.timing import Timed, later
from physiotorch.records.tracks import Track, Tracks
from physiotorch.records.units import name_and_unit

GENERIC_NAME = re.compile(r"(ch(annel)? ?\d+)?", re.IGNORECASE)
SPARSE_ROWS = 10  # a column that fills no more than one row in so many is a slower channel, even if not evenly
SHARED_TIMES = 0.5  # if more of a variable's rows than this share their times, its clock is coarser than its samples


def is_long(timed: Timed, layout: Layout) -> bool:
    """A column `label` beside `value` may as well annotate the samples of one signal, whose times do not repeat."""
    table = timed.table
    if table.roles.variable is None or layout.long:
        return layout.long is not None
    if len(table.words[table.roles.variable].categories) < 2 or table.roles.value not in table.numbers:
        return False
    names_variables = re.fullmatch(VARIABLE_NAMES[0], table.structure.names[table.roles.variable].lower())
    return bool(names_variables or (np.diff(timed.clock.elapsed_s) <= 0).any())


def column_tracks(timed: Timed, fs: float | None) -> Tracks:
    table, (time_s, origin_s, start_time, *_) = timed.table, timed.clock
    if table.packets:
        return _packet_tracks(timed, fs)
    if timed.even_fs:
        rate, places = timed.even_fs, np.rint(time_s * timed.even_fs).astype(np.int64)
    else:
        rate, places = regular_places(time_s, table.lines, fs or table.structure.stated.fs)
    repeats = np.flatnonzero(time_s[1:] == time_s[:-1]) + 1
    if len(repeats) and rate < SLOWEST_WAVEFORM_HZ and not fs and _may_label_rows(table, repeats):
        raise ValueError(f"line {table.lines[repeats[0]]}: {TIME_REPEATS}")
    if len(repeats) and not timed.clock.unit:  # a coarse clock ticked before the first row
        ticks = np.unique(time_s, return_index=True)[1][:2]
        start_time = later(start_time, max(time_s[ticks] - places[ticks] / rate))
    return placed_tracks(timed, rate, places, round(origin_s * rate))._replace(start_time=start_time)


def placed_tracks(timed: Timed, fs: float, places: np.ndarray, first: int = 0) -> Tracks:
    """`places` count each row's samples from the first row, which is sample `first`."""
    table = timed.table
    if not table.numbers:
        raise ValueError("it has no column of numbers besides the time")
    labels = _labels(table.structure, list(table.numbers))
    tracks = [
        _track(*label, fs, places, values, first) for label, values in zip(labels, table.numbers.values(), strict=True)
    ]
    return Tracks(tracks, first / fs, (first + int(places.max()) + 1) / fs, timed.clock.start_time)


def variable_tracks(timed: Timed, layout: Layout, fs: float | None) -> Tracks:
    """Each variable has its own rate, and the rows may come in any order."""
    table, roles = timed.table, timed.table.roles
    assert roles.variable is not None
    assert roles.value is not None
    variables, values = table.words[roles.variable], table.numbers[roles.value]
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
    """Whether some column may say what each row is of: it holds words, or codes that differ at each repeated time."""
    has_codes = any(
        (values % 1 == 0).all() and (values[repeats] != values[repeats - 1]).all() for values in table.numbers.values()
    )
    return has_codes or bool(table.odd_cells)


def _variable_places(time_s: np.ndarray, lines: pd.Index, fs: float | None) -> tuple[float, np.ndarray]:
    """A value that was charted twice is one sample. A variable that was charted once counts as a value a minute."""
    distinct_s, first_rows, tick_of_row = np.unique(time_s, return_index=True, return_inverse=True)
    if len(distinct_s) == 1:
        rate, places = 1 / MINUTE_S, np.zeros(len(time_s), np.int64)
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


def _packet_tracks(timed: Timed, fs: float | None) -> Tracks:
    """Each row holds a list of samples, which lasts until the next row. A number beside them is a slow channel."""
    table = timed.table
    time_s = timed.clock.elapsed_s + timed.clock.origin_s
    if not timed.even_fs and (np.diff(time_s) <= 0).any():
        raise ValueError("the times of its lists of samples repeat or go backwards")
    tracks = []
    for j, packets in table.packets.items():
        name, unit = table.structure.labels[j], table.structure.units[j]
        rows = np.flatnonzero(pd.notna(packets))
        lengths = np.array([len(packet) for packet in packets[rows]])
        rate = timed.even_fs or _packet_rate(time_s[rows], lengths, table.lines[rows], fs)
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


def _packet_rate(time_s: np.ndarray, lengths: np.ndarray, lines: pd.Index, fs: float | None) -> float:
    """Lists need not follow one another without a break, so a rate that is given counts."""
    if fs:
        return fs
    if len(time_s) < 2:
        raise ValueError("it has a single list of samples, so give the sampling rate (--fs, or fs=)")
    if np.ptp(lengths[:-1]) == 0:
        return round(lengths[0] * regular_places(time_s - time_s[0], lines, None)[0], 6)
    return float(f"{np.median(lengths[:-1] / np.diff(time_s)):.3g}")


def _labels(structure: Structure, places: list[int]) -> list[tuple[str, str]]:
    """Each signal's name and unit. Those stated above the table stand in for none, and for CH1, CH2..."""
    stated, labels = structure.stated, structure.labels
    named = []
    for i, j in enumerate(places):
        is_generic = len(stated.names) == len(places) and GENERIC_NAME.fullmatch(structure.names[j])
        stated_unit = stated.units[i] if len(stated.units) == len(places) else ""
        named.append(((is_generic and stated.names[i]) or labels[j], structure.units[j] or stated_unit))
    return named


def _track(name: str, unit: str, fs: float, places: np.ndarray, values: np.ndarray, first: int) -> Track:
    """A slower channel fills only some of the rows, and keeps its own rate."""
    present = np.isfinite(values)
    if present.all():
        return Track.averaged(name, unit, fs, places + first if first else places, values)
    places, stride = places[present], 1
    if len(places) > 2 and (usual := int(np.median(np.diff(places)))) > 1:
        is_even = not (places % usual).any()
        stride = usual if is_even or usual >= SPARSE_ROWS or fs < SLOWEST_WAVEFORM_HZ else 1
    return Track.averaged(name, unit, fs / stride, places // stride - (-first // stride), values[present])
