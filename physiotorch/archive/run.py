"""One call of a command: plan, work, and sum up."""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.outputs import FileInTheWay
from physiotorch.archive.pipeline import process
from physiotorch.archive.plan import plan
from physiotorch.archive.progress import progress
from physiotorch.archive.receipts import Receipts
from physiotorch.archive.resources import Resources
from physiotorch.archive.shards import Member, shards_to_do
from physiotorch.archive.summary import stated_subjects, sum_up, warn
from physiotorch.archive.tasks import Host, Task
from physiotorch.devices import DeviceError
from physiotorch.files import holding
from physiotorch.ranks import Ranks, joined
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import search, without_lists
from physiotorch.records.lists.subjects import Subjects

INTERRUPTED = "not done: the run was interrupted, and the same command goes on with it"
NAMED_FILES = 3  # how many files a warning lists
FEWEST_CPU_SHARDS = 8  # so that even a small archive can be split between ranks, and finishes in steps


class WrongInputs(ValueError):
    pass


def run_job(job: Job, inputs: Sequence[Path], resources: Resources, subjects: str | None = None) -> bool:
    """Do what is not yet done, write the summary, and tell whether every record is now done."""
    try:
        with joined() as ranks, ExitStack() as held:
            return _run(job, inputs, resources, subjects, ranks, held)
    except FileInTheWay as error:  # of the files that cover all records; any other fails only its record
        raise WrongInputs(error) from None


def _run(
    job: Job, inputs: Sequence[Path], resources: Resources, subjects: str | None, ranks: Ranks, held: ExitStack
) -> bool:
    host = Host(job, Receipts(job))
    outcomes: dict[str, Outcome] = {}
    said = Subjects(None, ())  # kept out of the receipts, so new subjects recompute nothing
    said_earlier: dict[str, str] = {}  # holds for results that stay, unless the user states the subjects anew
    paths: dict[str, Path] = {}

    def finish(ending: str) -> bool:
        for name, path in paths.items():
            summary = outcomes[name].summary
            # The name in the folder, since the namesakes of separate calls are separate records.
            stated = said_earlier.get(name) or summary.get("subject") or (name if said.each_record else "")
            outcomes[name] = outcomes[name]._replace(summary=summary | {"subject": said.of(path, stated)})
        return sum_up(host.receipts, outcomes, earlier, ending)

    def plan_shards() -> list[list[Member]]:
        nonlocal said
        records = without_lists(find_inputs(inputs), subjects)
        said = _read_subjects(subjects, records)
        held.enter_context(holding(job.out))
        members, finished = plan(job, host.receipts, records, resources.loaders)
        paths.update({found.name: found.path for found, *_ in members})
        if subjects is None:
            staying = {member.found.name for member in members if member.outputs is None}
            said_earlier.update({name: subject for name, subject in stated_subjects(job).items() if name in staying})
        outcomes.update(finished)
        fewest = FEWEST_CPU_SHARDS if job.device.type == "cpu" else ranks.total  # a GPU pays for each batch
        return list(shards_to_do(members, resources.batch_mb, fewest))

    shards = ranks.from_first(plan_shards)
    earlier = len(outcomes)
    shard_sizes = [sum(member.size for member in shard) for shard in shards]
    share = [shards[i] for i in ranks.share(shard_sizes)]
    try:
        for name, outcome in _work(host, share, resources, ranks):
            outcomes[name] = outcome
    except (KeyboardInterrupt, DeviceError, BrokenExecutor):
        if ranks.total == 1:
            undone = [member for shard in shards for member in shard if member.found.name not in outcomes]
            outcomes.update({member.found.name: host.not_done(member, INTERRUPTED) for member in undone})
            finish("Interrupted after")
        raise
    for of_rank in ranks.to_first(outcomes)[1:]:
        outcomes.update(of_rank)
    return ranks.from_first(lambda: finish("Done"))


def find_inputs(inputs: Sequence[Path]) -> list[Found]:
    found, passed_over = search(inputs)
    if passed_over:
        named = ", ".join(map(str, passed_over[:NAMED_FILES]))
        if len(passed_over) > NAMED_FILES:
            named += ", ..."
        warn(f"passed over {len(passed_over)} tables or arrays that are .txt or name no signal: {named}")
    if not found:
        raise WrongInputs(
            f"no WFDB record (.hea), EDF file, table or arrays in {', '.join(map(str, inputs)) or 'the call'}"
        )
    return found


def _read_subjects(given: str | None, records: Sequence[Found]) -> Subjects:
    with warnings.catch_warnings(record=True, action="always") as remarks:
        try:
            subjects = Subjects(given, records)
        except RecordError as error:
            raise WrongInputs(error) from None
    for remark in remarks or []:
        warn(str(remark.message))
    return subjects


def _work(host: Host, shards: list[list[Member]], resources: Resources, ranks: Ranks) -> Iterator[tuple[str, Outcome]]:
    members = [member for shard in shards for member in shard]
    tasks = (Task(member, number) for number, shard in enumerate(shards) for member in shard)
    total_size = sum(member.size + 1 for member in members)
    done = done_size = 0
    with (
        _threads_each(max(torch.get_num_threads() // resources.workers, 1)),
        process(host, tasks, resources) as steps,
        progress(host.job.command.capitalize(), len(members), quiet=ranks.rank > 0) as show,
    ):
        for member, share, outcome in steps:
            if outcome is not None:
                yield member.found.name, outcome
            reached_size = done_size + share * (member.size + 1)
            if share == 1:
                done += 1
                done_size += member.size + 1
            show(done, reached_size / total_size)


@contextmanager
def _threads_each(count: int) -> Iterator[None]:
    """Limit torch's threads. Running whole batches in parallel beats splitting each small operation over the cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
