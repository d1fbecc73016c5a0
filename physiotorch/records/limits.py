"""The largest recordings that are opened. A header that claims more is refused before anything is allocated."""

import gzip
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from physiotorch.records.errors import RecordError

# These are meant to lie far beyond any real recording, and to catch damaged headers.
MOST_CHANNELS = 1024  # in one record
FASTEST_HZ = 100_000.0  # for any channel
LONGEST_DAYS = 1000  # from the first sample to the last
MOST_SAMPLES_IN_MEMORY = 2**32  # 17 GB as float32
LARGEST_HEADER_BYTES = 2**26  # 67 MB, for a WFDB header
LARGEST_TABLE_BYTES = 2**32  # 4.3 GB, after decompression

GZIP_MARK = b"\x1f\x8b"  # the first bytes of a gzip file
GREATEST_GZIP_RATIO = 1032  # the most that DEFLATE can compress
MINUTE_S = 60.0  # seconds in a minute
DAY_S = 86_400  # seconds in a day


def check_extent(where: object, rates_hz: Sequence[float], duration_s: float) -> None:
    for claimed, limit, what in (
        (len(rates_hz), MOST_CHANNELS, "channels"),
        (max(rates_hz, default=0), FASTEST_HZ, "Hz"),
        (duration_s / DAY_S, LONGEST_DAYS, "days"),
    ):
        if not claimed <= limit:
            raise RecordError(f"{where}: the limit is {limit:g} {what}, got {claimed:g}")


def check_fits_in_memory(where: object, rates_hz: Sequence[float], duration_s: float) -> None:
    if (samples := sum(rates_hz) * duration_s) > MOST_SAMPLES_IN_MEMORY:
        raise RecordError(
            f"{where}: the limit is {MOST_SAMPLES_IN_MEMORY:.2g} samples in memory at once, got {samples:.2g}. "
            "The commands, and open_record(...).crop(...), read WFDB and EDF in parts"
        )


def check_unpacked_size(path: Path) -> None:
    """Refuse a file that unpacks to too much. Past a sixteenth of the limit, the size is extrapolated."""
    size = unpacked = path.stat().st_size
    with path.open("rb") as raw, suppress(EOFError, OSError, zlib.error):  # the file's reader reports any damage
        if raw.peek(2)[:2] == GZIP_MARK and size * GREATEST_GZIP_RATIO > LARGEST_TABLE_BYTES:
            file = gzip.GzipFile(fileobj=raw)
            step = LARGEST_TABLE_BYTES // 256
            while unpacked <= LARGEST_TABLE_BYTES and file.read(step):
                unpacked = file.tell()
                if unpacked > 16 * step:
                    unpacked = unpacked * size // raw.tell()
    if unpacked > LARGEST_TABLE_BYTES:
        raise RecordError(f"{path}: the limit is {LARGEST_TABLE_BYTES / 1e9:.1f} GB unpacked; store it as WFDB or EDF")
