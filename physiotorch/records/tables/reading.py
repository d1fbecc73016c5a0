"""A table as a record."""

import csv
import gzip
import re
import zlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.limits import LARGEST_TABLE_BYTES, check_extent, check_fits_in_memory
from physiotorch.records.record import Record, unique_names
from physiotorch.records.tables.cells import read_cells
from physiotorch.records.tables.columns import place_rows
from physiotorch.records.tables.layout import Layout, find_layout
from physiotorch.records.text import decode

HEAD_CHARACTERS, HEAD_LINES, CHUNK_BYTES = 2**20, 200, 2**24
LINE_WITH_DIGITS = re.compile(r"^[^\d\n]*\d.*", re.MULTILINE)


def read_table(path: Path, name: str, fs: float | None, kinds: Mapping[str, str] | None) -> Record:
    require_file(path, "file")
    try:
        text = load_text(path, LARGEST_TABLE_BYTES + 1)
        layout = layout_of(text)
        check_extent(path, [1.0] * len(layout.names), 0)
        table = read_cells(text, layout)
        del text
        rate, places, table = place_rows(table, layout, fs)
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
