"""Opening a recording by its path."""

from collections.abc import Mapping
from pathlib import Path

from physiotorch.records.errors import RecordError
from physiotorch.records.record import Record, Source, outline
from physiotorch.records.wfdb_header import header_path
from physiotorch.records.wfdb_source import WfdbSource


def open_record(path: str | Path, *, kinds: Mapping[str, str] | None = None) -> Source:
    """Check a local recording and return a picklable source whose `crop` reads only the stretch asked for.

    `path` is a WFDB record, with or without `.hea`. `kinds` overrides the inferred kind of the channels it names, as
    in `{"Pressure 2": "abp"}`. Raises `RecordError` if a file is missing, truncated or malformed.
    """
    # The one place where a path is matched to its format's reader.
    header = header_path(path)
    if not header.exists() and Path(path).exists():
        found = "a folder" if Path(path).is_dir() else "another kind of file"
        raise RecordError(f"{path}: expected a WFDB record (its .hea file, or that path without .hea), got {found}")
    return WfdbSource(header, kinds)


def open_among_others(path: Path, kinds: Mapping[str, str], fs: float | None) -> Source:
    """`open_record` with options that are meant for many records, and so may name channels that this one lacks."""
    source = open_record(path)
    own = {name: kind for name, kind in kinds.items() if name in outline(source)}
    return open_record(path, kinds=own) if own else source


def read(path: str | Path, *, kinds: Mapping[str, str] | None = None) -> Record:
    """Read a whole recording into memory. The arguments are those of `open_record`."""
    source = open_record(path, kinds=kinds)
    return source.crop(source.start_s, source.end_s)
