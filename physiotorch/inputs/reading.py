"""Reading a recording, with the kind of each channel settled."""

from collections.abc import Mapping
from pathlib import Path

from physiotorch.inputs.kinds import settle_kinds
from physiotorch.records import Record, Source
from physiotorch.records.layout import GivenLayout
from physiotorch.records.notes import OpenedFile, Origin
from physiotorch.records.reading import in_memory, open_with_notes, warn_of


def read(
    path: str | Path,
    *,
    fs: float | None = None,
    kinds: Mapping[str, str] | None = None,
    origin: Origin | None = None,
    layout: GivenLayout = None,
) -> Record:
    """Read a whole recording into memory.

    Args:
        path: a WFDB record, with or without `.hea`; an `.edf`, `.bdf`, `.vital` or `.acq` file; a table (`.parquet`,
            or `.csv`, `.tsv` or `.txt`, perhaps with `.gz`); or named arrays (`.mat`, `.npy`, `.npz` or `.h5`).
        fs: the sampling rate in Hz, for a table or arrays that state none, or whose clock is faulty.
        kinds: overrides the inferred kind of the channels it names, as in `{"Pressure 2": "abp"}`.
        origin: where second 0 lies in a table whose time starts later, as at 60 s. "as_written" keeps the table's
            times, and "first_row" counts from its first row. By default they are kept.
        layout: a layout file, or a dict of the same content. It overrules the guesses about the time, the channels'
            kinds and units, and the columns of a long table.

    Returns:
        A `Record`.

    Raises:
        RecordError: if a file is missing, truncated, malformed or ambiguous, or holds several patients or windows.

    Examples:
        >>> _ = Path("bed.csv").write_text("time_s,P1\\n0,10.7\\n0.01,10.9\\n0.02,11.3\\n")
        >>> read("bed.csv", layout={"channels": {"P1": {"kind": "abp", "unit": "kPa"}}})["P1"]
        Channel('P1', abp, 100 Hz, 3 samples, unit='kPa')
    """
    return in_memory(warn_of(open_settled(path, fs, kinds, origin, layout), path))


def open_input(path: str | Path, origin: Origin | None, layout: GivenLayout = None) -> Source:
    """Like `open_record`, but with the kinds settled. The jobs open their inputs with this."""
    return warn_of(open_settled(path, origin=origin, layout=layout), path)


def open_settled(
    path: str | Path,
    fs: float | None = None,
    kinds: Mapping[str, str] | None = None,
    origin: Origin | None = None,
    layout: GivenLayout = None,
) -> OpenedFile:
    source, notes = open_with_notes(path, fs, kinds, origin, layout)
    return OpenedFile(settle_kinds(source), notes)
