"""From a table's timed rows to a track for each channel. A channel is a column, or a variable of a long table."""

import math
import re

import numpy as np
import pandas as pd

from physiotorch.records.kinds import CARDIAC, SLOWEST_WAVEFORM_HZ, Kind, named_kind, words_of
from physiotorch.records.layout import ONE_RECORDING_REMEDY, Layout
from physiotorch.records.limits import MINUTE_S, MOST_CHANNELS
from physiotorch.records.notes import ReaderNotes
from physiotorch.records.shapes import excerpts_of, is_ramp, is_stepwise, live_excerpts, shows_beats
from physiotorch.records.tables.sampling import TIME_REPEATS, Grid, grid_of
from physiotorch.records.tables.structure import Structure
from physiotorch.records.tables.table import RATE_NAME, VARIABLE_NAMES, Table
from physiotorch.records.tables.timing import TimedRows
from physiotorch.records.times.zones import later
from physiotorch.records.tracks import Track, Tracks
from physiotorch.records.units import name_and_unit

GENERIC_NAME = re.compile(r"(ch(annel)? ?\d+)?", re.IGNORECASE)
SPARSE_ROWS = 10  # a column that fills at most one row in this many is a slower channel, even if unevenly
LONGEST_PACKET_S = 2.5  # a device sends its samples more often than this; a longer list is a window
SHARED_TIMES = 0.5  # a variable with fewer distinct times per row than this has a clock coarser than its samples

SAME_DURATION = 0.01  # signals whose durations differ by less than this share can have the same rate
SAME_END_S = 1.0  # and so can columns that end this close together, as a monitor's last packets do
RATE_RATIOS = (1 / 10, 1 / 8, 1 / 5, 1 / 4, 1 / 3, 2 / 5, 1 / 2, 4 / 5)  # between usual rates, such as 100 and 250 Hz
SAME_RATIO = 0.002  # so close that a column which ends at a random time fits one of them once in a hundred


def is_long(timed: TimedRows, layout: Layout) -> bool:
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


def column_tracks(timed: TimedRows, layout: Layout, fs: float | None) -> Tracks:
    """A track for each column of a wide table."""
    table = timed.table
    time_s = timed.clock.elapsed_s
    start_time = timed.clock.start_time
    if table.packets:
        return _packet_tracks(timed, layout, fs)
    if timed.even_fs:
        grid = Grid(timed.even_fs, np.rint(time_s * timed.even_fs).astype(np.int64))
    else:
        grid = grid_of(time_s, table.lines, fs or table.structure.stated.fs)
    repeats = np.flatnonzero(time_s[1:] == time_s[:-1]) + 1
    if len(repeats) and grid.fs < SLOWEST_WAVEFORM_HZ and not fs and _may_label_rows(table, repeats):
        raise ValueError(f"line {table.lines[repeats[0]]}: {TIME_REPEATS}")
    if len(repeats) and not timed.clock.unit:  # coarse stamps: the first row may lie well after its stamp
        second_tick = (time_s > 0).argmax()
        start_time = later(start_time, max(time_s[second_tick] - grid.places[second_tick] / grid.fs, 0))
    return placed_tracks(timed, grid, round(timed.clock.origin_s * grid.fs))._replace(start_time=start_time)


def placed_tracks(timed: TimedRows, grid: Grid, first: int = 0) -> Tracks:
    """A track for each column. The grid begins at sample `first`."""
    table = timed.table
    if not table.numbers:
        raise ValueError("it has no column of numbers besides the time")
    labels = _labels(table.structure, list(table.numbers))
    tracks = [_track(*label, grid, values, first) for label, values in zip(labels, table.numbers.values(), strict=True)]
    return Tracks(tracks, first / grid.fs, (first + round(grid.places.max()) + 1) / grid.fs, timed.clock.start_time)


def variable_tracks(timed: TimedRows, layout: Layout, fs: float | None) -> Tracks:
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
        tracks.append(_variable_track(name, unit, time_s[rows], values[rows], table.lines[rows], stated_fs))
    return Tracks.spanning(tracks, later(timed.clock.start_time, earliest_s))


def _may_label_rows(table: Table, repeats: np.ndarray) -> bool:
    """Whether a column may name each row's channel: it holds words, or integers that differ at each repeated time."""
    has_codes = any(
        (values % 1 == 0).all() and (values[repeats] != values[repeats - 1]).all() for values in table.numbers.values()
    )
    return has_codes or bool(table.odd_cells)


