"""Records through a job: loaded ahead, computed in batches under a budget, and finished one by one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.processes import Call, call_here, call_in_processes
from physiotorch.archive.resources import Resources
from physiotorch.archive.shards import Member
from physiotorch.archive.tasks import Fault, Host, Task
from physiotorch.batching import each_alone_on_failure
from physiotorch.devices import is_out_of_memory
from physiotorch.records import Record

Item = TypeVar("Item")
Result = TypeVar("Result")
ITEMS_AHEAD = 8  # for each thread that loads or writes


class Progress(NamedTuple):
    member: Member
    share: float  # of the record's parts that have been computed
    outcome: Outcome | None = None  # set at the end, unless the record was already done and only filled its batch


class Loaded(NamedTuple):
    task: Task
    content: Any = None  # None after a failure
    size: int = 0

    @property
    def batch_key(self) -> tuple[int, object]:
        """Parts share a batch only if this is equal. A checkpointed record is batched alone, so it resumes exactly."""
        return self.task.shard, isinstance(self.task.results, Checkpoint) and self.task.member.found


@contextmanager
def process(host: Host, tasks: Iterable[Task], resources: Resources) -> Iterator[Iterator[Progress]]:
    """Yield each task's progress in order, after every batch that it has a part in. A failure affects only its task."""
    with call_in_processes(host, resources.processes) as call:

        def finish(item: tuple[Task, int]) -> Progress:
            task, pending = item
            if pending or task.member.done:
                return Progress(task.member, 1 - pending / len(task.parts))
            return Progress(task.member, 1, call("finish", task))

        computed = _compute(host.job, _load(host, call, tasks, resources), resources)
        if resources.processes:
            yield map_ahead(finish, computed, resources.processes, ITEMS_AHEAD * resources.processes)
        else:
            yield map(finish, computed)


def _load(host: Host, call: Call, tasks: Iterable[Task], resources: Resources) -> Iterator[Loaded]:
    def load(item: tuple[Task, Any]) -> Loaded:
        task, part = item
        if task.fault is not None:
            return Loaded(task)
        in_memory = isinstance(task.source, Record)  # a table, which another process would be sent for every part
        caller = call_here(host) if in_memory else call
        content = caller("load", task.source, part, task.path)
        if isinstance(content, Fault):
            task.fault = task.fault or content
            return Loaded(task)
        return Loaded(task, content, host.job.size(content))

    threads = max(resources.loaders, resources.processes)
    opened = map_ahead(lambda task: call("open", task), tasks, threads, threads)
    waiting = ((task, part) for task in opened for part in task.parts[len(task.results) :])
    return map_ahead(load, waiting, threads, ITEMS_AHEAD * threads)


def _compute(job: Job, parts: Iterable[Loaded], resources: Resources) -> Iterator[tuple[Task, int]]:
    """After each batch, its tasks with their new results, and how many parts of each are still pending."""
    batch_samples = resources.batch_samples

    def compute_contents(contents: Sequence[Any]) -> Sequence[Any]:
        """After running out of memory, later batches are limited to half of the size that failed."""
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

    batches = _batches(parts, lambda: batch_samples)
    workers = resources.workers
    # A single CPU worker would only contend for the GIL with the thread that writes its results.
    inline = workers == 1 and job.device.type == "cpu" and not resources.processes
    computed_batches = map(compute, batches) if inline else map_ahead(compute, batches, workers, workers)
    for computed in computed_batches:
        for task, pairs in groupby(computed, itemgetter(0)):
            task.add([result for _, result in pairs])
            yield task, task.pending


def map_ahead(work: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int) -> Iterator[Result]:
    """`map` on threads, which stay at most `ahead` items in front of the reader."""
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


def _batches(parts: Iterable[Loaded], budget: Callable[[], int]) -> Iterator[list[Loaded]]:
    batch: list[Loaded] = []
    batch_size = 0
    for loaded in parts:
        if batch and (batch_size + loaded.size > budget() or loaded.batch_key != batch[-1].batch_key):
            yield batch
            batch = []
            batch_size = 0
        batch.append(loaded)
        batch_size += loaded.size
    yield batch
