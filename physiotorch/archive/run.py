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
from physiotorch.archive.pipeline import process
from physiotorch.archive.ranks import Ranks, joined
from physiotorch.archive.summary import failure, reserve_room, write_tables
from physiotorch.files import remove_partials
from physiotorch.records import Found, find_records
from physiotorch.records.errors import explain
from physiotorch.records.finding import Fingerprint, fingerprint

SAMPLE_BYTES = 4
BATCH_MB = {"cpu": 24, "cuda": 1000}
MOST_WORKERS = 4  # more threads only wait for Python's lock; more ranks do not


class Resources(NamedTuple):
    """None leaves the choice to the device."""

    loaders: int = 2
    workers: int | None = None
    batch_mb: float | None = None


class Pending(NamedTuple):
    found: Found
    inputs: Fingerprint


class NoRecords(ValueError):
    pass


def run_job(job: Job, inputs: Sequence[Path], resources: Resources) -> bool:
    """Do what is not yet done, write the summary, and tell whether every record is now done."""
    ledger, outcomes = Ledger(job), dict[str, Outcome]()

    def plan() -> list[Pending]:
        if not (found := find_records(inputs, ignore=job.out)):
            raise NoRecords(f"no WFDB record (.hea), EDF file or table in {', '.join(map(str, inputs)) or 'the call'}")
        remove_partials(job.out)
        reserve_room(job, len(found))
        pending = []
        for item in ledger.claim_names(found):
            if stored := ledger.finished(item, files := fingerprint(item.path)):
                outcomes[item.name] = stored
            else:
                pending.append(Pending(item, files))
        return pending

    def sum_up() -> bool:
        summary = write_tables(job, outcomes)
        done = sum(outcome.summary.get("status") != "failed" for outcome in outcomes.values())
        print(f"Done {done} of {len(outcomes)} records{f' ({earlier} already were)' if earlier else ''}: {summary}")
        return done == len(outcomes)

    with joined() as ranks:
        pending, earlier = ranks.from_first(plan), len(outcomes)
        own = [pending[i] for i in ranks.share([sum(size for _, size, _ in item.inputs) for item in pending])]
        try:
            for name, outcome in _work(job, ledger, own, resources, ranks):
                outcomes[name] = outcome
        except KeyboardInterrupt:
            if ranks.total == 1:
                sum_up()
            raise
        for others in ranks.to_first(outcomes)[1:]:
            outcomes.update(others)
        return ranks.from_first(sum_up)


def _work(
    job: Job, ledger: Ledger, own: list[Pending], resources: Resources, ranks: Ranks
) -> Iterator[tuple[str, Outcome]]:
    budget = int((resources.batch_mb or BATCH_MB.get(job.device.type, BATCH_MB["cpu"])) * 1e6 / SAMPLE_BYTES)
    workers = resources.workers or (min(torch.get_num_threads(), MOST_WORKERS) if job.device.type == "cpu" else 1)
    for item in own:
        ledger.withdraw(item.found)
    console = Console(stderr=True)
    quiet = ranks.own > 0 or not console.is_terminal
    with _threads_each(max(torch.get_num_threads() // workers, 1)):
        results = process(job, [item.found for item in own], resources.loaders, workers, budget)
        progress = track(results, job.command.capitalize(), len(own), console=console, disable=quiet)
        for (found, result), item in zip(progress, own, strict=True):
            if isinstance(result, Outcome):
                try:
                    ledger.record(found, item.inputs, result)
                except OSError as error:
                    result = error
            if isinstance(result, Exception):
                result = failure(explain(result, found.path))
                print(f"failed: {result.summary['message']}", file=sys.stderr)
            yield found.name, result


@contextmanager
def _threads_each(count: int) -> Iterator[None]:
    """Whole batches side by side use the cores better than many small operations that are each split over them."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
