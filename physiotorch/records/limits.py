"""The largest recordings that are opened. A header that claims more is refused before anything is allocated."""

import gzip
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from physiotorch.records.errors import RecordError

MOST_CHANNELS = 1024
FASTEST_HZ = 100_000.0
LONGEST_DAYS = 1000
MOST_SAMPLES_IN_MEMORY = 2**32  # 17 GB
LARGEST_HEADER_BYTES = 2**26
LARGEST_TABLE_BYTES = 2**32  # after gzip is undone
GZIP_MARK, GREATEST_GZIP_RATIO = b"\x1f\x8b", 1032
MINUTE_S, DAY_S = 60.0, 86_400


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
    with path.open("rb") as raw, suppress(EOFError, OSError, zlib.error):  # its reader will name the damage
        if raw.peek(2)[:2] == GZIP_MARK and size * GREATEST_GZIP_RATIO > LARGEST_TABLE_BYTES:
            file, step = gzip.GzipFile(fileobj=raw), LARGEST_TABLE_BYTES // 256
            while unpacked <= LARGEST_TABLE_BYTES and file.read(step):
                unpacked = file.tell() * size // (raw.tell() if file.tell() > 16 * step else size)
    if unpacked > LARGEST_TABLE_BYTES:
        raise RecordError(f"{path}: the limit is {LARGEST_TABLE_BYTES / 1e9:.1f} GB unpacked; store it as WFDB or EDF")
