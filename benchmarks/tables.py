"""`python -m benchmarks.tables`: a day of two channels as a CSV file with ISO stamps, against WFDB and pandas."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import physiotorch as pt
from benchmarks.measure import best_time, command, in_fresh_process, save_long_record

HOUR_S = 3600
ROUNDS = 7  # single times vary by a factor of two on a virtual machine


def save_as_table(header: Path) -> Path:
    source = pt.records.open_record(header)
    table = header.with_name("table.csv")
    for start_s in range(0, round(source.end_s), HOUR_S):
        channels = source.crop(start_s, start_s + HOUR_S).channels
        milliseconds = 1000 * (start_s + np.arange(len(channels[0].samples)) / channels[0].fs)
        stamps = np.datetime64("2024-03-15T08:00:00.000") + milliseconds.round().astype("timedelta64[ms]")
        columns = {"time": np.datetime_as_string(stamps)} | {channel.name: channel.samples for channel in channels}
        pd.DataFrame(columns).to_csv(table, mode="a", header=start_s == 0, index=False)
    return table


def reading_times(table: Path) -> tuple[float, float]:
    """The best time of ours and of pandas. They take turns, so that a change in the machine's speed hits both."""
    readers = (partial(pt.read, table), partial(pd.read_csv, table))
    rounds = [[best_time(reader, repeats=1, warm_up=False) for reader in readers] for _ in range(ROUNDS)]
    ours_s, pandas_s = np.min(rounds, axis=0)
    return ours_s, pandas_s


def main() -> None:
    with TemporaryDirectory() as name:
        header = in_fresh_process(save_long_record, Path(name), 1)
        table = in_fresh_process(save_as_table, header)
        print(f"the table has {table.stat().st_size / 1e6:.0f} MB")
        ours_s, pandas_s = in_fresh_process(reading_times, table)
        print(f"read: {ours_s:.2f} s, pandas.read_csv: {pandas_s:.2f} s, ratio {ours_s / pandas_s:.2f}")
        table_mb, wfdb_mb = (command("score", path, "--out", f"{path}.out").peak_mb for path in (table, header))
        print(f"score: peak {table_mb:.0f} MB, of WFDB {wfdb_mb:.0f} MB, ratio {table_mb / wfdb_mb:.2f}")


if __name__ == "__main__":
    main()
