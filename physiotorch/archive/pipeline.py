"""Records through a job: opened and loaded ahead, computed in batches under a budget, and finished shard by shard.

An error in any step becomes a `Failure`, which takes the place of that step's result and affects only its own record.
"""

import shutil
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.analysis.sections import SPANS
from physiotorch.archive.job import Append, Computed, Job, Outcome
from physiotorch.archive.manifest import FileInTheWay, OutputFolder
from physiotorch.archive.parts import publish_part
from physiotorch.archive.plan import PlannedRecord
from physiotorch.archive.summary import described, failed_outcome, heading_of, outcome_of
from physiotorch.archive.workers import Resources, in_processes, map_ahead, sharing_threads
from physiotorch.batching import each_alone_on_failure, raise_if_fatal
from physiotorch.cache import Cache
from physiotorch.devices import is_out_of_memory
from physiotorch.files import digest
from physiotorch.inputs.reading import open_settled
from physiotorch.records import Source
from physiotorch.records.errors import explain
from physiotorch.records.notes import OpenedFile

ITEMS_AHEAD = 8  # for each thread that loads
LONG_PARTS = SPANS  # a record with more parts than a section has spans is checkpointed

Shard = list[PlannedRecord]  # records that may share a batch


class Failure(NamedTuple):
    """Why a record failed, as plain values that can pass between processes."""

    message: str
    is_external: bool  # a full disk, no memory or a file in the way, so that the checkpoint is worth keeping

    @classmethod
    def of(cls, error: Exception, path: Path) -> "Failure":
        causes = error, error.__context__
        is_external = any(isinstance(cause, OSError | FileInTheWay) or is_out_of_memory(cause) for cause in causes)
        return cls(explain(error, path), is_external)


class Checkpoint:
    """The results of a long record's parts, kept on disk so that they take no memory and survive a killed run.

    Each batch has a file, named after the inputs and the range of parts. Files of other inputs are ignored.
    """

    def __init__(self, folder: OutputFolder, record: PlannedRecord, parts: int) -> None:
        """Adopt the consecutive files from the first part on. The last batch is always redone, to finish the record."""
        made_from = digest(__version__, folder.settings(record.found), record.origin.inputs, record.origin.stamp)
        self._cache = Cache(_checkpoint_path(folder, record), ".pt", folder.job.result_types)
        self._prefix = f"{made_from}-"
        ranges = (key.removeprefix(self._prefix).split("-") for key in self._cache.keys(self._prefix))
        stops = {int(first): int(stop) for first, stop in ranges}
        self._edges = [0]
        while stops.get(len(self), parts) < parts:
            self._edges.append(stops[len(self)])

    def extend(self, results: Sequence[Any]) -> None:
        stop = len(self) + len(results)
        self._cache.write(f"{self._prefix}{len(self)}-{stop}", list(results))
        self._edges.append(stop)

    def __len__(self) -> int:
        return self._edges[-1]

    def __iter__(self) -> Iterator[Any]:
        for first, stop in pairwise(self._edges):
            yield from self._cache.read(f"{self._prefix}{first}-{stop}")


@dataclass(eq=False)
class Task:
    """A record in progress."""

    record: PlannedRecord
    shard: Shard
    opened: OpenedFile | None = None
    parts: Sequence[Any] = (None,)
    results: list[Any] | Checkpoint = field(default_factory=list)
    pending: int = 1  # parts
    failure: Failure | None = None

    @property
    def path(self) -> Path:
        return self.record.found.path

    @property
    def name(self) -> str:
        return self.record.found.name

    @property
    def source(self) -> Source:
        assert self.opened is not None
        return self.opened.source

    @property
    def computed(self) -> Computed:
        return Computed(self.record.found, self.source, self.results)

    @property
    def is_long(self) -> bool:
        return isinstance(self.results, Checkpoint)

    def shares_batches_with(self, other: "Task") -> bool:
        """A checkpointed record is batched alone, so that it resumes exactly."""
        return self is other or (self.shard is other.shard and not self.is_long and not other.is_long)

    def described(self, job: Job, outcome: Outcome) -> Outcome:
        assert self.opened is not None
        return described(job, self.record.found, self.opened, outcome)

    def add(self, results: Sequence[Any]) -> None:
        self.pending -= len(results)
        self.failure = self.failure or next((result for result in results if isinstance(result, Failure)), None)
        try:
            if not self.failure:
                self.results.extend(results)
        except OSError as error:
            self.failure = Failure.of(error, self.path)


