"""Opening a recording by its path."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import get_args

from physiotorch.records.arrays.reading import read_arrays
from physiotorch.records.errors import RecordError
from physiotorch.records.labelling import label_channels
from physiotorch.records.layout import GivenLayout, load_layout
from physiotorch.records.notes import OpenedFile, Origin, ReaderNotes, ReadRequest
from physiotorch.records.record import Record, Source, require_positive
from physiotorch.records.tables.reading import read_table
from physiotorch.records.vital import read_vital
from physiotorch.records.wfdb.header import header_listing, header_path
from physiotorch.records.wfdb.source import WfdbSource

SUFFIX = re.compile(
    r"\.((?P<wfdb>hea)|(?P<edf>[eb]df)|(?P<vital>vit(al)?)|(?P<arrays>mat|np[yz]|h(df)?5|acq)"
    r"|(?P<table>parquet|(csv|tsv|(?P<text>txt))(\.gz)?))$",
    re.IGNORECASE,
)
FORMATS = (
    "a WFDB record (.hea), an EDF, BDF, .vital or .acq file, a table (.csv, .parquet) or arrays (.mat, .npz, .npy, .h5)"
)


def open_record(
    path: str | Path,
    *,
    fs: float | None = None,
    kinds: Mapping[str, str] | None = None,
    origin: Origin | None = None,
    layout: GivenLayout = None,
) -> Source:
    """Check a local recording, and open it so that `crop` reads only the stretch that is asked for.

    WFDB and EDF are read in this way. The other formats are read at once.

    Args:
        path, fs, kinds, origin, layout: as for `physiotorch.read`.

    Returns:
        A picklable `Source`. The beat network has not yet seen the channels whose kind is in doubt. It does so when
        the source is analyzed.

    Raises:
        RecordError: if a file is missing, truncated, malformed or ambiguous.

    Examples:
        >>> _ = Path("bed.csv").write_text("II\\n" + "0.1\\n0.2\\n" * 500)
        >>> open_record("bed.csv", fs=250).crop(1, 3)
        Record('bed', 1 to 3 s: II (ecg, 250 Hz))
    """
    return warn_of(open_with_notes(path, fs, kinds, origin, layout), path)


def read(
    path: str | Path,
    *,
    fs: float | None = None,
    kinds: Mapping[str, str] | None = None,
    origin: Origin | None = None,
    layout: GivenLayout = None,
) -> Record:
    """Read a whole recording into memory: `open_record`, cropped to its whole length.

    Args:
        path, fs, kinds, origin, layout: as for `physiotorch.read`, which also asks the beat network about the kinds.

    Returns:
        A `Record`.

    Examples:
        >>> _ = Path("bed.csv").write_text("time_s,ABP (mmHg)\\n0,80\\n0.01,82\\n0.02,85\\n")
        >>> read("bed.csv")["ABP"].samples
        tensor([80., 82., 85.])
    """
    return in_memory(warn_of(open_with_notes(path, fs, kinds, origin, layout), path))


def open_with_notes(
    path: str | Path,
    fs: float | None = None,
    kinds: Mapping[str, str] | None = None,
    origin: Origin | None = None,
    layout: GivenLayout = None,
) -> OpenedFile:
    """Like `open_record`, but returns the reader's notes instead of issuing warnings."""
    require_origin(origin)
    if fs is not None:
        require_positive("fs", fs)
    reader = _reader_of(path)
    file = main_file(path)
    request = ReadRequest(file, record_name(file), fs, origin, load_layout(layout))
    return label_channels(reader(request), request, kinds)


def warn_of(opened: OpenedFile, path: str | Path) -> Source:
    """Issue the reader's warnings and return the source. They are attributed to the caller's caller."""
    source, notes = opened
    for remark in notes.remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=3)
    return source


def in_memory(source: Source) -> Record:
    return source if isinstance(source, Record) else source.crop(source.start_s, source.end_s)


def require_origin(origin: object) -> None:
    if origin is not None and origin not in get_args(Origin):
        raise ValueError(f"origin must be one of {', '.join(get_args(Origin))}, got {origin!r}")


def _reader_of(path: str | Path) -> Callable[[ReadRequest], OpenedFile]:
    if is_broken_link(Path(path).expanduser()):
        raise RecordError(f"{path}: it is a link to something that is missing, not mounted or a loop")
    file = main_file(path)
    if file.is_dir():
        found = "a folder" if os.access(file, os.R_OK) else "a folder that cannot be listed"
        raise RecordError(f"{path}: expected {FORMATS}, got {found}")
    if file.suffix.lower() == ".dat":
        raise RecordError(f"{path}: a WFDB signal file needs its header (.hea), and no sound one beside it lists it")
    if (suffix := SUFFIX.search(file.name)) is None:
        raise RecordError(f"{path}: expected {FORMATS}, got another kind of file")
    readers = {"wfdb": _read_wfdb, "edf": _read_edf, "vital": read_vital, "arrays": read_arrays, "table": read_table}
    return next(reader for name, reader in readers.items() if suffix[name])


def _read_wfdb(request: ReadRequest) -> OpenedFile:
    return OpenedFile(WfdbSource(request.path), ReaderNotes("WFDB"))


def _read_edf(request: ReadRequest) -> OpenedFile:
    from physiotorch.records.edf import EdfSource  # edfio is slow to import

    source = EdfSource(request.path)
    return OpenedFile(source, ReaderNotes("EDF", remarks=source.remarks))


def main_file(path: str | Path) -> Path:
    """The file that a path stands for. A WFDB record may be named without its suffix, or by a signal file."""
    header = header_path(path)
    path = Path(path).expanduser()
    if path.suffix.lower() in (".dat", ".mat") and (listing := header_listing(path)):
        return listing
    if header.is_file():
        return header
    is_file_name = SUFFIX.search(path.name) or path.exists() or path.is_symlink()
    return path if is_file_name else header


def is_broken_link(path: Path) -> bool:
    return path.is_symlink() and not path.exists()


def record_name(file: Path) -> str:
    return SUFFIX.sub("", file.name)
