"""The largest recordings that are opened. A header that claims more is refused before anything is allocated."""

from collections.abc import Sequence

from physiotorch.records.errors import RecordError

MOST_CHANNELS = 1024
FASTEST_HZ = 100_000.0
LONGEST_DAYS = 1000
MOST_SAMPLES_IN_MEMORY = 2**32  # 17 GB
LARGEST_HEADER_BYTES = 2**26
LARGEST_TABLE_BYTES = 2**32  # after gzip is undone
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
