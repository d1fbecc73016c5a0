"""Opening a recording by its path."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import get_args

from physiotorch.records.errors import RecordError
from physiotorch.records.record import Record, Source, require_positive
from physiotorch.records.tables.reading import Origin, Remarks, read_table
from physiotorch.records.vital import read_vital
from physiotorch.records.wfdb.header import header_path
from physiotorch.records.wfdb.source import WfdbSource

SUFFIX = re.compile(
    r"\.((?P<wfdb>hea)|(?P<edf>[eb]df)|(?P<vital>vital)|(?P<table>parquet|(csv|tsv|(?P<text>txt))(\.gz)?))$",
    re.IGNORECASE,
)
FORMATS = "a WFDB record (.hea), an EDF, BDF or .vital file, or a table (.csv, .parquet)"

# Python's own memory of warnings is wiped whenever a library changes the filters, as pandas does.
_warned_of_origin: set[tuple[Path, str]] = set()


def open_record(
    path: str | Path, *, fs: float | None = None, kinds: Mapping[str, str] | None = None, origin: Origin | None = None
) -> Source:
    """Check a local recording, and open it so that `crop` reads only the stretch that is asked for.

    Args:
        path: a WFDB record, with or without `.hea`; an `.edf`, `.bdf` or `.vital` file; or a table: `.parquet`, or
            `.csv`, `.tsv` or `.txt`, perhaps with `.gz`. The samples of a table or `.vital` file are read at once.
        fs: the sampling rate of a table, in Hz, if it has no time column or a faulty one.
        kinds: overrides the inferred kind of the channels it names, as in `{"Pressure 2": "abp"}`.
        origin: where second 0 lies in a table whose time starts later, as at 60 s. "as_written" keeps the table's
            times, and "first_row" counts from its first row. By default they are kept, with one warning for the file.

    Returns:
        A picklable `Source`.

    Raises:
        RecordError: if a file is missing, truncated, malformed or ambiguous.

    Example:
        >>> _ = Path("bed.csv").write_text("II\\n" + "0.1\\n0.2\\n" * 500)
        >>> open_record("bed.csv", fs=250).crop(1, 3)
        Record('bed', 1 to 3 s: II (ecg, 250 Hz))
    """
    return _open_and_warn(path, fs, kinds, origin)


def read(
    path: str | Path, *, fs: float | None = None, kinds: Mapping[str, str] | None = None, origin: Origin | None = None
) -> Record:
    """Read a whole recording into memory.

    Args:
        path, fs, kinds, origin: as for `open_record`.

    Returns:
        A `Record`.

    Example:
        >>> _ = Path("bed.csv").write_text("time_s,ABP (mmHg)\\n0,80\\n0.01,82\\n0.02,85\\n")
        >>> read("bed.csv")["ABP"].samples
        tensor([80., 82., 85.])
    """
    source = _open_and_warn(path, fs, kinds, origin)
    return source.crop(source.start_s, source.end_s)


def open_with_remark(
    path: str | Path, fs: float | None, kinds: Mapping[str, str] | None, origin: Origin | None = None
) -> tuple[Source, str]:
    """`open_record`, and what the user should know of how the file was read, or ""."""
    source, remarks = _open(path, fs, kinds, origin)
    return source, "; ".join(filter(None, remarks))


def require_origin(origin: object) -> None:
    if origin is not None and origin not in get_args(Origin):
        raise ValueError(f"origin must be one of {', '.join(get_args(Origin))}, got {origin!r}")


def _open_and_warn(
    path: str | Path, fs: float | None, kinds: Mapping[str, str] | None, origin: Origin | None
) -> Source:
    """The warnings point at the line that called `read` or `open_record`."""
    source, remarks = _open(path, fs, kinds, origin)
    if remarks.rate:
        warnings.warn(f"{path}: {remarks.rate}", stacklevel=3)
    if remarks.origin and (warning := (main_file(path).resolve(), remarks.origin)) not in _warned_of_origin:
        warnings.warn(f"{path}: {remarks.origin}", stacklevel=3)
        _warned_of_origin.add(warning)
    return source


def _open(
    path: str | Path, fs: float | None, kinds: Mapping[str, str] | None, origin: Origin | None
) -> tuple[Source, Remarks]:
    require_origin(origin)
    if fs is not None:
        require_positive("fs", fs)
    if is_broken_link(given := Path(path).expanduser()):
        raise RecordError(f"{path}: it is a link to {given.readlink()}, which is missing, not mounted or a loop")
    file = main_file(path)
    suffix = SUFFIX.search(file.name)
    if file.is_dir():
        found = "a folder" if os.access(file, os.R_OK) else "a folder that cannot be listed"
        raise RecordError(f"{path}: expected {FORMATS}, got {found}")
    if suffix is None:
        raise RecordError(f"{path}: expected {FORMATS}, got another kind of file")
    if suffix["table"]:
        return read_table(file, record_name(file), fs, kinds, origin)
    if suffix["edf"]:
        from physiotorch.records.edf import EdfSource

        return EdfSource(file, kinds), Remarks()
    return read_vital(file, kinds) if suffix["vital"] else WfdbSource(file, kinds), Remarks()


def main_file(path: str | Path) -> Path:
    """The file that a path stands for. A WFDB record may be named without its suffix."""
    path, header = Path(path).expanduser(), header_path(path)
    return header if header.is_file() or not (SUFFIX.search(path.name) or path.exists() or path.is_symlink()) else path


def is_broken_link(path: Path) -> bool:
    return path.is_symlink() and not path.exists()


def record_name(file: Path) -> str:
    return SUFFIX.sub("", file.name)
