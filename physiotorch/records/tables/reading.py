"""A table as a record."""

import csv
import gzip
import math
import re
import zlib
from collections.abc import Mapping
from datetime import timedelta
from itertools import islice, zip_longest
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from physiotorch.records import limits
from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.record import Source
from physiotorch.records.tables.cells import read_cells, subject_comments
from physiotorch.records.tables.columns import Placed, place_rows
from physiotorch.records.tables.layout import MINUTES_NAME, SEPARATORS, Layout, find_layout
from physiotorch.records.tables.parquet import is_parquet, read_parquet
from physiotorch.records.tables.sampling import by_second
from physiotorch.records.text import decode
from physiotorch.records.tracks import Track, join_tracks
from physiotorch.records.wfdb.header import Header, read_header

HEAD_CHARACTERS, HEAD_LINES = 2**20, 200
LINE_WITH_DIGITS = re.compile(r"^[^\d\n]*\d.*", re.MULTILINE)
MOST_ROW_CHANNELS, LEAST_ROW_SAMPLES = 32, 200  # a table with so few rows, and so many columns, lies on its side
NUMERICS_NAME = re.compile(r"(.+)n\.csv(\.gz)?")
GENERIC_NAME = re.compile(r"(ch(annel)? ?\d+)?", re.IGNORECASE)
SAME_RATE = 0.005
SPARSE_ROWS = 10  # a column that fills no more than one row in so many is a slower channel, even if not evenly

Origin = Literal["as_written", "first_row"]


class Remarks(NamedTuple):
    """What the user should know of how a table was read. Each is "" if there is nothing to say."""

    rate: str = ""
    origin: str = ""


def read_table(
    path: Path, name: str, fs: float | None, kinds: Mapping[str, str] | None, origin: Origin | None = None
) -> tuple[Source, Remarks]:
    require_file(path, "file")
    try:
        table, layout = read_parquet(path) if is_parquet(path) else _read_text(path)
        stay = stay_header(path) if layout.names[:1] == ["time"] and 0 in table.select_dtypes(float) else None
        placed = _place_by_ticks(table, stay) if stay else place_rows(table, layout, fs)
        if not placed.signals.shape[1]:
            raise ValueError("it has no column of numbers besides the time")
    except RecordError:
        raise
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{path}: {error}") from None

    if origin == "first_row":
        placed = _from_first_row(placed)
    first = round(placed.origin_s * placed.fs)
    limits_s = first / placed.fs, (first + int(placed.places.max()) + 1) / placed.fs
    labelled = zip(_labels(layout, placed.signals), placed.signals.items(), strict=True)
    tracks = [_track(*label, placed, column, first) for label, (_, column) in labelled]
    comments = stay.comments if stay else (*layout.titles, *subject_comments(layout))
    source = join_tracks(path, name, tracks, limits_s, placed.start_time, kinds, comments)
    is_stated = origin or any(MINUTES_NAME.fullmatch(name.lower()) for name in layout.names)  # offsets from admission
    return source, Remarks(_rate_remark(fs, placed, layout), "" if is_stated else _origin_remark(first, placed.fs))


def _from_first_row(placed: Placed) -> Placed:
    """The start time is that of second 0, so it moves with the origin."""
    start_time = placed.start_time and placed.start_time + timedelta(seconds=placed.origin_s)
    return placed._replace(origin_s=0.0, start_time=start_time)


def _rate_remark(fs: float | None, placed: Placed, layout: Layout) -> str:
    table_fs = layout.stated.fs if fs == placed.fs else placed.fs
    if fs is None or table_fs is None or math.isclose(fs, table_fs, rel_tol=SAME_RATE):
        return ""
    return f"the rate given is {fs:g} Hz and the table's own is {table_fs:g} Hz; it is read at {placed.fs:g} Hz"


def _origin_remark(first_sample: int, fs: float) -> str:
    # Many exports number a waveform's samples from 1, which moves nothing that a user would see.
    if first_sample == 0 or (first_sample == 1 and fs >= SLOWEST_WAVEFORM_HZ):
        return ""
    return (
        f"its time starts at {first_sample / fs:.10g} s and is kept as written, where release 0.1.0 counted from the "
        "first row. Give origin='first_row' (--origin first_row) for that, or 'as_written' to keep it without a warning"
    )


