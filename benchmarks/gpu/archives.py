"""`score` into a dataset, on uncompressed archives that are large enough to show a GPU's steady speed."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import physiotorch as pt
from benchmarks.gpu.agreement import coinciding
from benchmarks.gpu.commands import COMPARED, Call, sources_of
from benchmarks.measure import save_long_record, save_uncompressed
from physiotorch.records import open_record

ARCHIVES = {"minutes": 8, "days": 15}  # by their records' length: times the signal in the archive of `score`
DATASET = "output.format=dataset"


class Archive(NamedTuple):
    whole: Call
    sample: Call  # its first copy of each record, which one core can score


def prepare(name: str, data: Path | None, folder: Path, signal_s: float, most_records: int, days: float) -> Archive:
    """The copies are hard links, so the disk's speed plays no part."""
    first = folder / "archive" / "0"
    first.mkdir(parents=True)
    if name == "days":
        save_long_record(first, days)
    else:
        for number, path in enumerate(sources_of(data, folder / "simulated", most_records, "ecg")):
            save_uncompressed(path, first / f"r{number}.hea")
    distinct = sorted(map(str, first.glob("*.hea")))
    for copy in range(1, math.ceil(ARCHIVES[name] * signal_s / sum(open_record(path).duration_s for path in distinct))):
        first.with_name(str(copy)).mkdir()
        for file in first.iterdir():
            os.link(file, first.with_name(str(copy)) / file.name)
    return Archive(*(Call(["score", str(path), DATASET], distinct) for path in (first.parent, first)))


def agreement_with_sample(whole: Path, sample: Path) -> float:
    """The share of the beats that agree, in the records that both have."""
    ours, theirs = pt.read_results(whole), pt.read_results(sample)
    column, tolerance = COMPARED["score"][".beats.csv"]
    pairs = ((ours.beats(f"0/{name}"), theirs.beats(name)) for name in theirs.summary.record)
    agreeing = [coinciding(*(beats[column].to_numpy() for beats in pair), tolerance) for pair in pairs]
    return float(np.concatenate(agreeing).mean())
