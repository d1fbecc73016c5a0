"""The threads and processes of a run, and the size of its batches."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain
from multiprocessing.connection import Connection, wait
from typing import NamedTuple, TypeVar, cast

import torch

from physiotorch.archive.device import Call, Line
from physiotorch.archive.job import Job
from physiotorch.batching import batch_seconds

Item = TypeVar("Item")
Result = TypeVar("Result")

SAMPLE_BYTES = 4  # float32
CPU_BATCH_MB = 40  # of samples; larger batches take more memory, and smaller ones more overhead
GPU_BATCH_MB = 250  # on an H100, four times as much was slower, since reading and computing overlapped less
USUAL_FS = 250  # a typical sampling rate, to convert a batch's seconds to bytes
MOST_WORKERS = 4  # more threads only wait for the GIL; use more ranks instead
MOST_PROCESSES = 15  # more would only wait for the device
SHARED_BATCHES = 3  # a worker's shared memory has room for a batch with its padding, and for the results


class Resources(NamedTuple):
    """See conf/job.yaml for each field."""

    loaders: int
    workers: int
    processes: int
    batch_mb: float

    @classmethod
    def of(
        cls, job: Job, loaders: int = 2, workers: int = 0, processes: int | None = None, batch_mb: float = 0
    ) -> "Resources":
        """What is not given follows from the job's device."""
        on_cpu = job.device.type == "cpu"
        if processes is None:
            processes = 0 if on_cpu else min(_spare_cores(), MOST_PROCESSES)
        if job.computes_outside_batches or "fork" not in multiprocessing.get_all_start_methods():
            processes = 0
        workers = 1 if processes else workers or (min(torch.get_num_threads(), MOST_WORKERS) if on_cpu else 1)
        fitting_mb = batch_seconds(job.device) * USUAL_FS * SAMPLE_BYTES / 1e6
        return cls(loaders, workers, processes, batch_mb or (CPU_BATCH_MB if on_cpu else min(fitting_mb, GPU_BATCH_MB)))

    @property
    def batch_samples(self) -> int:
        return int(self.batch_mb * 1e6 / SAMPLE_BYTES)


def _spare_cores() -> int:
    """This rank's share of the available cores, minus the one that feeds the device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1, 0)


@contextmanager
def sharing_threads(workers: int, device: torch.device) -> Iterator[None]:
    """Divide torch's threads. Running whole batches in parallel beats splitting each small operation over the cores.

    Beside a GPU the host only copies, and further threads would spin on the cores that read and write.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(max(before // workers, 1) if device.type == "cpu" else 1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def map_ahead(work: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int) -> Iterator[Result]:
    """`Executor.map` with at most `ahead` items in hand. Before Python 3.14, that takes all items at once."""
    if not threads:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    waiting = deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_processes(
    work: Callable[[Item], Iterable[Result]], items: Sequence[Item], job: Job, resources: Resources
) -> Iterator[Result]:
    """Do the `work` of each item in a worker process, and yield its results. Meanwhile, serve the job's `on_device`.

    The processes are forked, like those of torch's `DataLoader`: so they start at once, and must never touch a GPU.
    """
    context = multiprocessing.get_context("fork")
    taken = context.Value("q", 0)

    def take() -> Iterator[Item]:
        while True:
            with taken.get_lock():
                number = taken.value
                taken.value += 1
            if number >= len(items):
                return
            yield items[number]

    def start(stack: ExitStack) -> Line:
        line = Line(int(SHARED_BATCHES * resources.batch_mb * 1e6))
        line.pipe, workers_end = context.Pipe()
        process = context.Process(target=_work, args=(line, workers_end, chain.from_iterable(map(work, take()))))
        with workers_end, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of idle threads
            process.start()
        stack.callback(line.close)
        stack.callback(process.join)
        stack.callback(process.kill)  # the manifests allow for that at any moment
        return line

    with ExitStack() as stack:
        lines = [start(stack) for _ in range(min(resources.processes, len(items)))]
        busy = {line.pipe: line for line in lines}
        while busy:
            for line in [busy[cast(Connection, pipe)] for pipe in wait(busy)]:
                try:
                    message = line.listen()
                    if isinstance(message, Call):
                        line.answer(message, job, job.device)
                        continue
                except (EOFError, ConnectionError):
                    raise BrokenExecutor from None
                if isinstance(message, Exception):
                    raise message
                if message is None:
                    del busy[line.pipe]
                else:
                    yield message


def _work(line: Line, pipe: Connection, results: Iterable[object]) -> None:
    """The life of a worker process. Its last message is None, or the error that stops the run."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the run
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.stdout, sys.stderr = (
        sys.__stdout__,
        sys.__stderr__,
    )  # the progress bar's may be forked with their lock held
    torch.set_num_threads(1)
    gc.freeze()  # or each collection would walk through torch's objects, and copy the pages that hold them
    line.pipe = pipe
    line.forward_calls()
    try:
        for result in results:
            line.tell(result)
        line.tell(None)
    except Exception as error:
        line.tell(error)


def _end_with_parent() -> None:
    """If the parent is killed, nothing else would stop this process."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
