"""One call of a command: plan, work, and sum up."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from rich.console import Console
from rich.progress import track

from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.ledger import Ledger
from physiotorch.archive.lots import Member, lots_to_do
from physiotorch.archive.pipeline import Progress, process
from physiotorch.archive.summary import SUMMARY_FILE, failure, reserve_room, write_tables
from physiotorch.files import remove_partials
from physiotorch.ranks import Ranks, joined
from physiotorch.records import find_records
from physiotorch.records.errors import explain
from physiotorch.records.finding import fingerprint

SAMPLE_BYTES = 4
BATCH_MB = {"cpu": 20, "cuda": 1000}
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
    ledger, outcomes = Ledger(job), dict[str, Outcome]()

    def plan() -> list[list[Member]]:
        if not (found := find_records(inputs)):
            raise WrongInputs(
                f"no WFDB record (.hea), EDF file or table in {', '.join(map(str, inputs)) or 'the call'}"
            )
        tables = {(job.out / name).resolve() for name in (SUMMARY_FILE, f"{job.command}.{job.table_format}")}
        if clash := next((item.path for item in found if item.path.resolve() in tables), None):
            raise WrongInputs(f"{clash} is an input, and the results would replace it; choose another --out")
        remove_partials(job.out)
        reserve_room(job, len(found))
        members = []
        for item in ledger.claim_names(found):
            if stored := ledger.finished(item, files := fingerprint(item.path)):
                outcomes[item.name] = stored
            members.append(Member(item, files, done=stored is not None))
        return list(lots_to_do(members, resources.on(job.device).batch_mb))

    def sum_up() -> bool:
        summary = write_tables(job, outcomes)
        done = sum(outcome.summary.get("status") != "failed" for outcome in outcomes.values())
        print(f"Done {done} of {len(outcomes)} records{f' ({earlier} already were)' if earlier else ''}: {summary}")
        return done == len(outcomes)

    with joined() as ranks:
        lots, earlier = ranks.from_first(plan), len(outcomes)
        own = [lots[i] for i in ranks.share([sum(member.size for member in lot) for lot in lots])]
        try:
            for name, outcome in _work(job, ledger, own, resources.on(job.device), ranks):
                outcomes[name] = outcome
        except KeyboardInterrupt:
            if ranks.total == 1:
                sum_up()
            raise
        for others in ranks.to_first(outcomes)[1:]:
            outcomes.update(others)
        return ranks.from_first(sum_up)


def _work(
    job: Job, ledger: Ledger, lots: list[list[Member]], resources: Resources, ranks: Ranks
) -> Iterator[tuple[str, Outcome]]:
    members, console = [member for lot in lots for member in lot], Console(stderr=True)
    quiet, budget = ranks.own > 0 or not console.is_terminal, int(resources.batch_mb * 1e6 / SAMPLE_BYTES)
    with _threads_each(max(torch.get_num_threads() // resources.workers, 1)):
        found = ([member.found for member in lot] for lot in lots)
        computed = process(job, found, resources.loaders, resources.workers, budget)
        shown = track(computed, job.command.capitalize(), len(members), console=console, disable=quiet)
        for record, member in zip(shown, members, strict=True):
            if not member.done:
                yield member.found.name, _finish(job, ledger, member, record)


def _finish(job: Job, ledger: Ledger, member: Member, record: Progress) -> Outcome:
    try:
        if record.error is not None:
            raise record.error
        assert record.source is not None
        ledger.withdraw(member.found)
        outcome = job.finish(member.found.name, record.source, record.results)
        ledger.record(member.found, member.inputs, outcome)
    except Exception as error:
        outcome = failure(explain(error, member.found.path))
        print(f"failed: {outcome.summary['message']}", file=sys.stderr)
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
