"""Records through a job: loaded ahead by threads, computed in batches under a budget, finished one by one."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from physiotorch.archive.job import Job
from physiotorch.batching import each_alone_on_failure
from physiotorch.records import Found, Source
from physiotorch.records.reading import open_among_others

Item = TypeVar("Item")
Result = TypeVar("Result")
LOADS_AHEAD = 8  # for each loader


@dataclass
class Progress:
    """A record on its way."""

    found: Found
    lot: int
    source: Source | None = None
    parts: Sequence[Any] = (None,)
    results: list[Any] = field(default_factory=list)
    error: Exception | None = None


class Loaded(NamedTuple):
    record: Progress
    content: Any = None  # None after a failure
    size: int = 0


def process(
    job: Job, lots: Iterable[Iterable[Found]], loaders: int, workers: int, batch_samples: int
) -> Iterator[Progress]:
    """Each record in order, with its results or its error: it fails alone. No batch mixes two lots."""

    def open_source(record: Progress) -> Progress:
        try:
            record.source = open_among_others(record.found.path, **job.reading)
            record.parts = job.parts(record.source)
        except Exception as error:
            record.error = error
        return record

    def load(task: tuple[Progress, Any]) -> Loaded:
        record, part = task
        try:
            if record.source is not None and record.error is None:
                return Loaded(record, content := job.load(record.source, part), job.size(content))
        except Exception as error:
            record.error = error
        return Loaded(record)

    def compute(batch: list[Loaded]) -> list[tuple[Progress, Any]]:
        contents = [loaded.content for loaded in batch if loaded.content is not None]
        results = iter(each_alone_on_failure(job.compute, contents) if contents else ())
        return [(loaded.record, None if loaded.content is None else next(results)) for loaded in batch]

    waiting = (Progress(item, number) for number, lot in enumerate(lots) for item in lot)
    records = map_ahead(open_source, waiting, loaders, loaders)
    parts = map_ahead(
        load, ((record, part) for record in records for part in record.parts), loaders, LOADS_AHEAD * loaders
    )
    for computed in map_ahead(compute, _batches(parts, batch_samples), workers, workers):
        for record, result in computed:
            record.results.append(result)
            if isinstance(result, Exception):
                record.error = result
            if len(record.results) == len(record.parts):
                yield record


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


def _batches(parts: Iterable[Loaded], budget: int) -> Iterator[list[Loaded]]:
    batch: list[Loaded] = []
    held = 0
    for loaded in parts:
        if batch and (held + loaded.size > budget or loaded.record.lot != batch[-1].record.lot):
            yield batch
            batch, held = [], 0
        batch.append(loaded)
        held += loaded.size
    yield batch
