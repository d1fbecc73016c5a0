"""What the host does for one record: open it, load its parts, and write its results."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import FileInTheWay
from physiotorch.archive.receipts import Receipts
from physiotorch.archive.shards import Member
from physiotorch.archive.summary import described, warn, without_folders
from physiotorch.devices import is_out_of_memory
from physiotorch.inputs.reading import open_settled
from physiotorch.records import Source
from physiotorch.records.errors import explain
from physiotorch.records.notes import Opened

LONG_PARTS = 64  # a record with more parts than this (six hours) is checkpointed
# A job without per-record files may read only seconds of a record, so larger records are not hashed for it.
QUICK_DIGEST_BYTES = 64_000_000


class Fault(NamedTuple):
    """Why a record failed, as plain values that can pass between processes."""

    message: str
    keeps_parts: bool  # the cause is external (a full disk, no memory, a file in the way), so the checkpoint is kept

    @classmethod
    def of(cls, error: Exception, path: Path) -> "Fault":
        causes = error, error.__context__
        is_external = any(isinstance(cause, OSError | FileInTheWay) or is_out_of_memory(cause) for cause in causes)
        return cls(explain(error, path), is_external)


@dataclass(eq=False)
class Task:
    """A record in progress."""

    member: Member
    shard: int
    opened: Opened | None = None
    parts: Sequence[Any] = (None,)
    results: list[Any] | Checkpoint = field(default_factory=list)
    pending: int = 1  # parts
    fault: Fault | None = None

    @property
    def path(self) -> Path:
        return self.member.found.path

    @property
    def source(self) -> Source | None:
        return self.opened.source if self.opened else None

    def add(self, results: Sequence[Any]) -> None:
        self.pending -= len(results)
        error = next((result for result in results if isinstance(result, Exception)), None)
        if error is not None:
            self.fail(error)
        try:
            if self.fault is None:
                self.results.extend(results)
        except OSError as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Record the error, unless an earlier one is already recorded."""
        self.fault = self.fault or Fault.of(error, self.path)


class Host(NamedTuple):
    """The steps for a record. Each may run in another process, so it returns its errors instead of raising them."""

    job: Job
    receipts: Receipts

    def open(self, task: Task) -> Task:
        try:
            task.member = task.member._replace(origin=self._cleared_origin(task.member))
            task.opened = open_settled(task.path, **self.job.reading)
            task.parts = self.job.parts(task.opened.source, task.path)
            if self.job.result_types and len(task.parts) > LONG_PARTS:
                checkpoint = self._checkpoint(task)
                checkpoint.resume(len(task.parts))
                task.results = checkpoint
        except Exception as error:
            task.fail(error)
        task.pending = len(task.parts) - len(task.results)
        return task

    def load(self, source: Source, part: Any, path: Path) -> Any:
        """The part's content, or a `Fault`."""
        try:
            return self.job.load(source, part)
        except Exception as error:
            return Fault.of(error, path)

    def finish(self, task: Task) -> Outcome:
        if task.fault is None:
            try:
                outcome = self._publish(task)
            except Exception as error:
                task.fail(error)
        if task.fault is not None:
            outcome = self.not_done(task.member, task.fault.message)
            print(f"failed: {task.fault.message}", file=sys.stderr)
        if task.fault is None or not task.fault.keeps_parts:
            self._checkpoint(task).remove()
        return outcome

    def not_done(self, member: Member, message: str) -> Outcome:
        """The outcome of a record that has failed. Earlier results that are still in the folder keep their rows."""
        path = member.found.path
        outcome = without_folders(self.job.failure(path, message), [path.parent, self.job.out])
        if receipt := self.receipts.read(member.found.name):
            return Outcome(outcome.summary | {"version": receipt.release}, receipt.outcome.rows or outcome.rows)
        return outcome

    def _publish(self, task: Task) -> Outcome:
        found, origin, _, outputs, _ = task.member
        opened = task.opened
        assert opened is not None

        def write(drafting_job: Job) -> Outcome:
            outcome = drafting_job.finish(found, opened.source, task.results)
            summary = described(self.job, found, opened, outcome.summary)
            return without_folders(outcome._replace(summary=summary), [found.path.parent])

        assert outputs is not None
        outcome = self.receipts.publish(found, origin, outputs, write)
        if opened.remark:
            warn(f"{found.path}: {opened.remark}")
        return outcome

    def _checkpoint(self, task: Task) -> Checkpoint:
        return self.receipts.checkpoint(task.member.found, task.member.origin)

    def _cleared_origin(self, member: Member) -> Origin:
        """Raise if the record was refused. Otherwise return its origin, with a content digest.

        That reads whole files, and so is left to the loaders of all ranks. The digest is taken before the record is
        opened, so that a file which changes meanwhile is found to have changed by the next call.
        """
        if member.refusal:
            raise member.refusal
        if not member.done and (self.job.record_files(member.found.name) or member.size <= QUICK_DIGEST_BYTES):
            return member.origin.with_content(member.found.path)
        return member.origin
