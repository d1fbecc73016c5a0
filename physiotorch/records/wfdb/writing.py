"""Writing a record as WFDB files."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from physiotorch.records.record import Record


def write_record(header: Path, record: Record) -> None:
    """Write a record in format 16. The channels must share their rate and length."""
    import wfdb

    signals = np.stack([channel.samples.double() for channel in record.channels], 1)
    names = [channel.name for channel in record.channels]
    units = [channel.unit or "NU" for channel in record.channels]
    options = {"fmt": ["16"] * len(names), "comments": list(record.comments)}
    with TemporaryDirectory(prefix=".", dir=header.parent) as staging:
        wfdb.wrsamp(header.stem, record.channels[0].fs, units, names, signals, write_dir=staging, **options)
        for file in (header.with_suffix(".dat"), header):  # the header goes last, so that it marks a complete record
            Path(staging, file.name).replace(file)