def stay_header(table: Path) -> Header | None:
    """MIMIC-IV keeps a record's numerics beside it, timed by the ticks of its header's counter."""
    if not (named := NUMERICS_NAME.fullmatch(table.name)):
        return None
    try:
        header = read_header(table.with_name(f"{named[1]}.hea"))
    except RecordError:
        return None
    return header if header.counter_rate != header.frame_rate else None


def load_text(path: Path, most_bytes: int | None = None) -> str:
    """A file, which may be compressed, or its first bytes, with one kind of line end."""
    try:
        if most_bytes is None:
            limits.check_unpacked_size(path)
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == limits.GZIP_MARK else raw
            text = decode(file.read(most_bytes or -1)).rstrip("\x1a\0")
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: cannot be read ({error})") from None
    if "\0" in text[:HEAD_CHARACTERS]:
        raise RecordError(f"{path}: expected text, got a binary file; save a workbook as CSV")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def layout_of(text: str) -> Layout:
    """From the first lines, and then the next that have digits: the signals may be missing at first."""
    lines = text[:HEAD_CHARACTERS].split("\n")[: HEAD_LINES + 1]
    head = lines[:-1] if len(lines) > HEAD_LINES or len(text) > HEAD_CHARACTERS else lines
    later = LINE_WITH_DIGITS.finditer(text, sum(map(len, head)) + len(head))
    return find_layout(head + [line[0] for line in islice(later, 2 * HEAD_LINES)])


def _read_text(path: Path) -> tuple[pd.DataFrame, Layout]:
    layout = layout_of(text := _upright(load_text(path)))
    limits.check_extent(path, [1.0] * len(layout.names), 0)
    return read_cells(text, layout), layout


def _upright(text: str) -> str:
    """A table with a row for each channel, turned to have a column for each."""
    lines = text.strip().split("\n", MOST_ROW_CHANNELS)
    if len(lines) > MOST_ROW_CHANNELS:
        return text
    separator = next((own for own in SEPARATORS if all(line.count(own) >= LEAST_ROW_SAMPLES for line in lines)), None)
    if separator is None or len(re.findall(r"[^\W\deEnNaA]", lines[0][:2000])) > 100:  # the names of many channels
        return text
    rows = (line.strip().split(None if separator == " " else separator) for line in lines)
    return "\n".join(map("\t".join, zip_longest(*rows, fillvalue="")))


def _place_by_ticks(table: pd.DataFrame, stay: Header) -> Placed:
    time_s = (table[0] - stay.counter_base) / stay.counter_rate
    numbers = table[time_s >= 0].drop(columns=0).select_dtypes(float)
    if numbers.empty:
        raise ValueError("expected rows of numbers, found none")
    return Placed(*by_second(time_s[time_s >= 0].to_numpy()), numbers, 0.0, stay.start_time)


def _labels(layout: Layout, signals: pd.DataFrame) -> list[tuple[str, str]]:
    """Each signal's name and unit. Those stated above the table stand in for none, and for CH1, CH2..."""
    stated, labels = layout.stated, []
    for i, j in enumerate(signals.columns):
        name, unit = layout.names[j], layout.units[j]
        if len(stated.names) == signals.shape[1] and GENERIC_NAME.fullmatch(name):
            name = stated.names[i]
        labels.append(
            (name or f"signal {j}", unit or (stated.units[i] if len(stated.units) == signals.shape[1] else ""))
        )
    return labels


def _track(name: str, unit: str, placed: Placed, column: pd.Series, first: int) -> Track:
    """A slower channel fills only some of the rows, and keeps its own rate."""
    present = np.isfinite(values := column.to_numpy())
    held, stride = placed.places[present], 1
    if len(held) > 2 and (usual := int(np.median(np.diff(held)))) > 1:
        on_beat = not (held % usual).any()
        stride = usual if on_beat or usual >= SPARSE_ROWS or placed.fs < SLOWEST_WAVEFORM_HZ else 1
    return Track.averaged(name, unit, placed.fs / stride, held // stride - (-first // stride), values[present])
