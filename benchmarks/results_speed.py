"""`read_results(...).trends(minutes=60)` on more and more records, against joining their tables with pandas.

python -m benchmarks.results_speed
"""

import os
import tempfile
from pathlib import Path

import pandas as pd

import physiotorch as pt
from benchmarks.measure import best_time, command, in_fresh_process, peak_mb, save_long_record

COUNTS = (1000, 3000, 10_000)  # of records, to show how the time and memory scale
DAYS = 0.5  # of each record


def ours(folder: Path) -> pd.DataFrame:
    return pt.read_results(folder).trends(minutes=60)


def peer(folder: Path) -> pd.DataFrame:
    """What a user would write: no weights, and no columns by kind."""
    names = pd.read_csv(folder / "summary.csv").record
    minutes = pd.concat([pd.read_csv(folder / f"{name}.trends.csv").assign(record=name) for name in names])
    return minutes.groupby(["record", minutes.start_s.to_numpy() // 3600]).mean()


def measure(method: str, folder: Path, small_folder: Path) -> tuple[float, float, float]:
    """Seconds, the megabytes that the call took at most, and those of its result."""
    read = {"ours": ours, "peer": peer}[method]
    read(small_folder)
    before_mb = peak_mb(reset=True)
    results = []
    seconds = best_time(lambda: results.append(read(folder)), repeats=1, warm_up=False)
    return seconds, peak_mb() - before_mb, results[0].memory_usage(deep=True).sum() / 2**20


def copies(scored: Path, folder: Path, count: int) -> Path:
    folder.mkdir()
    names = [f"bed{number}" for number in range(count)]
    for name in names:
        os.link(scored / "long.trends.csv", folder / f"{name}.trends.csv")
    summary = pd.read_csv(scored / "summary.csv")
    summary.loc[[0] * count].assign(record=names).to_csv(folder / "summary.csv", index=False)
    return folder


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        scored = Path(work, "scored")
        command("score", save_long_record(Path(work), DAYS), "--out", scored)
        for count in COUNTS:
            folder = copies(scored, Path(work, str(count)), count)
            seconds, most_mb, result_mb = in_fresh_process(measure, "ours", folder, scored)
            peer_s, peer_mb, _ = in_fresh_process(measure, "peer", folder, scored)
            speed = f"{1000 * seconds / count:.2f} ms each, {seconds / peer_s:.2f} of the peer's time"
            print(f"{count} records: {speed}; {most_mb:.0f} MB for a result of {result_mb:.0f} (peer: {peer_mb:.0f})")


if __name__ == "__main__":
    main()
