"""One call of a command: plan, work, and sum up."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.pipeline import Task, process
from physiotorch.archive.progress import progress
from physiotorch.archive.receipts import Receipts
from physiotorch.archive.shards import Member, shards_to_do
from physiotorch.archive.summary import described, reserve_room, sum_up, warn
from physiotorch.files import real_path, remove_partials
from physiotorch.ranks import Ranks, joined
from physiotorch.records import Found
from physiotorch.records.errors import explain
from physiotorch.records.finding import fingerprint, search

INTERRUPTED = "not done: the run was interrupted, and the same command goes on with it"
NAMED_FILES = 3
SAMPLE_BYTES = 4
BATCH_MB = {"cpu": 40, "cuda": 1000}
MOST_WORKERS = 4  # more threads only wait for Python's lock; more ranks do not


class Resources(NamedTuple):
    """0 leaves the choice to the device."""

    loaders: int = 2
    workers: int = 0
    batch_mb: float = 0

    def on(self, device: torch.device) -> "Resources":
        workers = self.workers or (min(torch.get_num_threads(), MOST_WORKERS) if device.type == "cpu" else 1)
        return Resources(self.loaders, workers, self.batch_mb or BATCH_MB.get(device.type, BATCH_MB["cpu"]))


class WrongInputs(ValueError):
    pass


def run_job(job: Job, inputs: Sequence[Path], resources: Resources) -> bool:
    """Do what is not yet done, write the summary, and tell whether every record is now done."""
    receipts, outcomes, members = Receipts(job), dict[str, Outcome](), list[Member]()

    def plan() -> list[list[Member]]:
        found = _find(job, inputs)
        remove_partials(job.out)
        reserve_room(job, len(found))
        for item in receipts.claim_names([item for item in found if job.wants(item.path)]):
            if stored := receipts.finished(item, files := fingerprint(item.path)):
                outcomes[item.name] = stored
            members.append(Member(item, files, done=stored is not None))
        return list(shards_to_do(members, resources.on(job.device).batch_mb))

    with joined() as ranks:
        shards, earlier = ranks.from_first(plan), len(outcomes)
        own = [shards[i] for i in ranks.share([sum(member.size for member in shard) for shard in shards])]
        try:
            for name, outcome in _work(job, receipts, own, resources.on(job.device), ranks):
                outcomes[name] = outcome
        except KeyboardInterrupt:
            if ranks.total == 1:
                undone = {own.found.name: job.failure(own.found.path, INTERRUPTED) for own in members}
                sum_up(job, undone | outcomes, earlier, "Interrupted after")
            raise
        for others in ranks.to_first(outcomes)[1:]:
            outcomes.update(others)
        return ranks.from_first(lambda: sum_up(job, outcomes, earlier, "Done"))


def _find(job: Job, inputs: Sequence[Path]) -> list[Found]:
    """The records, if there are any and the results would replace no file of the user's."""
    found, passed_over = search(inputs)
    if passed_over:
        named = ", ".join(map(str, passed_over[:NAMED_FILES])) + ", ..." * (len(passed_over) > NAMED_FILES)
        warn(f"passed over {len(passed_over)} tables that are .txt or name no signal, and were no input: {named}")
    if not found:
        raise WrongInputs(f"no WFDB record (.hea), EDF file or table in {', '.join(map(str, inputs)) or 'the call'}")
    paths = {real_path(item.path) for item in found}
    for path, is_ours in job.common_files().items():
        if real_path(path) in paths:
            raise WrongInputs(f"{path} is an input, and the results would replace it; choose another --out")
        if path.is_file() and path.stat().st_size and not is_ours(path):
            raise WrongInputs(f"{path} is not of physiotorch, and the results would replace it; choose another --out")
    return found


def _work(
    job: Job, receipts: Receipts, shards: list[list[Member]], resources: Resources, ranks: Ranks
) -> Iterator[tuple[str, Outcome]]:
    members = {member.found: member for shard in shards for member in shard}
    tasks = (
        Task(own.found, i, receipts.checkpoint(own.found, own.inputs))
        for i, shard in enumerate(shards)
        for own in shard
    )
    total, done, done_size = sum(member.size + 1 for member in members.values()), 0, 0
    threads, budget = max(torch.get_num_threads() // resources.workers, 1), int(resources.batch_mb * 1e6 / SAMPLE_BYTES)
    with _threads_each(threads), progress(job.command.capitalize(), len(members), quiet=ranks.own > 0) as show:
        for task in process(job, tasks, resources.loaders, resources.workers, budget):
            member = members[task.found]
            if task.pending:
                show(done, (done_size + member.size * (1 - task.pending / len(task.parts))) / total)
                continue
            if not member.done:
                yield member.found.name, _finish(job, receipts, member, task)
            done, done_size = done + 1, done_size + member.size + 1
            show(done, done_size / total)


def _finish(job: Job, receipts: Receipts, member: Member, task: Task) -> Outcome:
    try:
        if task.error is not None:
            raise task.error
        assert task.source is not None
        receipts.withdraw(member.found)
        outcome = job.finish(member.found, task.source, task.results)
        outcome = outcome._replace(summary=described(job, task.found, task.source, outcome.summary, task.remark))
        receipts.record(member.found, member.inputs, outcome)
        if task.remark:
            warn(f"{member.found.path}: {task.remark}")
    except Exception as error:
        outcome = job.failure(member.found.path, explain(error, member.found.path))
        print(f"failed: {outcome.summary['message']}", file=sys.stderr)
        if any(isinstance(own, OSError | MemoryError) for own in (error, error.__context__)):
            return outcome  # a full disk or a lost mount is no fault of the parts that are done
    task.checkpoint.remove()
    return outcome


@contextmanager
def _threads_each(count: int) -> Iterator[None]:
    """Whole batches side by side use the cores better than many small operations that are each split over them."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
