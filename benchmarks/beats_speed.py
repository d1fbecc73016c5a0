"""`python -m benchmarks.beats_speed DATA`: `segment` against the last release and NeuroKit2."""

import sys
import warnings
from pathlib import Path

import neurokit2
import numpy as np

import physiotorch as pt
from benchmarks.measure import best_time
from benchmarks.release import segment_in_release


def neurokit(ecg: np.ndarray, fs: float) -> object:
    return neurokit2.ecg_findpeaks(neurokit2.ecg_clean(ecg, fs), fs)


def main(folder: Path) -> None:
    records = [pt.read(path) for path in sorted(folder.glob("*.hea"))]
    leads = [(record.channels[0].samples.nan_to_num().double().numpy(), record.channels[0].fs) for record in records]
    with warnings.catch_warnings(action="ignore"):
        seconds = {
            "NeuroKit2": best_time(lambda: [neurokit(*lead) for lead in leads], 1),
            "release": segment_in_release(records, 4)[1],
            "physiotorch": best_time(lambda: pt.segment(records), 3),
        }
    duration_s = sum(record.duration_s for record in records)
    for name, taken in seconds.items():
        print(f"{name:12}{duration_s / taken:8.0f} x real time {seconds['release'] / taken:6.2f} x the release")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
