"""A table as a record."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.gains import channels_with_gain
from physiotorch.records.layout import Layout, LongLayout
from physiotorch.records.notes import OpenedFile, Origin, ReaderNotes, ReadRequest
from physiotorch.records.tables.cells import cell_of, text_blocks
from physiotorch.records.tables.channels import (
    column_tracks,
    is_long,
    placed_tracks,
    variable_tracks,
    with_stated_rates,
    without_short_columns,
)
from physiotorch.records.tables.files import is_parquet, open_table, parquet_names
from physiotorch.records.tables.sampling import by_second
from physiotorch.records.tables.structure import Structure, structure_of
from physiotorch.records.tables.table import SUBJECT_NAME, Table, gather, own_clocks
from physiotorch.records.tables.timing import TimedRows, time_rows
from physiotorch.records.text import is_missing
from physiotorch.records.times.numeric import Clock
from physiotorch.records.times.zones import later
from physiotorch.records.tracks import Tracks, join_tracks
from physiotorch.records.wfdb.header import Header, read_header

NUMERICS_NAME = re.compile(r"(.+)n\.csv(\.gz)?")  # MIMIC-IV's numerics of a record
STACKED = LongLayout(variable="channel", value="value", unit="unit")  # the columns of `_stacked`, after the time
SAME_RATE = 0.005  # rates that differ by less than this share give no warning


def read_table(request: ReadRequest) -> OpenedFile:
    path = request.path
    require_file(path, "file")
    notes = ReaderNotes("Parquet table" if is_parquet(path) else "text table")
    try:
        blocks, structure, layout = open_table(request, notes.remarks)
        notes.columns = structure.labels
        comments = (*structure.titles, *_subject_comments(structure))
        marks = {layout.decimal} if layout.decimal else structure.marks
        if clock_of := own_clocks(structure, layout):
            blocks = _stacked(blocks, structure, clock_of)
            structure = structure._replace(names=["time", *STACKED], units=[structure.units[0], "", "", ""], sample=[])
            layout = replace(layout, long=STACKED)
        table = gather(blocks, structure, layout, marks)
        if structure.names[:1] == ["time"] and 0 in table.numbers and (stay := stay_header(path)):
            tracks = _by_ticks(table, stay, notes)
            comments = stay.comments
        else:
            tracks = table_tracks(table, layout, request.fs, request.origin, notes)
        if clock_of:  # a layout cannot name the columns that it was stacked into
            notes.format = f"{notes.format.partition(',')[0]}, with several time columns"
            notes.guessed = {}
    except RecordError:
        raise
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{path}: {error}") from None
    del table  # free a long table before the samples are copied
    return OpenedFile(join_tracks(request, tracks, comments), notes)


def table_tracks(table: Table, layout: Layout, fs: float | None, origin: Origin | None, notes: ReaderNotes) -> Tracks:
    """Turn a wide or long table into tracks, and record in `notes` how it was understood."""
    fs = fs or layout.fs
    timed = time_rows(table, layout, fs)
    table.stamps.clear()  # they are large, and no longer needed
    if origin == "first_row":
        timed = timed._replace(clock=_from_first_row(timed.clock))
    notes.clock = timed.description
    notes.guessed = timed.settings
    notes.has_loose_names = True
    labels = table.structure.labels
    roles = table.roles

    if is_long(timed, layout):
        tracks = variable_tracks(timed, layout, fs)
        columns = {"variable": roles.variable, "value": roles.value, "unit": roles.unit}
        notes.guessed["long"] = {role: labels[j] for role, j in columns.items() if j is not None}
        notes.format += f", long, with a channel for each {notes.guessed['long']['variable']}"
        roles.skipped |= {j: "it is no part of the long table" for j in timed.table.numbers if j != roles.value}
    else:
        tracks = column_tracks(timed, layout, fs)
        roles.skipped |= dict.fromkeys(table.words, "it labels the rows")
        notes.remarks += rate_remarks(fs, max(track.fs for track in tracks.tracks), table.structure.stated.fs)
        if timed.even_fs:
            tracks = with_stated_rates(without_short_columns(tracks, timed.even_fs, layout, notes), layout)

    constants = [(labels[j], x[0]) for j, x in table.numbers.items() if np.fmin.reduce(x) == x[0] == np.fmax.reduce(x)]
    settings = [*table.structure.stated.settings, *constants]
    notes.with_gain |= channels_with_gain(settings, (track.name for track in tracks.tracks))
    notes.skipped |= {labels[j]: reason for j, reason in sorted(roles.skipped.items())}
    notes.remarks += [remark for j, remark in table.odd_cells.items() if j not in roles.skipped]
    return tracks._replace(zero_s=timed.clock.zero_s)


def column_names(path: Path) -> list[str]:
    """The names of a table's columns, without reading all of it."""
    return parquet_names(path) if is_parquet(path) else structure_of(next(text_blocks(path))).labels


