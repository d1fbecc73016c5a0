"""Turning the records and folders that a user names into a list of records."""

import csv
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from physiotorch.records.errors import RecordError
from physiotorch.records.reading import SUFFIX, main_file, record_name
from physiotorch.records.record import unique_names
from physiotorch.records.tables.layout import is_known
from physiotorch.records.tables.reading import layout_of, load_text
from physiotorch.records.wfdb.header import HEADER_SUFFIX, read_header

LEFTOVER = re.compile(r"(^|/)(\._|~\$|\.(download|ipynb_checkpoints|venv)/)")  # of macOS, spreadsheets and tools
OWN_TABLE = re.compile(r"(artifacts|rhythms|summary(\.\w+)?|forecast|alarms|.*\.(beats|stretches|pulses|windows))\.csv")
PEEK_BYTES = 65_536

Fingerprint = list[tuple[str, int, int]]


class Found(NamedTuple):
    """A record's file, and a relative posix path without suffix under which its results can be stored."""

    path: Path
    name: str


def find_records(inputs: str | Path | Iterable[str | Path]) -> list[Found]:
    """List each record once, sorted by name. An input is a record, or a folder to search through its subfolders.

    Names differ even where case is ignored. The segments of a multi-segment record are left out unless they are
    inputs themselves. A record that is missing or unreadable is listed, so that it can fail alone when it is opened.
    """
    found: dict[Path, Found] = {}
    for given in [inputs] if isinstance(inputs, str | Path) else inputs:
        path, file = Path(given).expanduser(), main_file(given)
        for record in _search(path) if path.is_dir() else [Found(file, record_name(file))]:
            found.setdefault(record.path.resolve(), record)
    names = unique_names((record.name for record in found.values()), ignore_case=True)
    records = (Found(record.path, name) for record, name in zip(found.values(), names, strict=True))
    return sorted(records, key=lambda record: record.name)


def fingerprint(path: Path) -> Fingerprint:
    """Name, size and time of change of each file that a record consists of. Those that are missing are left out."""
    stats = ((file, file.stat()) for file in dict.fromkeys(_files_of(path)) if file.is_file())
    return [(file.name, stat.st_size, stat.st_mtime_ns) for file, stat in stats]


def _search(folder: Path) -> list[Found]:
    formats: dict[str, list[Path]] = {"wfdb": [], "edf": [], "table": []}
    for path in sorted(_walk(folder)):
        suffix = SUFFIX.search(path.name)
        aside = LEFTOVER.search(path.relative_to(folder).as_posix()) or OWN_TABLE.fullmatch(path.name)
        if suffix and not (suffix["text"] or aside):
            formats[next(name for name in formats if suffix[name])].append(path)
    segments = {segment for path in formats["wfdb"] for segment in _segments_of(path) if segment != path}
    records = [path for path in formats["wfdb"] if path not in segments] + formats["edf"]
    records += [path for path in formats["table"] if not records or _names_a_signal(path)]
    return [Found(path, (path.parent.relative_to(folder) / record_name(path)).as_posix()) for path in records]


def _walk(folder: Path) -> Iterator[Path]:
    """Linked folders are entered too, each once."""
    seen = set()
    for root, subfolders, files in os.walk(folder, followlinks=True):
        subfolders.sort()
        if (real := Path(root).resolve()) in seen:
            subfolders.clear()
        else:
            seen.add(real)
            yield from (Path(root, name) for name in files)


def _names_a_signal(table: Path) -> bool:
    """Beside other formats, a table may as well be a list of labels or patients."""
    try:
        return any(map(is_known, layout_of(load_text(table, PEEK_BYTES)).names))
    except (ValueError, csv.Error):
        return False


def _files_of(path: Path) -> Iterator[Path]:
    yield path
    for header in [path, *_segments_of(path)] if path.suffix.lower() == HEADER_SUFFIX else []:
        yield header
        with suppress(RecordError):
            yield from (header.with_name(signal.file) for signal in read_header(header).signals)


def _segments_of(path: Path) -> list[Path]:
    try:
        header = read_header(path)
    except RecordError:
        return []
    return [header.segment_path(name) for name, _ in header.segments]
