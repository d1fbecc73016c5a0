"""The last release as a peer: its code comes from git, and runs in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

import physiotorch as pt

RELEASE = "0.3.0"
COMMIT = "b22a659"
ROOT = Path(__file__).parents[1]
PROGRAM = """
import sys, time, torch, physiotorch as pt
from physiotorch.records import Channel

assert pt.__version__ == sys.argv[2]
stored = torch.load("records.pt")
records = [pt.Record(tuple(Channel(*fields) for fields in channels), "", (), *limits) for channels, limits in stored]
seconds = []
for _ in range(int(sys.argv[1])):
    start = time.perf_counter()
    found = pt.segment(records)
    seconds.append(time.perf_counter() - start)
torch.save(([beats.time_s for beats in found], min(seconds)), "beats.pt")
"""
DISTANCE = """
import sys, timeit, torch
from physiotorch import dtw

torch.set_num_threads(1)
pairs, n, m = map(int, sys.argv[1:])
x, y = torch.randn(pairs, 1, n), torch.randn(pairs, 1, m)
print(min(timeit.repeat(lambda: dtw.distance(x, y, metric="sqeuclidean"), number=1, repeat=30)))
"""


@contextmanager
def release_folder() -> Iterator[str]:
    archive = subprocess.check_output(["git", "archive", COMMIT, "physiotorch", "conf"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def segment_in_release(records: Sequence[pt.Record], repeats: int = 1) -> tuple[list[np.ndarray], float]:
    """Each record's beats, and the seconds that the fastest of the repeats took."""
    plain = [
        (
            [(c.name, str(c.kind), c.fs, c.samples, c.unit, c.first_sample) for c in record.channels],
            (record.start_s, record.end_s),
        )
        for record in records
    ]
    with release_folder() as folder:
        torch.save(plain, Path(folder, "records.pt"))
        call = [sys.executable, "-c", PROGRAM, str(repeats), RELEASE]
        subprocess.run(call, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
        times_s, seconds = torch.load(Path(folder, "beats.pt"), weights_only=True)
    return [time_s.numpy() for time_s in times_s], seconds


def distance_against_release(pairs: int, n: int, m: int, rounds: int = 3) -> float:
    """The time of `distance` in that of the release's: the best of each, by turns."""
    call = [sys.executable, "-c", DISTANCE, *map(str, (pairs, n, m))]
    with release_folder() as folder:
        seconds = [
            [float(subprocess.check_output(call, cwd=package)) for package in (ROOT, folder)] for _ in range(rounds)
        ]
    ours, theirs = np.min(seconds, 0)
    return ours / theirs
