"""Named arrays as a record. Each array has a rate, or the same length as an array of times."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records.arrays.facts import EMPTY_WORDS, Facts, words_of_key
from physiotorch.records.arrays.formats import Unreadable, load_arrays
from physiotorch.records.errors import RecordError
from physiotorch.records.kinds import CARDIAC, is_plain_name, named_kind
from physiotorch.records.layout import Layout
from physiotorch.records.notes import IGNORED, Notes, Opened, Request
from physiotorch.records.record import unique_names
from physiotorch.records.tables.reading import rate_remarks, table_tracks
from physiotorch.records.tables.structure import Structure, is_time
from physiotorch.records.tables.table import gather
from physiotorch.records.tracks import Track, Tracks, join_tracks
from physiotorch.records.units import is_called, name_and_unit

LEAST_SAMPLES = 16  # a shorter array holds settings, not a signal
MOST_MATRIX_CHANNELS = 64  # a matrix that exceeds this along both axes holds windows or images
SAME_DURATION = 0.01  # arrays whose lengths differ by less than this share can have the same rate


class Signal(NamedTuple):
    key: str  # of the array that it is, or is a row of
    name: str
    unit: str
    values: np.ndarray
    fs: float | None
    fs_from: str  # the key that states the rate, or ""
    start_time: datetime | None
    blocks_from: str  # the key that lists its pieces, or ""


def read_arrays(request: Request) -> Opened:
    format_name, entries = load_arrays(request.path)
    notes = Notes(f"{format_name} arrays", has_loose_names=True)
    try:
        signals = _signals(entries, notes)
        notes.columns = [signal.name for signal in signals]
        layout = request.layout(notes.columns)
        ignored = [signal.name for signal in signals if layout.ignores(signal.name) or layout.ignores(signal.key)]
        notes.skipped |= dict.fromkeys(ignored, IGNORED)
        signals = [signal for signal in signals if signal.name not in ignored]
        if not signals:
            found = "; ".join(f"{key or 'the array'}: {reason}" for key, reason in notes.skipped.items())
            raise ValueError(f"it has no array that could be a signal{found and f' ({found:.300})'}")
        _require_one_recording(signals)
        tracks = _joined(list(_recordings(signals, request, layout, notes)))
    except ValueError as error:
        raise RecordError(f"{request.path}: {error}") from None
    return Opened(join_tracks(request, tracks), notes)


def looks_like_a_recording(path: Path) -> bool:
    """Whether the file states a rate or names a cardiac signal. Model weights and lists of labels do neither."""
    signals = _signals(load_arrays(path)[1], Notes(""))
    return any(signal.fs or named_kind(signal.name) in CARDIAC for signal in signals)


def _signals(entries: dict[str, Any], notes: Notes) -> list[Signal]:
    """A signal for each vector, and for each channel of a matrix. The channels lie along its shorter axis."""
    facts = Facts(entries)
    arrays = {}
    for key, array in entries.items():
        if reason := _why_no_signal(array):
            notes.skipped[key] = reason
        elif key not in facts and array.dtype.kind != "U" and max(array.shape, default=0) >= LEAST_SAMPLES:
            arrays[key] = np.atleast_2d(array.T if array.shape[0] > array.shape[-1] else array)

    signals = []
    for (key, rows), short_key in zip(arrays.items(), _short_keys(list(arrays)), strict=True):
        names = facts.texts("name", key, len(rows))
        units = facts.texts("unit", key, len(rows))
        blocks = facts.blocks(key)
        blocks_from = blocks.key if blocks else ""
        fs_from, rates = facts.rates(key, len(rows))
        if calibration := facts.find("calibration", key, len(rows)):
            notes.remarks.append(f"the values of {key} are as stored, and {calibration.key} is not applied")
        for i, values in enumerate(rows):
            name_from_key = short_key if len(rows) == 1 and short_key else f"{short_key or 'signal'} {i}"
            key_is_a_name = len(rows) == 1 and re.search("[a-zA-Z]", short_key.rpartition("/")[2])
            name, unit = name_and_unit(name_from_key if key_is_a_name else names[i] or name_from_key)
            fs = rates[i] if rates else None
            signals.append(Signal(key, name, unit or units[i], values, fs, fs_from, facts.start_time(key), blocks_from))
    names = unique_names(signal.name for signal in signals)
    return [signal._replace(name=name) for signal, name in zip(signals, names, strict=True)]


def _why_no_signal(array: Any) -> str:
    if isinstance(array, Unreadable):
        return str(array)
    if array.dtype.kind not in "biufUM":
        return f"it holds values of the type {array.dtype}"
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MOST_MATRIX_CHANNELS):
        return f"its shape, {array.shape}, is not that of channels and time"
    return ""


def _short_keys(keys: Sequence[str]) -> list[str]:
    """The keys without their common leading groups, and without parts such as "data"."""
    paths = [key.split("/") for key in keys]
    while all(len(path) > 1 and path[0] == paths[0][0] for path in paths) and len(paths) > 1:
        paths = [path[1:] for path in paths]
    return ["/".join(part for part in path if not set(words_of_key(part)) <= EMPTY_WORDS) for path in paths]


def _require_one_recording(signals: Sequence[Signal]) -> None:
    """Refuse a file of several patients or trials. They show as the same array in several groups, or as a list."""
    if pieced := next((signal for signal in signals if signal.blocks_from), None):
        raise ValueError(
            f"{pieced.key} holds several channels or stretches end to end, as {pieced.blocks_from} shows. "
            "Save each channel as an array of its own, with NaN in its gaps"
        )
    keys_by_ending = defaultdict(set)
    keys = [signal.key for signal in signals]
    for key in keys:
        folder, _, ending = key.rpartition("/")
        called = folder.rpartition("/")[2] if ending.isdigit() else ending
        if named_kind(called) in CARDIAC or keys.count(key) > 1:
            keys_by_ending[called].add(key)
    for alike in keys_by_ending.values():
        if len(alike) > 1:
            raise ValueError(
                f"it seems to hold {len(alike)} recordings, such as {' and '.join(sorted(alike)[:2])}. "
                "Give each a file of its own, or list all but one under ignore in a layout (--layout)"
            )


def _recordings(signals: Sequence[Signal], request: Request, layout: Layout, notes: Notes) -> Iterator[Tracks]:
    """Yield tracks for each group of arrays that shares a time array, and then for all arrays that have a rate."""

    def tells_time(signal: Signal) -> bool:
        if layout.time.columns:
            return any(is_called(signal.name, column) for column in layout.time.columns)
        name = signal.name.rpartition("/")[2]
        is_named = is_time(name) or signal.values.dtype.kind == "M"
        # "T" may be a temperature, but "time" that goes backwards is a faulty clock, which must be reported.
        if not is_named or name.lower().startswith("time"):
            return is_named
        return bool((signal.values[1:] >= signal.values[:-1]).all())

    by_length = defaultdict(list)
    for signal in signals:
        by_length[len(signal.values)].append(signal)
    tables = {length: group for length, group in by_length.items() if len(group) > 1 and any(map(tells_time, group))}
    for group in tables.values():
        yield _by_times(group, [tells_time(signal) for signal in group], request, layout, notes)
    untimed = [signal for signal in signals if len(signal.values) not in tables]
    others_are_timed = len(untimed) < len(signals)
    if rated := _with_rates(untimed, others_are_timed, request.fs or layout.fs, layout, notes):
        tracks = [_track(signal, layout) for signal in rated]
        yield Tracks(tracks, 0.0, max(len(track.values) / track.fs for track in tracks), rated[0].start_time)


def _by_times(group: Sequence[Signal], are_times: list[bool], request: Request, layout: Layout, notes: Notes) -> Tracks:
    """Read arrays of equal length as the columns of a table."""
    names = [
        signal.name.replace("/", " ") if is_times else signal.name
        for signal, is_times in zip(group, are_times, strict=True)
    ]
    names = [signal.name for signal in group] if layout.time.columns else names
    structure = Structure("", names, [signal.unit for signal in group], (), 0, [])
    columns = [signal.values if signal.values.dtype.kind == "M" else signal.values.astype(float) for signal in group]
    cells = pd.DataFrame(dict(enumerate(columns)), index=range(1, len(columns[0]) + 1))
    table = gather([cells], structure, layout, {"."})
    tracks = table_tracks(table, layout, request.fs or group[0].fs, request.origin, notes)
    return tracks._replace(start_time=tracks.start_time or group[0].start_time)


def _with_rates(
    signals: Sequence[Signal], others_are_timed: bool, given_fs: float | None, layout: Layout, notes: Notes
) -> list[Signal]:
    """The signals whose rate is known.

    A shared rate applies only to the longest arrays. A shorter one may be a list of beats, or have another rate.
    """
    longest: dict[str, int] = defaultdict(int)
    for signal in signals:
        if not layout.channel(signal.name).fs:
            longest[signal.fs_from] = max(longest[signal.fs_from], len(signal.values))
    stated_rates = {signal.fs for signal in signals if signal.fs}
    fallback_fs = None if stated_rates or others_are_timed else given_fs

    rated = []
    for signal in signals:
        is_whole = len(signal.values) >= (1 - SAME_DURATION) * longest[signal.fs_from]
        shared_fs = (signal.fs or fallback_fs) if is_whole else None
        if fs := layout.channel(signal.name).fs or shared_fs:
            rated.append(signal._replace(fs=fs))
        else:
            notes.skipped[signal.name] = "its rate is not known; state its fs in a layout"
    if not rated and not others_are_timed:
        raise ValueError("it has neither a sampling rate nor times, so give the rate (--fs, or fs=)")

    for name in (signal.name for signal in signals if signal.name in notes.skipped):
        if named_kind(name) in CARDIAC and is_plain_name(name):
            notes.remarks.append(f"{name} is left out: {notes.skipped[name]} (--layout)")
    if len(stated_rates) == 1:
        notes.remarks += rate_remarks(given_fs, *stated_rates)
    if not others_are_timed:
        keys = sorted({signal.fs_from for signal in rated} - {""})
        stated = f"the file states the rate, in {keys[0]}" if len(keys) == 1 else "the file states each array's rate"
        notes.clock = stated if keys else "the rate was given"
    return rated


def _track(signal: Signal, layout: Layout) -> Track:
    assert signal.fs
    values = layout.without_missing(signal.values)
    return Track.averaged(signal.name, signal.unit, signal.fs, np.arange(len(values)), values)


def _joined(recordings: Sequence[Tracks]) -> Tracks:
    """Merge groups of tracks onto one time axis, aligned by their start times where they have them."""
    if len(recordings) == 1:
        return recordings[0]
    start_times = [recording.start_time for recording in recordings if recording.start_time]
    earliest = min(start_times, key=datetime.timestamp, default=None)
    tracks = []
    for recording in recordings:
        delay_s = recording.start_time.timestamp() - earliest.timestamp() if recording.start_time and earliest else 0
        tracks += [track._replace(places=track.places + round(delay_s * track.fs)) for track in recording.tracks]
    return Tracks.spanning(tracks, earliest)
