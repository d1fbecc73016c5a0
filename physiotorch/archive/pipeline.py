"""Records through a job: loaded ahead by threads, computed in batches under a budget, finished one by one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job
from physiotorch.batching import each_alone_on_failure
from physiotorch.devices import is_out_of_memory
from physiotorch.records import Found, Source
from physiotorch.records.reading import open_with_remark

Item = TypeVar("Item")
Result = TypeVar("Result")
LOADS_AHEAD = 8  # for each loader
LONG_PARTS = 64  # six hours


@dataclass(eq=False)
class Task:
    """A record on its way."""

    found: Found
    shard: int
    checkpoint: Checkpoint
    prepare: Callable[[], None]  # runs on a loader thread before the record is opened, and may fail it
    source: Source | None = None
    remark: str = ""  # on how it was read
    parts: Sequence[Any] = (None,)
    results: list[Any] | Checkpoint = field(default_factory=list)
    pending: int = 1  # parts
    error: Exception | None = None

    def add(self, results: Sequence[Any]) -> None:
        self.pending -= len(results)
        self.error = self.error or next((own for own in results if isinstance(own, Exception)), None)
        try:
            if self.error is None:
                self.results.extend(results)
        except OSError as error:
            self.error = error


class Loaded(NamedTuple):
    task: Task
    content: Any = None  # None after a failure
    size: int = 0

    @property
    def batch_key(self) -> tuple[int, object]:
        """What the parts of one batch have in common. A long record's batches are the same after it is resumed."""
        return self.task.shard, self.task.results is self.task.checkpoint and self.task.found


def process(job: Job, tasks: Iterable[Task], loaders: int, workers: int, batch_samples: int) -> Iterator[Task]:
    """Each task in order, after each batch that it has a part in, until none is pending. It fails alone."""

    def open_source(task: Task) -> Task:
        try:
            task.prepare()
            task.source, task.remark = open_with_remark(task.found.path, **job.reading)
            task.parts = job.parts(task.source, task.found.path)
            if job.result_types and len(task.parts) > LONG_PARTS:
                task.checkpoint.resume(len(task.parts))
                task.results = task.checkpoint
        except Exception as error:
            task.error = error
        task.pending = len(task.parts) - len(task.results)
        return task

    def load(item: tuple[Task, Any]) -> Loaded:
        task, part = item
        try:
            if task.source is not None and task.error is None:
                return Loaded(task, content := job.load(task.source, part), job.size(content))
        except Exception as error:
            task.error = error
        return Loaded(task)

    def compute_contents(contents: Sequence[Any]) -> Sequence[Any]:
        """A size for which the memory did not suffice is not tried again."""
        nonlocal batch_samples
        try:
            return job.compute(contents)
        except Exception as error:
            if is_out_of_memory(error) and len(contents) > 1:
                batch_samples = min(batch_samples, sum(map(job.size, contents)) // 2)
            raise

    def compute(batch: list[Loaded]) -> list[tuple[Task, Any]]:
        contents = [loaded.content for loaded in batch if loaded.content is not None]
        results = iter(each_alone_on_failure(compute_contents, contents) if contents else ())
        return [(loaded.task, None if loaded.content is None else next(results)) for loaded in batch]

    opened = map_ahead(open_source, tasks, loaders, loaders)
    waiting = ((task, part) for task in opened for part in task.parts[len(task.results) :])
    loaded = map_ahead(load, waiting, loaders, LOADS_AHEAD * loaders)
    batches = _batches(loaded, lambda: batch_samples)
    # A lone CPU worker would only contend for Python's lock with the thread that writes its results.
    alone = workers == 1 and job.device.type == "cpu"
    for computed in map(compute, batches) if alone else map_ahead(compute, batches, workers, workers):
        for task, pairs in groupby(computed, itemgetter(0)):
            task.add([result for _, result in pairs])
            yield task


def map_ahead(work: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int) -> Iterator[Result]:
    """`map` on threads, which stay at most `ahead` items in front of the reader."""
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _batches(parts: Iterable[Loaded], budget: Callable[[], int]) -> Iterator[list[Loaded]]:
    batch: list[Loaded] = []
    held = 0
    for loaded in parts:
        if batch and (held + loaded.size > budget() or loaded.batch_key != batch[-1].batch_key):
            yield batch
            batch, held = [], 0
        batch.append(loaded)
        held += loaded.size
    yield batch
