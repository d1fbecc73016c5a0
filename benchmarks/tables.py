"""`python -m benchmarks.tables`: a day of two channels as a CSV file with ISO stamps, against WFDB and pandas."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import physiotorch as pt
from benchmarks.measure import best_time, command, in_fresh_process, save_long_record

HOUR_S = 3600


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
    return best_time(lambda: pt.read(table)), best_time(lambda: pd.read_csv(table))


def main() -> None:
    with TemporaryDirectory() as name:
        header = in_fresh_process(save_long_record, Path(name), 1)
        table = in_fresh_process(save_as_table, header)
        print(f"the table has {table.stat().st_size / 1e6:.0f} MB")
        ours_s, pandas_s = in_fresh_process(reading_times, table)
        print(f"read: {ours_s:.1f} s, pandas.read_csv: {pandas_s:.1f} s, ratio {ours_s / pandas_s:.2f}")
        table_mb, wfdb_mb = (command("score", path, "--out", f"{path}.out").peak_mb for path in (table, header))
        print(f"score: peak {table_mb:.0f} MB, of WFDB {wfdb_mb:.0f} MB, ratio {table_mb / wfdb_mb:.2f}")


if __name__ == "__main__":
    main()
