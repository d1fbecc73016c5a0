"""`python -m benchmarks.windows_speed DATA`: shuffled windows from `WindowDataset`, against wfdb and SciPy."""

import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.signal
import wfdb
from torch.utils.data import DataLoader

import physiotorch as pt
from benchmarks.measure import best_time, in_fresh_process, peak_mb

CHANNELS = ["ecg", "ppg"]
LENGTH_S = 10  # the peer reads the same length
FS = 125  # half of the records' rate, so both sides must resample
WINDOWS = 20_000  # drawn at random for each timing
BATCH = 100  # windows in a batch of the `DataLoader`
PEER_WINDOWS = 300  # fewer, because the peer is slow


def feed(inputs: list[Path], cache: str) -> tuple[int, float, float, float]:
    """Windows, seconds to open, windows a second in this one process, and its peak megabytes."""
    start = time.perf_counter()
    data = pt.WindowDataset(inputs, CHANNELS, LENGTH_S, FS, min_quality=0.5, cache=cache)
    opening_s = time.perf_counter() - start
    loader = DataLoader(data, BATCH, sampler=np.random.default_rng(0).integers(len(data), size=WINDOWS))
    return len(data), opening_s, WINDOWS / best_time(lambda: sum(1 for _ in loader)), peak_mb()


def peer(paths: list[Path]) -> float:
    """Windows a second, each read from its record and resampled."""

    def read() -> None:
        for path in islice(np.random.default_rng(0).permutation(paths), PEER_WINDOWS):
            record = wfdb.rdrecord(path.with_suffix(""), 25_000, 27_500, channels=[0, 1])
            scipy.signal.resample_poly(record.p_signal, FS, round(record.fs))

    return min(len(paths), PEER_WINDOWS) / best_time(read, 1)


def main(folder: Path) -> None:
    paths = sorted(folder.glob("*.hea"))
    theirs = peer(paths)
    print(f"wfdb and SciPy: {theirs:.0f} windows/s")
    with tempfile.TemporaryDirectory() as cache:
        print(f"filling the cache: {in_fresh_process(feed, paths, cache)[1]:.0f} s")
        for inputs in (paths[::10], paths):
            windows, opening_s, rate, megabytes = in_fresh_process(feed, inputs, cache)
            speed = f"{rate:.0f} windows/s, {rate / theirs:.0f} x the peer"
            print(f"{len(inputs)} records, {windows} windows: opens in {opening_s:.1f} s, {speed}, {megabytes:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
