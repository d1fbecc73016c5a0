"""Turning the records and folders that a user names into a list of records."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from physiotorch.records.errors import RecordError
from physiotorch.records.record import unique_names
from physiotorch.records.wfdb_header import HEADER_SUFFIX, header_path, read_header

Fingerprint = list[tuple[str, int, int]]


class Found(NamedTuple):
    """A record's file, and a relative posix path without suffix under which its results can be stored."""

    path: Path
    name: str

    @property
    def stem(self) -> str:
        return self.path.stem


def find_records(inputs: str | Path | Iterable[str | Path], *, ignore: Path | None = None) -> list[Found]:
    """List each record once, sorted by name. An input is a record, or a folder to search through its subfolders.

    Names differ even where case is ignored. The segments of a multi-segment record are left out unless they are
    inputs themselves. A record that is missing or unreadable is listed, so that it can fail alone when it is opened.
    """
    found: dict[Path, Found] = {}
    for given in [inputs] if isinstance(inputs, str | Path) else inputs:
        path = Path(given).expanduser()
        header = header_path(path)
        for record in _search(path) if path.is_dir() else [Found(header, header.stem)]:
            found.setdefault(record.path.resolve(), record)
    names = unique_names((record.name for record in found.values()), ignore_case=True)
    records = (Found(record.path, name) for record, name in zip(found.values(), names, strict=True))
    return sorted(records, key=lambda record: record.name)


def fingerprint(path: Path) -> Fingerprint:
    """Name, size and time of change of each file that a record consists of. Those that are missing are left out."""
    stats = ((file, file.stat()) for file in dict.fromkeys(_files_of(path)) if file.is_file())
    return [(file.name, stat.st_size, stat.st_mtime_ns) for file, stat in stats]


def _files_of(path: Path) -> Iterator[Path]:
    for header in [path, *_segments_of(path)]:
        yield header
        with suppress(RecordError):
            yield from (header.with_name(signal.file) for signal in read_header(header).signals)


def _search(folder: Path) -> list[Found]:
    # macOS leaves a "._" companion beside each file that it copies to a foreign disk.
    headers = sorted(
        path for path in folder.rglob(f"*{HEADER_SUFFIX}") if not (path.is_dir() or path.name.startswith("._"))
    )
    segments = {segment for path in headers for segment in _segments_of(path) if segment != path}
    return [
        Found(path, path.relative_to(folder).with_suffix("").as_posix()) for path in headers if path not in segments
    ]


def _segments_of(path: Path) -> list[Path]:
    try:
        header = read_header(path)
    except RecordError:
        return []
    return [header.segment_path(name) for name, _ in header.segments]
