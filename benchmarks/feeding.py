"""`python -m benchmarks.feeding RECORDS`: what is left for the host in `score` if the device takes no time.

A first run on one core records what the device computes. A second replays that, with a process to read and write.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.measure import children_time
from physiotorch.analysis import spans as analysis
from physiotorch.archive.scoring import Scoring
from physiotorch.cli import main as command
from physiotorch.dsp.grid import upload_channels
from physiotorch.records import Record
from physiotorch.records.record import in_mmhg
from physiotorch.signals import spans as gridding

WARM_UP_RECORDS = 8  # scored first, so that start-up and compilation are not timed


def score(inputs: Sequence[Path], processes: int) -> tuple[float, float]:
    """The processor time of this process and of its children."""
    start_s = time.process_time()
    children_start_s = children_time()
    with TemporaryDirectory() as out, redirect_stdout(None):
        if command(["score", *map(str, inputs), "--out", out, "--device", "cpu", f"run.processes={processes}"]):
            sys.exit("some records failed, so the times would mean nothing")
    return time.process_time() - start_s, children_time() - children_start_s


@contextmanager
def recording(batches: list[Any]) -> Iterator[None]:
    unbatch = analysis.unbatch

    def record(batch: Any, *arguments: Any) -> Any:
        results = unbatch(batch, *arguments)
        beats = batch.beats(with_delays=True)
        recorded = {"signals": batch.signals, "quality": batch.quality, "pulses_from": batch.pulses_from}
        batches.append(SimpleNamespace(beats=lambda with_delays: beats, **recorded))
        return results

    with patch.object(analysis, "unbatch", record):
        yield


@contextmanager
def replaying(batches: Sequence[Any], feeding_s: list[float]) -> Iterator[None]:
    """The host still gathers the samples for the upload, and takes the results apart."""
    waiting = iter(batches)
    compute = Scoring.compute

    def upload(records: Sequence[Record], _: int, device: torch.device, despike: bool) -> Any:
        channels = [in_mmhg(channel) for record in records for channel in record.channels]
        upload_channels(channels, [record.start_s for record in records for _ in record.channels], device)
        return next(waiting)

    def timed(job: Scoring, loaded: Sequence[Any]) -> Sequence[Any]:
        start_s = time.thread_time()
        results = compute(job, loaded)
        feeding_s.append(time.thread_time() - start_s)
        return results

    with (
        patch.object(gridding, "stack_records", upload),
        patch.object(analysis, "BatchAnalysis", lambda _, recorded, with_types: recorded),
        patch.object(Scoring, "compute", timed),
    ):
        yield


def main(folder: Path) -> None:
    torch.set_num_threads(1)
    headers = sorted(folder.glob("*.hea"))
    score(headers[:WARM_UP_RECORDS], processes=0)
    batches: list[Any] = []
    with recording(batches):
        one_core_s, _ = score(headers, processes=0)
    feeding_s: list[float] = []
    with replaying(batches, feeding_s):
        parent_s, children_s = score(headers, processes=1)

    print(f"score on one core, without start-up: {one_core_s:.1f} s")
    parts = {"the feeding thread": sum(feeding_s), "its whole process": parent_s, "reading and writing": children_s}
    for name, seconds in parts.items():
        print(f"{name:22}{seconds:5.2f} s = {seconds / one_core_s:5.1%}")
    cores = children_s / parent_s
    print(f"So a GPU could be at most {one_core_s / parent_s:.0f} times as fast, with {cores:.1f} more cores")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