def stay_header(table: Path) -> Header | None:
    """The WFDB header beside a MIMIC-IV table of numerics, whose times are ticks of its counter. Otherwise None."""
    if not (named := NUMERICS_NAME.fullmatch(table.name)):
        return None
    try:
        header = read_header(table.with_name(f"{named[1]}.hea"))
    except RecordError:
        return None
    return header if header.counter_rate != header.frame_rate else None


def rate_remarks(given_fs: float | None, used_fs: float, stated_fs: float | None = None) -> list[str]:
    """A warning if the rate that the user gave contradicts the file's, or else an empty list."""
    file_fs = stated_fs if given_fs == used_fs else used_fs
    if given_fs is None or file_fs is None or math.isclose(given_fs, file_fs, rel_tol=SAME_RATE):
        return []
    return [f"the rate given is {given_fs:g} Hz and the table's own is {file_fs:g} Hz; it is read at {used_fs:g} Hz"]


def _from_first_row(clock: Clock) -> Clock:
    start_time = later(clock.start_time, clock.origin_s)
    return clock._replace(origin_s=0.0, start_time=start_time, zero_s=clock.zero_s + clock.origin_s)


def _stacked(blocks: Iterable[pd.DataFrame], structure: Structure, clock_of: dict[int, int]) -> Iterator[pd.DataFrame]:
    """Yield channels that have time columns of their own as the rows of a long table, since their rates may differ."""
    for cells in blocks:
        for j, clock in clock_of.items():
            filled = cells[cells[j].notna()]
            if len(filled):
                columns = [filled[clock], structure.labels[j], filled[j], structure.units[j] or None]
                yield pd.DataFrame(dict(enumerate(columns)))


def _subject_comments(structure: Structure) -> tuple[str, ...]:
    """Turn a column of subject IDs into the comment `subject: ID`, as a WFDB header would have it."""
    places = [j for j, name in enumerate(structure.names) if SUBJECT_NAME.fullmatch(name)]
    cells = [cell_of(row, j) for j in places for row in structure.sample]
    return tuple(f"subject: {cell}" for cell in cells if not is_missing(cell))[:1]


def _by_ticks(table: Table, stay: Header, notes: ReaderNotes) -> Tracks:
    time_s = (table.numbers[0] - stay.counter_base) / stay.counter_rate
    has_begun = time_s >= 0
    if not has_begun.any():
        raise ValueError("expected rows of numbers, found none")
    signals = replace(table, numbers={j: values for j, values in table.numbers.items() if j != 0}).rows(has_begun)
    notes.clock = f"time: ticks of the counter in {stay.path.name}"
    notes.skipped |= {table.structure.labels[j]: reason for j, reason in table.roles.skipped.items()}
    timed = TimedRows(signals, Clock(np.empty(0), start_time=stay.start_time), ["time"])
    return placed_tracks(timed, by_second(time_s[has_begun]))
