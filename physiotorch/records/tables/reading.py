"""A table as a record."""

import csv
import gzip
import re
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ, Kind, named_kind
from physiotorch.records.limits import LARGEST_TABLE_BYTES, check_extent, check_fits_in_memory
from physiotorch.records.record import Record, unique_names
from physiotorch.records.shapes import Shape, excerpt_slices, prevailing_shape
from physiotorch.records.tables import clock
from physiotorch.records.tables.cells import read_cells
from physiotorch.records.tables.layout import Layout, find_layout, is_time
from physiotorch.records.tables.sampling import regular_places
from physiotorch.records.text import decode

HEAD_CHARACTERS, HEAD_LINES, CHUNK_BYTES = 2**20, 200, 2**24
LINE_WITH_DIGITS = re.compile(r"^[^\d\n]*\d.*", re.MULTILINE)
COUNTER_NAME = re.compile(
    r"|#|n|no\.?|nr\.?|index|idx|row|frame|samples?([ _]?(#|no\.?|nr\.?|number|index|interval))?|unnamed: 0"
)
TREND_NAME = re.compile(r"mean.*|sys.*|dia.*|s[pa]o2|rr")


def read_table(path: Path, name: str, fs: float | None, kinds: Mapping[str, str] | None) -> Record:
    require_file(path, "file")
    try:
        text = load_text(path, LARGEST_TABLE_BYTES + 1)
        layout = layout_of(text)
        check_extent(path, [1.0] * len(layout.names), 0)
        table = read_cells(text, layout)
        del text
        rate, places, table = _placed(table, layout, fs)
        if not table.shape[1]:
            raise ValueError("it has no column of numbers besides the time")
    except RecordError:
        raise
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{path}: {error}") from None

    rates, duration_s = [rate] * table.shape[1], (int(places.max()) + 1) / rate
    check_extent(path, rates, duration_s)
    check_fits_in_memory(path, rates, duration_s)
    names = unique_names(layout.names[j] or f"signal {j}" for j in table.columns)
    spread = dict(zip(names, (_spread(table[j].to_numpy(), places) for j in table.columns), strict=True))
    record = Record.from_arrays(
        {own: samples for own, (samples, _) in spread.items()},
        {own: rate / stride for own, (_, stride) in spread.items()},
        units={own: layout.units[j] for own, j in zip(names, table.columns, strict=True)},
        kinds=kinds,
        name=name,
    )
    return replace(record, comments=layout.titles).crop(0, duration_s)


def load_text(path: Path, most_bytes: int) -> str:
    """Up to `most_bytes` of a file, which may be compressed, with one kind of line end."""
    content = bytearray()
    try:
        with path.open("rb") as raw:
            compressed = raw.peek(2)[:2] == b"\x1f\x8b"
            too_large = not compressed and most_bytes > LARGEST_TABLE_BYTES < path.stat().st_size
            file = gzip.GzipFile(fileobj=raw) if compressed else raw
            while not too_large and (chunk := file.read(min(CHUNK_BYTES, most_bytes - len(content)))):
                content += chunk
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: cannot be read ({error})") from None
    if too_large or len(content) > LARGEST_TABLE_BYTES:
        raise RecordError(
            f"{path}: the limit for a table is {LARGEST_TABLE_BYTES / 1e9:.1f} GB; store it as WFDB or EDF"
        )
    text = decode(bytes(content)).rstrip("\x1a\0")
    if "\0" in text[:HEAD_CHARACTERS]:
        raise RecordError(f"{path}: expected text, got a binary file; save a workbook as CSV")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def layout_of(text: str) -> Layout:
    """From the first lines, and then the next that have digits: the signals may be missing at first."""
    lines = text[:HEAD_CHARACTERS].split("\n")[: HEAD_LINES + 1]
    head = lines[:-1] if len(lines) > HEAD_LINES or len(text) > HEAD_CHARACTERS else lines
    later = LINE_WITH_DIGITS.finditer(text, sum(map(len, head)) + len(head))
    return find_layout(head + [line[0] for line in islice(later, 2 * HEAD_LINES)])


def _placed(table: pd.DataFrame, layout: Layout, fs: float | None) -> tuple[float, np.ndarray, pd.DataFrame]:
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
        interval = next((found for j in counters if (found := re.fullmatch(r"([\d.]+) sec", layout.units[j]))), None)
        if not (rate := 1 / float(interval[1]) if interval else fs) or not len(table):
            raise ValueError("it has no time column, so give the sampling rate (--fs, or fs=)")
        numbered = [j for j in counters if table[j].notna().all() and table[j].diff().min() == 1]
        places = table[numbered[0]].to_numpy(np.int64) if numbered else np.arange(len(table))
        return rate, places - places[0], signals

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


def _spread(values: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, int]:
    """A column's samples, and how many rows apart they are: a slower channel fills only some of the rows.

    Rows of a trend that fall on one sample are averaged.
    """
    present = np.isfinite(values)
    held, stride = places[present], 1
    if len(held) > 2 and (usual := int(np.median(np.diff(held)))) > 1:
        on_beat = not (held % usual).any()
        stride = usual if on_beat or usual >= SLOWEST_WAVEFORM_HZ else 1
    sums, counts = (
        np.bincount(held // stride, own, int(places.max()) // stride + 1) for own in (values[present], None)
    )
    return np.divide(sums, counts, out=np.full(len(counts), np.nan), where=counts > 0), stride
