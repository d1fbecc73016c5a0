"""`python -m benchmarks.beats_speed DATA`: `segment` against the last release and NeuroKit2."""

import sys
import warnings
from pathlib import Path

import neurokit2
import numpy as np

import physiotorch as pt
from benchmarks.measure import best_time
from benchmarks.release import segment_in_release

ROUNDS = 3  # the peers take turns, because a shared machine slows down for minutes at a time


def neurokit(ecg: np.ndarray, fs: float) -> object:
    return neurokit2.ecg_findpeaks(neurokit2.ecg_clean(ecg, fs), fs)


def main(folder: Path) -> None:
    records = [pt.read(path) for path in sorted(folder.glob("*.hea"))]
    leads = [(record.channels[0].samples.nan_to_num().double().numpy(), record.channels[0].fs) for record in records]
    timers = {
        "NeuroKit2": lambda: best_time(lambda: [neurokit(*lead) for lead in leads], 2),
        "release": lambda: segment_in_release(records, 3)[1],
        "physiotorch": lambda: best_time(lambda: pt.segment(records), 2),
    }
    with warnings.catch_warnings(action="ignore"):
        rounds = [{name: timer() for name, timer in timers.items()} for _ in range(ROUNDS)]
    seconds = {name: min(times[name] for times in rounds) for name in timers}
    duration_s = sum(record.duration_s for record in records)
    for name, taken in seconds.items():
        print(f"{name:12}{duration_s / taken:8.0f} x real time {seconds['release'] / taken:6.2f} x the release")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
