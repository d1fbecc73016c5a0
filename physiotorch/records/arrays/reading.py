"""Named arrays as a record. Each array has a rate, or the same length as an array of times."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from physiotorch.records.arrays.formats import load_arrays
from physiotorch.records.arrays.labchart import is_labchart, labchart_signals
from physiotorch.records.arrays.signals import Blocks, NamedArray, find_signals, holds_windows, why_no_signal
from physiotorch.records.errors import RecordError
from physiotorch.records.kinds import CARDIAC, is_plain_name, named_kind
from physiotorch.records.layout import ONE_RECORDING_REMEDY, Layout
from physiotorch.records.notes import IGNORED, OpenedFile, ReaderNotes, ReadRequest
from physiotorch.records.record import unique_names
from physiotorch.records.tables.channels import SAME_DURATION
from physiotorch.records.tables.reading import rate_remarks, table_tracks
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.tables.table import gather
from physiotorch.records.times.numeric import unit_of_time
from physiotorch.records.tracks import Track, Tracks, join_tracks
from physiotorch.records.units import is_called

DOUBTFUL_DELAY = 1.0  # starts without a unit that differ by this much may count samples or milliseconds
ONE_A_FILE = "Give each a file of its own, or list all but one under ignore in a layout (--layout)"


def read_arrays(request: ReadRequest) -> OpenedFile:
    format_name, entries = load_arrays(request.path)
    notes = ReaderNotes(f"{format_name} arrays", has_loose_names=True)
    notes.skipped = {key: reason for key, array in entries.items() if (reason := why_no_signal(array))}
    try:
        signals = labchart_signals(entries) if is_labchart(entries) else find_signals(entries)
        notes.columns = unique_names(signal.name for signal in signals)
        signals = [signal._replace(name=name) for signal, name in zip(signals, notes.columns, strict=True)]
        notes.with_gain = {signal.name for signal in signals if signal.has_gain}

        layout = request.layout(notes.columns)
        ignored = [signal.name for signal in signals if layout.ignores(signal.name) or layout.ignores(signal.key)]
        notes.skipped |= dict.fromkeys(ignored, IGNORED)
        signals = [signal for signal in signals if signal.name not in ignored]

        _refuse_windows({key: array for key, array in entries.items() if not layout.ignores(key)}, signals)
        _refuse_several_recordings(signals, layout)
        if not signals:
            found = "; ".join(f"{key or 'the array'}: {reason}" for key, reason in notes.skipped.items())
            raise ValueError(f"it has no array that could be a signal{found and f' ({found:.300})'}")
        tracks = _joined(list(_recordings(signals, request, layout, notes)))
    except ValueError as error:
        raise RecordError(f"{request.path}: {error}") from None
    comments = {f"subject: {signal.subject}" for signal in signals if signal.subject}
    return OpenedFile(join_tracks(request, tracks, tuple(comments)), notes)


def looks_like_a_recording(path: Path) -> bool:
    """Whether the file states a rate or names a cardiac signal. Model weights and lists of labels do neither."""
    _, entries = load_arrays(path)
    return is_labchart(entries) or any(signal.fs or _is_cardiac(signal.name) for signal in find_signals(entries))


def _is_cardiac(name: str) -> bool:
    return named_kind(name) in CARDIAC


def _refuse_windows(entries: Mapping[str, Any], signals: Sequence[NamedArray]) -> None:
    """Refuse a file whose main content is windows. The vectors beside them are their labels, or their time axis."""
    if any(_is_cardiac(signal.name) and is_plain_name(signal.name) for signal in signals):
        return
    longest = max((len(signal.values) for signal in signals), default=0)
    for key, array in entries.items():
        if holds_windows(array) and longest <= max(array.shape):
            raise ValueError(
                f"{key or 'its array'} has the shape {array.shape}, so each row seems to be a window or a patient, "
                "and not a channel. Give each a file of its own, or list the array under ignore in a layout (--layout)"
            )


def _refuse_several_recordings(signals: Sequence[NamedArray], layout: Layout) -> None:
    """Several patients or trials show as blocks without times, as subjects, or as the same array in several groups."""
    if untimed := [signal.key for signal in signals if signal.blocks and signal.blocks.starts_s is None]:
        raise ValueError(
            f"{untimed[0]} holds several channels or stretches end to end, without the time of each. "
            "Save each channel as an array of its own, with NaN in its gaps"
        )
    if len(subjects := {signal.subject for signal in signals} - {""}) > 1:
        raise ValueError(f"it holds {len(subjects)} subjects. {ONE_A_FILE}")
    keys_by_ending = defaultdict(set)
    keys = [signal.key for signal in signals]
    for key in keys:
        folder, _, ending = key.rpartition("/")
        called = _last_part(folder) if ending.isdigit() else ending
        if _is_cardiac(called) or keys.count(key) > 1:
            keys_by_ending[called].add(key)
    for alike in keys_by_ending.values():
        if len(alike) > 1 and not layout.one_recording:
            examples = " and ".join(sorted(alike)[:2])
            raise ValueError(
                f"it seems to hold {len(alike)} recordings, such as {examples}. {ONE_A_FILE}. {ONE_RECORDING_REMEDY}"
            )


def _recordings(
    signals: Sequence[NamedArray], request: ReadRequest, layout: Layout, notes: ReaderNotes
) -> Iterator[Tracks]:
    """Yield tracks for each group of arrays that shares a time array, and then for each array that has a rate."""
    by_length = defaultdict(list)
    for signal in signals:
        if not signal.blocks:
            by_length[len(signal.values)].append(signal)
    has_rate = bool(request.fs or layout.fs or any(signal.fs for signal in signals))
    tables = [group for group in by_length.values() if _is_table(group, has_rate, layout)]
    timed = [signal for group in tables for signal in group]
    timed_names = {signal.name for signal in timed}
    untimed = [signal for signal in signals if signal.name not in timed_names]

    # Beside longer arrays with a stated rate, times are those of events or of an overview, unless a signal is named.
    longest_rated = max((len(signal.values) for signal in untimed if signal.fs), default=0)
    for group in tables:
        is_shorter = len(group[0].values) < longest_rated
        if is_shorter and not any(named_kind(signal.name) for signal in group):
            notes.skipped |= {signal.name: "it is shorter than the signals, and names none" for signal in group}
        else:
            yield _by_times(group, request.fs or (None if is_shorter else group[0].fs), request, layout, notes)
    if len(tables) > 1 or (tables and longest_rated):
        notes.guessed = {}  # a layout names only one array of times

    rated = _with_rates(untimed, timed, request.fs or layout.fs, layout, notes)
    for signal, delay_s in zip(rated, _delays_s(rated, layout), strict=True):
        track = _track(signal, layout)
        yield Tracks([track], 0.0, (track.last_places[-1] + 1) / track.fs, signal.start_time, delay_s)


def _is_table(group: Sequence[NamedArray], has_rate: bool, layout: Layout) -> bool:
    """Whether one of these arrays times the others. Without any rate, a first one that only rises may do so."""
    if len(group) < 2:
        return False
    first = group[0].values
    may_begin_with_times = not has_rate and first.dtype.kind == "f" and bool((np.diff(first) > 0).all())
    return may_begin_with_times or any(_tells_time(signal, layout) for signal in group)


def _tells_time(signal: NamedArray, layout: Layout) -> bool:
    name = _last_part(signal.name)
    if layout.time.columns:
        return any(is_called(signal.name, column) or is_called(name, column) for column in layout.time.columns)
    is_named = is_time(name) or signal.values.dtype.kind == "M"
    # "T" may be a temperature, but "time" that goes backwards is a faulty clock, which must be reported.
    if not is_named or name.lower().startswith("time"):
        return is_named
    return bool((signal.values[1:] >= signal.values[:-1]).all())


def _last_part(name: str) -> str:
    return name.rpartition("/")[2]


def _by_times(
    group: Sequence[NamedArray], fs: float | None, request: ReadRequest, layout: Layout, notes: ReaderNotes
) -> Tracks:
    """Read arrays of equal length as the columns of a table."""

    def heading(signal: NamedArray) -> str:
        is_stated = any(is_called(signal.name, column) for column in layout.time.columns)
        return _last_part(signal.name) if _tells_time(signal, layout) and not is_stated else signal.name

    structure = Structure("", list(map(heading, group)), [signal.unit for signal in group], (), 0, [])
    columns = [signal.values if signal.values.dtype.kind == "M" else signal.values.astype(float) for signal in group]
    cells = pd.DataFrame(dict(enumerate(columns)), index=range(1, len(columns[0]) + 1))
    table = gather([cells], structure, layout, {"."})
    tracks = table_tracks(table, layout, fs, request.origin, notes)
    return tracks._replace(start_time=tracks.start_time or group[0].start_time)


def _with_rates(
    signals: Sequence[NamedArray],
    timed: Sequence[NamedArray],
    given_fs: float | None,
    layout: Layout,
    notes: ReaderNotes,
) -> list[NamedArray]:
    """Those of `signals` whose rate is known. The file's other arrays are `timed`.

    A shared rate applies only to the longest arrays. A shorter one may be a list of beats, or have another rate.
    """
    longest: dict[str, int] = defaultdict(int)
    for signal in (*signals, *timed):
        if not layout.channel(signal.name).fs:
            longest[signal.fs_from] = max(longest[signal.fs_from], len(signal.values))
    stated_rates = {signal.fs for signal in signals if signal.fs}
    fallback_fs = None if stated_rates or timed else given_fs

    rated = []
    for signal in signals:
        is_whole = signal.blocks or len(signal.values) >= (1 - SAME_DURATION) * longest[signal.fs_from]
        shared_fs = (signal.fs or fallback_fs) if is_whole else None
        if fs := layout.channel(signal.name).fs or shared_fs:
            rated.append(signal._replace(fs=fs))
        else:
            notes.skipped[signal.name] = "its rate is not known; state its fs in a layout"
    if not rated and not timed:
        raise ValueError("it has neither a sampling rate nor times, so give the rate (--fs, or fs=)")

    for name in (signal.name for signal in signals if signal.name in notes.skipped):
        if _is_cardiac(name) and is_plain_name(name):
            notes.remarks.append(f"{name} is left out: {notes.skipped[name]} (--layout)")
    if len(stated_rates) == 1:
        notes.remarks += rate_remarks(given_fs, *stated_rates)
    if rated and (stated_rates or not timed):
        keys = sorted({signal.fs_from for signal in rated} - {""})
        stated = f"the file states the rate, in {keys[0]}" if len(keys) == 1 else "the file states each array's rate"
        notes.clock = stated if keys else "the rate was given"
    return rated


def _delays_s(signals: Sequence[NamedArray], layout: Layout) -> list[float]:
    """The second at which each signal begins on the file's own time axis."""
    units_s = [unit_of_time(layout.time.format, s.fs) or unit_of_time(s.delay_unit, s.fs) for s in signals]
    unitless = [signal.delay for signal, unit_s in zip(signals, units_s, strict=True) if not unit_s]
    if unitless and np.ptp(unitless) >= DOUBTFUL_DELAY:
        raise ValueError(
            f"its arrays start at {min(unitless):g} to {max(unitless):g}, without a unit; "
            "state it, such as s, ms or samples, as time.format in a layout (--layout)"
        )
    return [signal.delay * (unit_s or 1.0) for signal, unit_s in zip(signals, units_s, strict=True)]


def _track(signal: NamedArray, layout: Layout) -> Track:
    lengths, starts_s = signal.blocks or Blocks(np.array([len(signal.values)]), np.zeros(1))
    assert signal.fs
    assert starts_s is not None
    values = layout.without_missing(signal.values)
    return Track.of_blocks(signal.name, signal.unit, signal.fs, starts_s, lengths, values)


def _joined(recordings: Sequence[Tracks]) -> Tracks:
    """Merge groups of tracks onto one time axis, aligned by the dates and elapsed times at which they begin."""
    if len(recordings) == 1:
        return recordings[0]
    start_times = [recording.start_time for recording in recordings if recording.start_time]
    earliest = min(start_times, key=datetime.timestamp, default=None)
    earliest_zero_s = min(recording.zero_s for recording in recordings)
    tracks = []
    for recording in recordings:
        delay_s = recording.zero_s - earliest_zero_s
        if recording.start_time and earliest:
            delay_s += recording.start_time.timestamp() - earliest.timestamp()
        tracks += [track._replace(places=track.places + round(delay_s * track.fs)) for track in recording.tracks]
    return Tracks.spanning(tracks, earliest)