def _variable_track(
    name: str, unit: str, time_s: np.ndarray, values: np.ndarray, lines: pd.Index, fs: float | None
) -> Track:
    """The track of one variable. Values that are charted together are averaged, and a lone one lasts a minute."""
    distinct_s, first_rows, tick_of_row = np.unique(time_s, return_index=True, return_inverse=True)
    if len(distinct_s) == 1 or len(distinct_s) >= SHARED_TIMES * len(time_s):
        time_s, lines = distinct_s, lines[first_rows]
        values = np.bincount(tick_of_row, values) / np.bincount(tick_of_row)
    grid = grid_of(time_s - time_s[0], lines, fs) if len(time_s) > 1 else Grid(1 / MINUTE_S, np.zeros(1, np.int64))
    return _track(name, unit, grid, values, round(time_s[0] * grid.fs))


def _one_unit(name: str, units: pd.Categorical) -> str:
    written = {unit.lower(): unit for unit in units.dropna().unique()}
    if len(written) > 1:
        raise ValueError(f"{name} comes in the units {' and '.join(written.values())}; convert it to one")
    return next(iter(written.values()), "")


def _packet_tracks(timed: TimedRows, layout: Layout, fs: float | None) -> Tracks:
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
        grid = grid_of(time_s - time_s[0], table.lines, None)
        tracks += placed_tracks(timed, grid, round(time_s[0] * grid.fs)).tracks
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
        return round(lengths[0] * grid_of(time_s - time_s[0], lines, None).fs, 6)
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


def _track(name: str, unit: str, grid: Grid, values: np.ndarray, first: int) -> Track:
    """The track of one column. A slower channel fills only some of the rows, and keeps its own rate."""
    present = np.isfinite(values)
    if present.all() and grid.gaps is None:
        return Track.averaged(name, unit, grid.fs, grid.places + first if first else grid.places, values)
    stride = _usual_step(np.flatnonzero(present))
    if grid.gaps is not None and stride < SPARSE_ROWS and present.sum() > 1:
        places, values = grid.interpolated(values, stride)
    else:
        places = grid.places[present].round().astype(np.int64)
        stride = _usual_step(places)
        if (places % stride).any() and stride < SPARSE_ROWS and grid.fs >= SLOWEST_WAVEFORM_HZ:
            stride = 1  # a waveform with scattered holes
        places, values = places // stride, values[present]
    return Track.averaged(name, unit, grid.fs / stride, places + math.ceil(first / stride), values)


def _usual_step(places: np.ndarray) -> int:
    return max(int(np.median(np.diff(places))), 1) if len(places) > 2 else 1


def is_ratio_of_rates(share: float) -> bool:
    """Whether a column that fills this share of the rows would last as long as the table at a usual lower rate."""
    return any(math.isclose(share, ratio, rel_tol=SAME_RATIO) for ratio in RATE_RATIOS)


def with_stated_rates(recording: Tracks, layout: Layout) -> Tracks:
    """Give each column the rate that the layout states for it."""
    if not any(layout.channel(track.name).fs for track in recording.tracks):
        return recording
    tracks = [track._replace(fs=layout.channel(track.name).fs or track.fs) for track in recording.tracks]
    return Tracks.spanning(tracks, recording.start_time)._replace(start_s=recording.start_s)


def without_short_columns(recording: Tracks, fs: float, layout: Layout, notes: ReaderNotes) -> Tracks:
    """Leave out the columns that stop early, unless the layout or their empty rows show their rate.

    `fs` is the table's rate, which is that of its longest waveform.
    """
    filled = [track for track in recording.tracks if len(track.places)]
    if not filled:
        return recording
    end_s = max(map(_end_s, filled))
    waves_end_s = max(map(_end_s, filter(_is_waveform, filled)), default=end_s)
    if not is_ratio_of_rates(waves_end_s / end_s):  # a marker or a counter may just run on
        end_s = waves_end_s
    stated_end_s = max(map(_end_s, with_stated_rates(recording._replace(tracks=filled), layout).tracks))
    too_early_s = min(end_s, stated_end_s) - max(SAME_DURATION * end_s, SAME_END_S)
    for track in filled:
        if track.fs == fs and _end_s(track) < too_early_s and not layout.channel(track.name).fs:
            spread_fs = fs * _end_s(track) / end_s
            notes.skipped[track.name] = "it is shorter than the table, so its rate is not known"
            if named_kind(track.name) in CARDIAC or any(shows_beats(track.values, hz) for hz in (fs, spread_fs)):
                notes.remarks.append(
                    f"{track.name} is left out: {notes.skipped[track.name]}. State its fs in a layout (--layout): "
                    f"{spread_fs:.4g} if it lasts as long as the others, or {fs:g} if it ends early"
                )
    return recording._replace(tracks=[track for track in recording.tracks if track.name not in notes.skipped])


def _is_waveform(track: Track) -> bool:
    if named_kind(track.name) in (*CARDIAC, Kind.OTHER):
        return True
    live = live_excerpts(excerpts_of(track.values, track.fs))
    return bool(live) and not (is_stepwise(live, track.fs) or is_ramp(live))


def _end_s(track: Track) -> float:
    return (track.places[-1] + 1) / track.fs
