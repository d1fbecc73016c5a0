"""Turning the records and folders that a user names into a list of records."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from physiotorch._version import __version__
from physiotorch.files import digest, real_path, stat_of_file
from physiotorch.records.arrays.reading import looks_like_a_recording
from physiotorch.records.errors import RecordError
from physiotorch.records.reading import SUFFIX, is_broken_link, main_file, record_name
from physiotorch.records.record import unique_names
from physiotorch.records.tables.reading import column_names, stay_header
from physiotorch.records.tables.structure import is_known
from physiotorch.records.wfdb.header import HEADER_SUFFIX, header_listing, listed_files

LEFTOVER = re.compile(r"(^|/)(\._|~\$|\.(download|ipynb_checkpoints|physiotorch|venv)/)")  # of macOS and of tools
OWN_TABLE = re.compile(
    r"(artifacts|rhythms|labels|subjects|summary(\.\w+)?|forecast|alarms"
    r"|.*\.(beats|episodes|stretches|pulses|windows|artifacts|trends|numerics|predictions))\.(csv|parquet)"
    r"|(score|predict)-[0-9a-f]{16}\.parquet"  # a part of a dataset
)
SIGNAL_FILE = re.compile(r".*\.(dat|mat|atr)", re.IGNORECASE)

Fingerprint = list[tuple[str, int, int]]


class Found(NamedTuple):
    """A record that `find_records` has found.

    Attributes:
        path: its file.
        name: a relative posix path without suffix, under which its results can be stored.

    Examples:
        >>> Found(Path("ward/bed.hea"), "bed").name
        'bed'
    """

    path: Path
    name: str


def find_records(inputs: str | Path | Iterable[str | Path]) -> list[Found]:
    """List each record once. Missing and unreadable ones are listed too, so that each fails by itself when opened.

    Args:
        inputs: records, and folders to search through their subfolders. The segments of a multi-segment record are
            left out unless they are inputs themselves.

    Returns:
        A `Found` for each record, sorted by name. The names are unique, even if case is ignored.

    Examples:
        >>> [found.name for found in find_records(["north/bed.edf", "south/bed.edf"])]
        ['bed', 'bed_2']
    """
    return search(inputs)[0]


def search(inputs: str | Path | Iterable[str | Path]) -> tuple[list[Found], list[Path]]:
    """Like `find_records`, but also returns the files that were skipped as not being recordings."""
    found: dict[Path, Found] = {}
    passed_over: list[Path] = []
    for given in [inputs] if isinstance(inputs, str | Path) else inputs:
        path = Path(given).expanduser()
        file = main_file(given)
        if path.is_dir():
            records, skipped = _search_folder(path)
            passed_over += skipped
        else:
            records = [Found(file, record_name(file))]
        for record in records:
            found.setdefault(real_path(record.path), record)
    names = unique_names((record.name for record in found.values()), ignore_case=True)
    named = (Found(record.path, name) for record, name in zip(found.values(), names, strict=True))
    not_found = [path for path in passed_over if real_path(path) not in found]
    return sorted(named, key=lambda record: record.name), not_found


def without_lists(records: Sequence[Found], *lists: object) -> list[Found]:
    """Drop the files in `lists` from the records. A table of labels or subjects may lie among them, under any name."""
    files = {real_path(Path(given).expanduser()) for given in lists if isinstance(given, str | Path)}
    return [found for found in records if not files or real_path(found.path) not in files]


def fingerprint(path: Path) -> Fingerprint:
    """The name, size and modification time of each existing file of a record."""
    return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in file_stats(path).items()]


def cache_key(path: Path) -> str:
    """A digest for caches. It changes with the release, and with the place and state of a record's files and its .atr.

    Two files may have the same `fingerprint`, and a copy may keep the time of modification. No tool keeps `st_ctime`.
    """
    files = [*record_files(path), *record_files(path.with_suffix(".atr"))]
    stats = ((real_path(file), file.stat()) for file in files)
    states = [(file, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for file, stat in stats]
    return digest(__version__, path.absolute(), states)


def record_files(path: Path) -> list[Path]:
    """The files that a record consists of. Those that are missing are left out."""
    return [path.with_name(name) for name in file_stats(path)]


def file_stats(path: Path) -> dict[str, os.stat_result]:
    """The state of each of the `record_files`, by its name. They all lie in one folder."""
    folder = str(path).removesuffix(path.name)
    stats = ((name, stat_of_file(folder + name)) for name in dict.fromkeys(_file_names(path)))
    return {name: stat for name, stat in stats if stat}


def _search_folder(folder: Path) -> tuple[list[Found], list[Path]]:
    formats: dict[str, list[Path]] = {"wfdb": [], "edf": [], "vital": [], "arrays": [], "text": [], "table": []}
    unreachable = []
    for path in sorted(_walk(folder)):
        if LEFTOVER.search(path.relative_to(folder).as_posix()) or _is_own_table(path):
            continue
        if suffix := SUFFIX.search(path.name):
            formats[next(name for name in formats if suffix[name])].append(path)
        elif not SIGNAL_FILE.fullmatch(path.name) and (is_broken_link(path) or path.is_dir()):
            unreachable.append(path)
    segments_by_header = {path: _segments_of(path) for path in formats["wfdb"]}
    # A header that lists segments is a record, even if another one lists it as a segment.
    segments = {path for listed in segments_by_header.values() for path in listed if not segments_by_header.get(path)}
    records = [path for path in formats["wfdb"] if path not in segments] + formats["edf"] + formats["vital"]
    lists = {path for path in formats["table"] if records and not _names_a_signal(path)}
    records += [path for path in formats["table"] if path not in lists]
    arrays = [path for path in formats["arrays"] if not _is_signal_file(path)]
    lists |= {path for path in arrays if records and not _holds_a_recording(path)}
    records += [path for path in arrays if path not in lists] + unreachable
    found = [Found(path, (path.parent.relative_to(folder) / record_name(path)).as_posix()) for path in records]
    return found, sorted([*lists, *formats["text"]])


def _is_own_table(path: Path) -> bool:
    """Whether physiotorch wrote this table. Hospitals export trends and numerics too, but not beside a beats table."""
    if not OWN_TABLE.fullmatch(path.name):
        return False
    beats_name = re.sub(r"\.(trends|numerics)(?=\.\w+$)", ".beats", path.name)
    return beats_name == path.name or path.with_name(beats_name).exists()


def _walk(folder: Path) -> list[Path]:
    """All files, and the folders that cannot be listed. Linked folders are entered too, each once."""
    seen: set[Path] = set()
    paths: list[Path] = []
    errors: list[OSError] = []
    for root, subfolders, files in os.walk(folder, onerror=errors.append, followlinks=True):
        subfolders.sort()
        if (real := Path(root).resolve()) in seen:
            subfolders.clear()
        else:
            seen.add(real)
            paths += [Path(root, name) for name in files]
    return paths + [Path(error.filename) for error in errors if Path(error.filename) != folder]


def _names_a_signal(table: Path) -> bool:
    """Whether a column names a time or a signal. An unreadable table counts too, so that its error is reported."""
    try:
        names = column_names(table)
    except RecordError:
        return True
    except (ValueError, csv.Error):
        return False
    return any(map(is_known, names))


def _is_signal_file(path: Path) -> bool:
    """A WFDB record may keep its samples in a MATLAB file."""
    return path.suffix.lower() == ".mat" and bool(path.with_suffix(HEADER_SUFFIX).exists() or header_listing(path))


def _holds_a_recording(arrays: Path) -> bool:
    """Whether a file of arrays is a recording, and not labels or weights. A BIOPAC file always is."""
    try:
        return arrays.suffix.lower() == ".acq" or looks_like_a_recording(arrays)
    except RecordError:
        return False


def _file_names(path: Path) -> Iterator[str]:
    yield path.name
    if path.suffix.lower() == HEADER_SUFFIX:
        signal_files, segments = listed_files(path)
        yield from signal_files
        for segment in segments:
            yield segment
            yield from listed_files(path.with_name(segment))[0]
    elif stay := stay_header(path):
        yield stay.path.name


def _segments_of(path: Path) -> list[Path]:
    return [path.with_name(name) for name in listed_files(path)[1]]