class Part(NamedTuple):
    task: Task
    content: Any  # as it was loaded or computed, or a `Failure`


class Progress(NamedTuple):
    record: str  # its name
    share: float  # of its parts that have been computed
    outcome: Outcome | None = None  # set at the end, unless the record was already done and only filled its batch
    remark: str = ""  # a line for the user


def process(folder: OutputFolder, shards: Sequence[Shard], resources: Resources) -> Generator[list[Progress]]:
    """Work through the shards, and yield the progress of their records whenever there is some."""
    job = folder.job
    # A single CPU worker would only contend for the GIL with the thread that writes its results.
    is_inline = resources.processes or (resources.workers == 1 and job.device.type == "cpu")
    loaders = 0 if resources.processes else resources.loaders
    batcher = Batcher(job, resources.batch_samples)

    def work(shards: Sequence[Shard]) -> Iterator[list[Progress]]:
        tasks = (Task(record, shard) for shard in shards for record in shard)
        opened = map_ahead(partial(_open, folder), tasks, loaders, loaders)
        waiting = (Part(task, part) for task in opened for part in task.parts[len(task.results) :])
        loaded = map_ahead(partial(_load, job), waiting, loaders, ITEMS_AHEAD * loaders)
        threads = 0 if is_inline else resources.workers
        return _finish(folder, map_ahead(batcher.compute, batcher.batches(loaded), threads, threads))

    with sharing_threads(resources.workers, job.device):
        if resources.processes:
            yield from in_processes(lambda shard: work([shard]), shards, job, resources)
        else:
            yield from work(shards)


def _open(folder: OutputFolder, task: Task) -> Task:
    job = folder.job
    try:
        if task.record.refusal:
            raise task.record.refusal
        # The digest comes first, so that a file which changes meanwhile is found to have changed by the next call.
        task.record = task.record._replace(origin=folder.with_content(task.record.found, task.record.origin))
        task.opened = open_settled(task.path, **job.reading)
        task.parts = job.parts(task.opened.source, task.path)
        if job.result_types and len(task.parts) > LONG_PARTS:
            task.results = Checkpoint(folder, task.record, len(task.parts))
    except Exception as error:
        task.failure = Failure.of(error, task.path)
    task.pending = len(task.parts) - len(task.results)
    return task


def _load(job: Job, waiting: Part) -> Part:
    task, part = waiting
    try:
        return Part(task, task.failure or job.load(task.source, part))
    except Exception as error:
        return Part(task, Failure.of(error, task.path))


