"""`read_results` on more and more records in both forms of output, against reading their tables with pandas.

python -m benchmarks.results_speed
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import physiotorch as pt
from benchmarks.measure import command, in_fresh_process, peak_mb, save_long_record
from physiotorch.results.dataset import TABLES_OF, Heading, part_writer

COUNTS = (1000, 3000, 10_000)  # of records, to show how the time and memory scale
DAYS = 0.5  # of each record
PART = 32  # records, as on a CPU
SHORT_S = 300  # of the records whose beats are read
SHORT_COUNT = 3000
OF_TRENDS = ("trends", "channel_trends", "numerics")


def ours(folder: Path) -> pd.DataFrame:
    return pt.read_results(folder).trends(minutes=60)


def peer(folder: Path) -> pd.DataFrame:
    """What a user would write: no weights, and no columns by kind."""
    names = pd.read_csv(folder / "summary.csv").record
    minutes = pd.concat([pd.read_csv(folder / f"{name}.trends.csv").assign(record=name) for name in names])
    return minutes.groupby(["record", minutes.start_s.to_numpy() // 3600]).mean()


def processor_s(work: Callable[[], object]) -> float:
    """Of all threads together, since Arrow may use several."""
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(method: str, folder: Path, small_folder: Path) -> tuple[float, float, float]:
    """Seconds, the megabytes that the call took at most, and those of its result."""
    read = {"ours": ours, "peer": peer}[method]
    read(small_folder)
    before_mb = peak_mb(reset=True)
    results = []
    seconds = processor_s(lambda: results.append(read(folder)))
    return seconds, peak_mb() - before_mb, results[0].memory_usage(deep=True).sum() / 2**20


def copies(scored: Path, folder: Path, count: int) -> Path:
    folder.mkdir()
    names = [f"bed{number}" for number in range(count)]
    for name in names:
        os.link(scored / "long.trends.csv", folder / f"{name}.trends.csv")
    summary = pd.read_csv(scored / "summary.csv")
    summary.loc[[0] * count].assign(record=names).to_csv(folder / "summary.csv", index=False)
    return folder


def dataset_copies(scored: Path, folder: Path, count: int, tables: tuple[str, ...]) -> Path:
    """Of the one record in a dataset, in parts of `PART`."""
    names = [f"bed{number:05}" for number in range(count)]
    parts = [f"part{number // PART}" for number in range(count)]
    columns = {}
    for table in tables:
        rows = pq.read_table(scored / table).drop_columns(["record", "subject", "time"])
        copied = rows.take(np.tile(np.arange(len(rows)), PART))
        owner = {"record": np.arange(PART).repeat(len(rows))}
        columns[table] = owner | {name: copied[name].combine_chunks() for name in copied.column_names}
    for first in range(0, count, PART):
        headings = [Heading(name, name, None) for name in names[first : first + PART]]
        with part_writer(folder, parts[first], headings) as append:
            for table, of_table in columns.items():
                length = of_table["record"].searchsorted(len(headings))
                append(table, {name: values[:length] for name, values in of_table.items()})
    summary = pd.read_csv(scored / "summary.csv")
    summary.loc[[0] * count].assign(record=names, part=parts).to_csv(folder / "summary.csv", index=False)
    return folder


def time_trends(work: Path) -> None:
    record = save_long_record(work, DAYS)
    for form in ("csv", "dataset"):
        command("score", record, "--out", work / form, f"output.format={form}")
    for count in COUNTS:
        files = copies(work / "csv", work / f"files{count}", count)
        parts = dataset_copies(work / "dataset", work / f"parts{count}", count, OF_TRENDS)
        peer_s, peer_mb, _ = in_fresh_process(measure, "peer", files, work / "csv")
        for form, folder in (("csv", files), ("dataset", parts)):
            seconds, most_mb, result_mb = in_fresh_process(measure, "ours", folder, work / form)
            speed = f"{1000 * seconds / count:.2f} ms each, {seconds / peer_s:.2f} of the peer's time"
            memory = f"{most_mb:.0f} MB for a result of {result_mb:.0f} (peer: {peer_mb:.0f})"
            print(f"trends of {count} records as {form}: {speed}; {memory}")


def time_beats(work: Path) -> None:
    signals = {channel.name: channel.samples for channel in pt.simulate(SHORT_S, fs=125).record.channels}
    pd.DataFrame(signals).to_csv(work / "short.csv", index=False)
    command("score", work / "short.csv", "--fs", 125, "--out", work / "short", "output.format=dataset")
    folder = dataset_copies(work / "short", work / "beats", SHORT_COUNT, TABLES_OF["score"])
    results = pt.read_results(folder)
    calls = {
        "read_results(DIR)": lambda: pt.read_results(folder),
        "beats()": results.beats,
        "pandas.read_parquet(DIR/beats)": lambda: pd.read_parquet(folder / "beats", use_threads=False),
        'beats(columns=["type"])': lambda: results.beats(columns=["type"]),
        "beats(record)": lambda: results.beats("bed00100"),
        "trends()": results.trends,
    }
    for call, read in calls.items():
        best_s = min(processor_s(read) for _ in range(3))
        print(f"a dataset of {SHORT_COUNT} records of {SHORT_S} s, {call}: {1000 * best_s:.0f} ms")


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        time_beats(Path(work))
        time_trends(Path(work))


if __name__ == "__main__":
    main()
