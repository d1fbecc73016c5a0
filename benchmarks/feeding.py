"""`python -m benchmarks.feeding RECORDS`: what is left for the host in `score` if the device takes no time.

It scores uncompressed copies of the WFDB records into a dataset, and then a simulated day. A first run is on one core.
A second, with a process to read and write, records the device's answers, and a third replays them.
"""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.measure import children_time, save_long_record, save_uncompressed
from physiotorch.archive.device import Call, Line
from physiotorch.archive.workers import GPU_BATCH_MB
from physiotorch.cli import main as command

WARM_UP_RECORDS = 8  # scored first, so that start-up and compilation are not timed
AS_WITH_A_GPU = ("run.processes=1", f"run.batch_mb={GPU_BATCH_MB}")


def score(inputs: Sequence[Path], *settings: str) -> tuple[float, float]:
    """The processor time of this process and of its children."""
    with TemporaryDirectory() as out, redirect_stdout(None):
        start_s = time.process_time()
        children_start_s = children_time()
        if command(["score", *map(str, inputs), "--out", out, "--device", "cpu", "output.format=dataset", *settings]):
            sys.exit("some records failed, so the times would mean nothing")
        return time.process_time() - start_s, children_time() - children_start_s


def answering(method: Callable[..., Any]) -> Any:
    """In place of each call of the device, `method` gets the method that was called, and its arguments."""
    answer = Line.answer

    def redirected(line: Line, call: Call, *rest: Any) -> None:
        answer(line, call._replace(method=partial(method, call.method)), *rest)

    return patch.object(Line, "answer", redirected)


def timing(name: str, seconds: list[float]) -> Any:
    method = getattr(Line, name)

    def timed(*arguments: Any) -> Any:
        start_s = time.thread_time()
        result = method(*arguments)
        seconds.append(time.thread_time() - start_s)
        return result

    return patch.object(Line, name, timed)


def measure(title: str, archive: Path) -> None:
    one_core_s, _ = score([archive])
    answers: list[Any] = []

    def record(method: Callable[..., Any], *arguments: Any) -> Any:
        answers.append(method(*arguments))
        return answers[-1]

    with answering(record):
        score([archive], *AS_WITH_A_GPU)
    recorded = iter(answers)
    feeding_s: list[float] = []
    with answering(lambda *_: next(recorded)), timing("listen", feeding_s), timing("answer", feeding_s):
        parent_s, children_s = score([archive], *AS_WITH_A_GPU)

    print(f"{title}\nscore on one core, without start-up: {one_core_s:.1f} s")
    parts = {"the feeding thread": sum(feeding_s), "its whole process": parent_s, "reading and writing": children_s}
    for name, seconds in parts.items():
        print(f"{name:22}{seconds:5.2f} s = {seconds / one_core_s:5.1%}")
    cores = children_s / parent_s
    print(f"So a GPU could be at most {one_core_s / parent_s:.0f} times as fast, with {cores:.1f} more cores")


def main(folder: Path) -> None:
    torch.set_num_threads(1)
    headers = sorted(folder.glob("*.hea"))
    score(headers[:WARM_UP_RECORDS])
    with TemporaryDirectory() as copies, TemporaryDirectory() as day:
        for header in headers:
            save_uncompressed(header, Path(copies, header.name))
        measure(f"{len(headers)} records as they are", Path(copies))
        measure("A record of a day", save_long_record(Path(day), 1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
