"""One call of a command: plan, work, and sum up."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import FileInTheWay, Outputs
from physiotorch.archive.pipeline import Task, process
from physiotorch.archive.plan import plan
from physiotorch.archive.progress import progress
from physiotorch.archive.receipts import Receipts
from physiotorch.archive.shards import Member, shards_to_do
from physiotorch.archive.summary import described, failure, sum_up, warn
from physiotorch.batching import batch_seconds
from physiotorch.devices import DeviceError, is_out_of_memory
from physiotorch.ranks import Ranks, joined
from physiotorch.records import Found
from physiotorch.records.errors import explain
from physiotorch.records.finding import search

INTERRUPTED = "not done: the run was interrupted, and the same command goes on with it"
NAMED_FILES = 3
SAMPLE_BYTES = 4
CPU_BATCH_MB = 40
USUAL_FS = 250  # of a recording, for the size of its samples
FEWEST_CPU_SHARDS = 8  # so that a small archive too can be shared out, and is finished bit by bit
MOST_WORKERS = 4  # more threads only wait for Python's lock; more ranks do not
# A job without files for each record may read only seconds of it. Hashing this much takes about as long as that job.
QUICK_DIGEST_BYTES = 64_000_000


class Resources(NamedTuple):
    """0 leaves the choice to the device."""

    loaders: int = 2
    workers: int = 0
    batch_mb: float = 0

    def on(self, device: torch.device) -> "Resources":
        workers = self.workers or (min(torch.get_num_threads(), MOST_WORKERS) if device.type == "cpu" else 1)
        fitting_mb = CPU_BATCH_MB if device.type == "cpu" else batch_seconds(device) * USUAL_FS * SAMPLE_BYTES / 1e6
        return Resources(self.loaders, workers, self.batch_mb or fitting_mb)


class WrongInputs(ValueError):
    pass


def run_job(job: Job, inputs: Sequence[Path], resources: Resources) -> bool:
    """Do what is not yet done, write the summary, and tell whether every record is now done."""
    try:
        with joined() as ranks:
            return _run(job, inputs, resources.on(job.device), ranks)
    except FileInTheWay as error:  # of the files that cover all records; any other fails only its record
        raise WrongInputs(error) from None


def _run(job: Job, inputs: Sequence[Path], resources: Resources, ranks: Ranks) -> bool:
    receipts = Receipts(job)
    outcomes: dict[str, Outcome] = {}

    def plan_shards() -> list[list[Member]]:
        members, finished = plan(job, receipts, _find(inputs), resources.loaders)
        outcomes.update(finished)
        fewest = FEWEST_CPU_SHARDS if job.device.type == "cpu" else ranks.total  # a GPU pays for each batch
        return list(shards_to_do(members, resources.batch_mb, fewest))

    shards = ranks.from_first(plan_shards)
    earlier = len(outcomes)
    share = [shards[i] for i in ranks.share([sum(member.size for member in shard) for shard in shards])]
    try:
        for name, outcome in _work(job, receipts, share, resources, ranks):
            outcomes[name] = outcome
    except (KeyboardInterrupt, DeviceError):
        if ranks.total == 1:
            undone = [member for shard in shards for member in shard if member.found.name not in outcomes]
            outcomes.update({member.found.name: _failure(job, receipts, member, INTERRUPTED) for member in undone})
            sum_up(job, outcomes, earlier, "Interrupted after")
        raise
    for others in ranks.to_first(outcomes)[1:]:
        outcomes.update(others)
    return ranks.from_first(lambda: sum_up(job, outcomes, earlier, "Done"))


def _find(inputs: Sequence[Path]) -> list[Found]:
    found, passed_over = search(inputs)
    if passed_over:
        named = ", ".join(map(str, passed_over[:NAMED_FILES])) + ", ..." * (len(passed_over) > NAMED_FILES)
        warn(f"passed over {len(passed_over)} tables that are .txt or name no signal, and were no input: {named}")
    if not found:
        raise WrongInputs(f"no WFDB record (.hea), EDF file or table in {', '.join(map(str, inputs)) or 'the call'}")
    return found


def _work(
    job: Job, receipts: Receipts, shards: list[list[Member]], resources: Resources, ranks: Ranks
) -> Iterator[tuple[str, Outcome]]:
    members = {member.found: member for shard in shards for member in shard}

    def prepare(found: Found) -> None:
        members[found] = members[found]._replace(origin=_cleared_origin(job, members[found]))

    tasks = (
        Task(member.found, i, receipts.checkpoint(member.found, member.origin), partial(prepare, member.found))
        for i, shard in enumerate(shards)
        for member in shard
    )
    total = sum(member.size + 1 for member in members.values())
    done = done_size = 0
    threads = max(torch.get_num_threads() // resources.workers, 1)
    budget = int(resources.batch_mb * 1e6 / SAMPLE_BYTES)
    with _threads_each(threads), progress(job.command.capitalize(), len(members), quiet=ranks.own > 0) as show:
        for task in process(job, tasks, resources.loaders, resources.workers, budget):
            member = members[task.found]
            if task.pending:
                show(done, (done_size + member.size * (1 - task.pending / len(task.parts))) / total)
                continue
            if not member.done:
                yield member.found.name, _finish(job, receipts, member, task)
            done += 1
            done_size += member.size + 1
            show(done, done_size / total)


def _cleared_origin(job: Job, member: Member) -> Origin:
    """Raise if a file is in the way of a record's results, and else add its content to its origin.

    Both read whole files, and so are left to the loaders of all ranks. The digest is taken before the record is opened,
    so that a file which changes meanwhile is found to have changed by the next call.
    """
    if member.refusal:
        raise member.refusal
    if member.outputs is None:
        return member.origin
    files = job.record_files(member.found.name)
    member.outputs.check(files)
    if files or member.size <= QUICK_DIGEST_BYTES:
        return member.origin.with_content(member.found.path)
    return member.origin


def _finish(job: Job, receipts: Receipts, member: Member, task: Task) -> Outcome:
    def write(drafting_job: Job) -> Outcome:
        assert task.source is not None
        outcome = drafting_job.finish(member.found, task.source, task.results)
        return outcome._replace(summary=described(job, task.found, task.source, outcome.summary, task.remark))

    try:
        if task.error is not None:
            raise task.error
        assert member.outputs is not None
        outcome = receipts.publish(member.found, member.origin, member.outputs, write)
        if task.remark:
            warn(f"{member.found.path}: {task.remark}")
    except Exception as error:
        outcome = _failure(job, receipts, member, explain(error, member.found.path))
        print(f"failed: {outcome.summary['message']}", file=sys.stderr)
        causes = error, error.__context__
        if any(isinstance(cause, OSError | FileInTheWay) or is_out_of_memory(cause) for cause in causes):
            return outcome  # a full disk or memory, a lost mount or a user's file is no fault of the finished parts
    task.checkpoint.remove()
    return outcome


def _failure(job: Job, receipts: Receipts, member: Member, message: str) -> Outcome:
    """The receipt is read anew, since the record may have failed while its files were being replaced."""
    receipt = receipts.read(member.found.name)
    if receipt and receipt.is_of_newer_format:
        return failure(job, member.found, message, {receipt.release})
    outputs = Outputs(job.out, receipt.written) if receipt else member.outputs
    return failure(job, member.found, message, outputs.releases() if outputs else set())


@contextmanager
def _threads_each(count: int) -> Iterator[None]:
    """Whole batches side by side use the cores better than many small operations that are each split over them."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
