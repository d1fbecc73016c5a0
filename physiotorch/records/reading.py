"""Opening a recording by its path."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from physiotorch.records.errors import RecordError
from physiotorch.records.kinds import Kind
from physiotorch.records.record import Record, Source, outline, require_positive
from physiotorch.records.tables.reading import read_table
from physiotorch.records.wfdb.header import header_path
from physiotorch.records.wfdb.source import WfdbSource

SUFFIX = re.compile(r"\.((?P<wfdb>hea)|(?P<edf>edf)|(?P<table>csv|tsv|(?P<text>txt))(\.gz)?)$", re.IGNORECASE)


def open_record(path: str | Path, *, fs: float | None = None, kinds: Mapping[str, str] | None = None) -> Source:
    """Check a local recording and return a picklable source whose `crop` reads only the stretch asked for.

    A table is read whole. Raises `RecordError` if a file is missing, truncated, malformed or ambiguous.

    Args:
        path: a WFDB record, with or without `.hea`; an `.edf` file; or a `.csv`, `.tsv` or `.txt` table, perhaps `.gz`.
        fs: the sampling rate of a table that has no time column.
        kinds: overrides the inferred kind of the channels it names, as in `{"Pressure 2": "abp"}`.
    """
    if fs is not None:
        require_positive("fs", fs)
    file = main_file(path)
    suffix = SUFFIX.search(file.name)
    if suffix is None or file.is_dir():
        found = "a folder" if file.is_dir() else "another kind of file"
        raise RecordError(f"{path}: expected a WFDB record (.hea), an EDF file (.edf) or a table (.csv), got {found}")
    if suffix["table"]:
        return read_table(file, record_name(file), fs, kinds)
    if suffix["edf"]:
        from physiotorch.records.edf import EdfSource

        return EdfSource(file, kinds)
    return WfdbSource(file, kinds)


def read(path: str | Path, *, fs: float | None = None, kinds: Mapping[str, str] | None = None) -> Record:
    """Read a whole recording into memory. The arguments are those of `open_record`."""
    source = open_record(path, fs=fs, kinds=kinds)
    return source.crop(source.start_s, source.end_s)


def open_among_others(path: Path, kinds: Mapping[str, str], fs: float | None) -> Source:
    """`open_record` with options that are meant for many records, and so may name channels that this one lacks."""
    source = open_record(path, fs=fs)
    own = {name: kind for name, kind in kinds.items() if name in outline(source)}
    if isinstance(source, Record):  # a table, which is not worth reading again
        channels = tuple(
            replace(channel, kind=Kind(own.get(channel.name, channel.kind))) for channel in source.channels
        )
        return replace(source, channels=channels)
    return open_record(path, kinds=own) if own else source


def main_file(path: str | Path) -> Path:
    """The file that a path stands for. A WFDB record may be named without its suffix."""
    path, header = Path(path).expanduser(), header_path(path)
    return header if header.is_file() or not (SUFFIX.search(path.name) or path.exists()) else path


def record_name(file: Path) -> str:
    return SUFFIX.sub("", file.name)
