"""`python -m benchmarks.score_speed DATA`: the whole of `score`, and its memory at ten times the records or length."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import wfdb

import physiotorch as pt
from benchmarks.beats_speed import neurokit as neurokit_beats
from benchmarks.measure import best_time, in_fresh_process
from benchmarks.quality_speed import neurokit as neurokit_quality

PEER_RECORDS = 5
SHORT_H = 2.4


def score(*inputs: Path) -> tuple[float, float]:
    """Times real time, and peak megabytes, of the command from its start to its end."""
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        call = [sys.executable, "-m", "physiotorch", "score", *inputs, "--out", out]
        _, _, usage = os.wait4(subprocess.Popen(call, stdout=subprocess.DEVNULL).pid, 0)
        taken = time.perf_counter() - start
        return pd.read_csv(Path(out, "summary.csv")).duration_s.sum() / taken, usage.ru_maxrss / 1024


def save_long_record(folder: Path, repeats: int) -> Path:
    signals = np.stack([channel.samples.double() for channel in pt.simulate(SHORT_H * 3600).record.channels], 1)
    options = {"fmt": ["16"] * 3, "write_dir": str(folder)}
    wfdb.wrsamp("long", 250, ["mV", "mmHg", "NU"], ["II", "ABP", "PLETH"], signals, **options)
    header, data = folder / "long.hea", folder / "long.dat"
    header.write_text(header.read_text().replace(str(len(signals)), str(repeats * len(signals)), 1))
    data.write_bytes(repeats * data.read_bytes())
    return header


def peer_rate(headers: list[Path]) -> float:
    """NeuroKit2's beats of one lead and quality of the PPG, with no reading or writing."""
    records = [record for record in map(pt.read, headers[: 4 * PEER_RECORDS]) if "PLETH" in record][:PEER_RECORDS]

    def work() -> None:
        for record in records:
            neurokit_beats(record.channels[0].samples.nan_to_num().double().numpy(), record.channels[0].fs)
            neurokit_quality(record["PLETH"])

    with warnings.catch_warnings(action="ignore"):
        return sum(record.duration_s for record in records) / best_time(work, 1, warm_up=False)


def main(folder: Path) -> None:
    headers = sorted(folder.glob("*.hea"))
    score(headers[0])  # compiles the kernels
    results = {f"{len(own)} records": score(*own) for own in (headers[::10], headers)}
    for repeats in (1, 10):
        with TemporaryDirectory() as scratch:
            results[f"one of {repeats * SHORT_H:g} h"] = score(
                in_fresh_process(save_long_record, Path(scratch), repeats)
            )
    peer = peer_rate(headers)
    for name, (rate, megabytes) in results.items():
        print(f"{name:14}{rate:7.0f} x real time {rate / peer:6.1f} x NeuroKit2, peak {megabytes:5.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