@dataclass
class Batcher:
    job: Job
    budget: int  # samples. After running out of memory, it is half of the size that failed

    def batches(self, parts: Iterable[Part]) -> Iterator[list[Part]]:
        batch: list[Part] = []
        batch_size = 0
        for part in parts:
            size = 0 if isinstance(part.content, Failure) else self.job.size(part.content)
            if batch and (batch_size + size > self.budget or not part.task.shares_batches_with(batch[-1].task)):
                yield batch
                batch = []
                batch_size = 0
            batch.append(part)
            batch_size += size
        yield batch

    def compute(self, batch: list[Part]) -> list[Part]:
        contents = [content for _, content in batch if not isinstance(content, Failure)]
        results = iter(each_alone_on_failure(self._compute_within_memory, contents) if contents else ())
        computed = []
        for task, content in batch:
            result = content if isinstance(content, Failure) else next(results)
            computed.append(Part(task, Failure.of(result, task.path) if isinstance(result, Exception) else result))
        return computed

    def _compute_within_memory(self, contents: Sequence[Any]) -> Sequence[Any]:
        try:
            return self.job.compute(contents)
        except Exception as error:
            if is_out_of_memory(error) and len(contents) > 1:
                self.budget = min(self.budget, sum(map(self.job.size, contents)) // 2)
            raise


def _finish(folder: OutputFolder, batches: Iterable[list[Part]]) -> Iterator[list[Progress]]:
    """The records of a shard are finished together, except that a checkpointed one is finished alone."""
    together: list[Task] = []
    for batch in batches:
        for task, of_task in groupby(batch, lambda part: part.task):
            task.add([part.content for part in of_task])
            if task.pending or task.record.is_done:
                yield [Progress(task.name, 1 - task.pending / len(task.parts))]
            elif task.failure:
                yield [_ended(folder, task, task.failure)]
            elif task.is_long:
                yield from _publish(folder, [task])
            else:
                together.append(task)
            if together and not task.pending and task.name == task.shard[-1].found.name:
                yield from _publish(folder, together)
                together = []


def _publish(folder: OutputFolder, tasks: Sequence[Task]) -> Iterator[list[Progress]]:
    if folder.is_dataset:
        tasks = sorted(tasks, key=lambda task: task.name)  # so that a reader of one record can skip row groups
        outcomes = each_alone_on_failure(partial(_publish_part, folder), tasks)
        yield [_ended(folder, task, outcome) for task, outcome in zip(tasks, outcomes, strict=True)]
        return
    joined = each_alone_on_failure(folder.job.join, [task.computed for task in tasks])
    for task, results in zip(tasks, joined, strict=True):
        is_failed = isinstance(results, Exception)
        yield [_ended(folder, task, results if is_failed else _publish_files(folder, task, results))]


def _publish_part(folder: OutputFolder, tasks: Sequence[Task]) -> list[Outcome | Exception]:
    errors: dict[str, Exception] = {}

    def write(append: Append) -> dict[str, Outcome]:
        outcomes = {}
        for task, outcome in zip(tasks, folder.job.finish_part([task.computed for task in tasks], append), strict=True):
            if isinstance(outcome, Exception):
                errors[task.name] = outcome
            else:
                outcomes[task.name] = task.described(folder.job, outcome)
        return outcomes

    origins = {task.record.found: task.record.origin for task in tasks}
    headings = [heading_of(task.record.found, task.source, task.record.subject) for task in tasks]
    part = {manifest.record: manifest for manifest in publish_part(folder, origins, headings, write)}
    return [outcome_of(folder, part[task.name]) if task.name in part else errors[task.name] for task in tasks]


def _publish_files(folder: OutputFolder, task: Task, results: Any) -> Outcome | Exception:
    def write(drafts: Path) -> Outcome:
        return task.described(folder.job, folder.job.finish(task.record.found, task.source, results, drafts))

    try:
        return outcome_of(folder, folder.publish(task.record.found, task.record.origin, write))
    except Exception as error:
        raise_if_fatal(error)
        return error


def _ended(folder: OutputFolder, task: Task, result: Outcome | Failure | Exception) -> Progress:
    """A record's last progress. Its checkpoint is cleared away, unless the cause of its failure may pass."""
    if isinstance(result, Exception):
        result = Failure.of(result, task.path)
    if not (isinstance(result, Failure) and result.is_external):
        shutil.rmtree(_checkpoint_path(folder, task.record), ignore_errors=True)
    if isinstance(result, Failure):
        outcome = failed_outcome(folder, task.record.found, result.message)
        return Progress(task.name, 1, outcome, f"failed: {result.message}")
    remark = task.opened and task.opened.remark
    return Progress(task.name, 1, result, f"warning: {task.path}: {remark}" if remark else "")


def _checkpoint_path(folder: OutputFolder, record: PlannedRecord) -> Path:
    return folder.manifest_path(record.found.name).with_suffix(".parts")
