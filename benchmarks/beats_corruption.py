"""`python -m benchmarks.beats_corruption DATA`: sleepecg under corruption, and estimated beats.

`physiotorch evaluate beats DATA --corrupt` gives our own methods' side of the first table.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from sleepecg import detect_heartbeats

import physiotorch as pt
from physiotorch.records import corrupt, read_beat_times
from physiotorch.training.beats.scores import AnnotatedRecord, corruption_experiments

HIDDEN_S = (60.0, 90.0)  # the stretch that is removed and then estimated


def sleepecg(records: Sequence[pt.Record]) -> list[np.ndarray]:
    leads = [record.channels[0] for record in records]
    return [c.start_s + detect_heartbeats(c.samples.nan_to_num().double().numpy(), c.fs) / c.fs for c in leads]


def estimation_errors(record: pt.Record, name: str) -> tuple[float, float]:
    """RMS errors over a hidden stretch, in standard deviations: of our estimate, and of the last clean beat."""
    damaged = corrupt(record, name, "interruption", *HIDDEN_S)
    truth = record[name].samples
    fs = record[name].fs
    beats = pt.segment(damaged)
    samples, _ = pt.estimate_channel(damaged, name, stretches_s=[HIDDEN_S], beats=beats)
    edges = (beats.time_s * fs).round().long()
    at = torch.arange(*(round(s * fs) for s in HIDDEN_S))
    last = truth[slice(*edges[edges < at[0]][-2:])]
    held = last[(at - edges[torch.searchsorted(edges, at, right=True) - 1]).clamp_max(len(last) - 1)]
    ours, theirs = (
        float((guess - truth[at]).square().mean().sqrt() / truth[at].std()) for guess in (samples[at], held)
    )
    return ours, theirs


def main(folder: Path) -> None:
    data = [AnnotatedRecord(pt.read(path), read_beat_times(path).numpy()) for path in sorted(folder.glob("*.hea"))]
    print(corruption_experiments(data, {"sleepecg": sleepecg}).round(2).to_string(index=False))
    for number, kind in enumerate(("ECG", "pressure")):
        errors = np.array([estimation_errors(record, record.channels[number].name) for record, *_ in data])
        ours, held = errors.mean(0)
        wins = (errors[:, 0] < errors[:, 1]).sum()
        print(f"{kind}: estimated {ours:.2f}, last beat held {held:.2f}; better in {wins} of {len(data)} records")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
