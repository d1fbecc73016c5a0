"""Release 0.1.0 as a peer: its code comes from git, and runs in a process of its own."""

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

COMMIT = "3259f9a"
PROGRAM = """
import sys, time, torch, physiotorch as pt
from physiotorch.records import Channel

assert pt.__version__ == "0.1.0"
stored = torch.load("records.pt")
records = [pt.Record(tuple(Channel(*own) for own in channels), "", (), *limits) for channels, limits in stored]
seconds = []
for _ in range(int(sys.argv[1])):
    start = time.perf_counter()
    found = pt.segment(records)
    seconds.append(time.perf_counter() - start)
torch.save(([beats.time_s for beats in found], min(seconds)), "beats.pt")
"""


@contextmanager
def release_folder() -> Iterator[str]:
    archive = subprocess.check_output(["git", "archive", COMMIT, "physiotorch", "conf"], cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def segment_in_release(records: Sequence[pt.Record], repeats: int = 1) -> tuple[list[np.ndarray], float]:
    """Each record's beats, and the seconds that the fastest of the repeats took."""
    plain = [
        (
            [(c.name, str(c.kind), c.fs, c.samples, c.unit, c.first_sample) for c in own.channels],
            (own.start_s, own.end_s),
        )
        for own in records
    ]
    with release_folder() as folder:
        torch.save(plain, Path(folder, "records.pt"))
        call = [sys.executable, "-c", PROGRAM, str(repeats)]
        subprocess.run(call, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
        times_s, seconds = torch.load(Path(folder, "beats.pt"), weights_only=True)
    return [own.numpy() for own in times_s], seconds
