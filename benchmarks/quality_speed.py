"""`python -m benchmarks.quality_speed DATA`: `assess` against NeuroKit2's cleaning and template-match quality."""

import sys
import warnings
from pathlib import Path

import neurokit2
import numpy as np

import physiotorch as pt
from benchmarks.measure import best_time
from physiotorch.records import Channel


def neurokit(ppg: Channel) -> np.ndarray:
    cleaned = neurokit2.ppg_clean(ppg.samples.nan_to_num().double().numpy(), ppg.fs)
    return neurokit2.ppg_quality(cleaned, sampling_rate=ppg.fs, method="templatematch")


def main(folder: Path) -> None:
    records = [pt.read(path).only("ppg") for path in sorted(folder.glob("*.hea"))]
    with warnings.catch_warnings(action="ignore"):
        neurokit(records[0].crop(0, 30).channels[0])
        seconds = {
            "NeuroKit2": best_time(lambda: [neurokit(record.channels[0]) for record in records], 1, warm_up=False),
            "physiotorch, a record a call": best_time(lambda: [pt.assess(record) for record in records], 1),
            "physiotorch, one batch": best_time(lambda: pt.assess(records)),
        }
    duration_s = sum(record.duration_s for record in records)
    for name, taken in seconds.items():
        print(f"{name:30}{duration_s / taken:8.0f} x real time {seconds['NeuroKit2'] / taken:6.1f} x NeuroKit2")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
