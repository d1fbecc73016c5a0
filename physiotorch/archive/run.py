"""One call of a command: rank 0 plans it, all ranks work through their shards, and rank 0 sums it up."""

import math
import sys
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path

from physiotorch.archive.job import Outcome
from physiotorch.archive.manifest import Manifest, OutputFolder
from physiotorch.archive.pipeline import Shard, process
from physiotorch.archive.plan import PlannedRecord, plan
from physiotorch.archive.progress import progress
from physiotorch.archive.summary import (
    beside_earlier,
    failed_outcome,
    follow_subjects,
    listed_outcomes,
    outcome_of,
    stated_subjects,
    warn,
    warn_of_unused_options,
    write_tables,
)
from physiotorch.archive.workers import Resources
from physiotorch.devices import DeviceError
from physiotorch.files import holding
from physiotorch.ranks import joined
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import search, without_lists
from physiotorch.records.lists.subjects import Subjects

INTERRUPTED = "not done: the run was interrupted, and the same command goes on with it"
NAMED_FILES = 3  # how many files a warning lists
FEWEST_CPU_SHARDS = 8  # so that even a small archive can be split between ranks, and finishes in steps
SMALL_PART = 8  # records. A part has a file in each table, so a smaller one would hardly save any
RECORD_MB = 1.25  # a shard has about a batch of records of this size: five minutes of four channels
# A GPU waits while its first shard is read and its last is written, and each further shard costs its launches. On an
# H100 they take about what a worker needs for this many records. The sum is least at sqrt(records / this) shards.
RECORDS_A_LAUNCH = 20


def run_job(folder: OutputFolder, inputs: Sequence[Path], resources: Resources, given_subjects: str | None) -> bool:
    """Do what is not yet done, write the summary, and tell whether every record is now done.

    A `RecordError` refuses the whole call. What goes wrong with one record fails only that record.
    """
    with joined() as ranks, ExitStack() as held:

        def prepare() -> tuple[list[PlannedRecord], list[Shard], Subjects | None]:
            found = without_lists(find_inputs(inputs), given_subjects)
            subjects = None if given_subjects is None else _read_subjects(given_subjects, found)
            held.enter_context(holding(folder.path))
            records = plan(folder, found, resources.loaders, subjects.listed if subjects else {})
            on_gpus = ranks.total * math.ceil(math.sqrt((len(records) + 1) / ranks.total / RECORDS_A_LAUNCH))
            fewest = FEWEST_CPU_SHARDS if folder.job.device.type == "cpu" else on_gpus
            if folder.is_dataset:
                fewest = min(fewest, max(len(records) // SMALL_PART, 1))
            return records, list(shards_to_do(records, resources.batch_mb, fewest)), subjects

        records, shards, subjects = ranks.from_first(prepare)
        share = ranks.share([sum(record.size for record in shard) for shard in shards])
        outcomes: dict[str, Outcome] = {}
        try:
            _work(folder, [shards[number] for number in share], resources, outcomes, quiet=ranks.rank > 0)
        except (KeyboardInterrupt, DeviceError, BrokenExecutor):
            if ranks.total == 1:
                _sum_up(folder, records, outcomes, subjects, "Interrupted after")
            raise
        of_all_ranks = ChainMap(*ranks.to_first(outcomes))
        return ranks.from_first(lambda: _sum_up(folder, records, dict(of_all_ranks), subjects, "Done"))


def find_inputs(inputs: Sequence[Path]) -> list[Found]:
    found, passed_over = search(inputs)
    if passed_over:
        named = ", ".join(map(str, passed_over[:NAMED_FILES]))
        if len(passed_over) > NAMED_FILES:
            named += ", ..."
        warn(f"passed over {len(passed_over)} tables or arrays that are .txt or name no signal: {named}")
    if not found:
        raise RecordError(
            f"no WFDB record (.hea), EDF file, table or arrays in {', '.join(map(str, inputs)) or 'the call'}"
        )
    return found


def _read_subjects(given: str, records: Sequence[Found]) -> Subjects:
    with warnings.catch_warnings(record=True, action="always") as remarks:
        subjects = Subjects(given, records)
    for remark in remarks or []:
        warn(str(remark.message))
    return subjects


def shards_to_do(records: Sequence[PlannedRecord], batch_mb: float, fewest: int) -> Iterator[Shard]:
    """The records to compute in each unfinished shard.

    A result's last digit can depend on what else was in its batch. On a CPU, shards depend only on the records, and not
    on the ranks or on what is already done, so a run writes the same bytes however it is split up or interrupted.
    """
    most = max(min(len(records) // fewest, int(batch_mb / RECORD_MB)), 1)
    shards: list[Shard] = []
    for record in sorted(records, key=lambda record: -record.size):  # which also puts those of one shape together
        if not shards or len(shards[-1]) == most or (len(shards[-1]) + 1) * shards[-1][0].size > batch_mb * 1e6:
            shards.append([])
        shards[-1].append(record)
    for shard in shards:
        if not shard[-1].is_done:  # it may have been interrupted, and its batches must be the same again
            yield shard
        elif undone := [record for record in shard if not record.is_done]:
            yield undone


def _work(
    folder: OutputFolder, shards: Sequence[Shard], resources: Resources, outcomes: dict[str, Outcome], quiet: bool
) -> None:
    """Enter each record in `outcomes` as it is finished, so that an interrupted run has them too."""
    sizes = {record.found.name: record.size + 1 for shard in shards for record in shard}  # a missing file counts too
    total_size = sum(sizes.values())
    done = done_size = 0
    with (
        closing(process(folder, shards, resources)) as steps,
        progress(folder.job.command.capitalize(), len(sizes), quiet) as show,
    ):
        for name, share, outcome, remark in chain.from_iterable(steps):
            if remark:
                print(remark, file=sys.stderr)
            if outcome is not None:
                outcomes[name] = outcome
            reached_size = done_size + share * sizes[name]
            if share == 1:
                done += 1
                done_size += sizes[name]
            show(done, reached_size / total_size)


def _sum_up(
    folder: OutputFolder,
    records: Sequence[PlannedRecord],
    computed: Mapping[str, Outcome],
    subjects: Subjects | None,
    ending: str,
) -> bool:
    """Write the tables, print how many of the call's records are done and what failed, and return whether all are."""
    job = folder.job
    manifests = folder.read_all()
    stated_earlier = stated_subjects(folder)
    outcomes = {}
    for record in records:
        path, name = record.found
        manifest = manifests.get(name.casefold())
        if manifest and (record.is_done or (name not in computed and _is_finished(folder, record, manifest))):
            outcome = outcome_of(folder, manifest)
        else:
            outcome = computed.get(name) or failed_outcome(folder, record.found, INTERRUPTED)
            if manifest and outcome.summary.get("status") == "failed":
                outcome = beside_earlier(outcome, manifest)
        # Given subjects stay out of the manifests, so that new ones compute nothing again.
        subject = outcome.summary.get("subject", "")
        if subjects:
            subject = subjects.of(path, subject or (name if subjects.each_record else ""))
        elif not record.gets_new_results:
            subject = stated_earlier.get(name, subject)
        outcomes[name] = outcome.with_cells(subject=subject)

    listed = listed_outcomes(folder, manifests, stated_earlier, outcomes)
    summary_path = write_tables(folder, listed, job.other_rows())
    follow_subjects(folder, manifests)

    done = sum(outcome.summary.get("status") != "failed" for outcome in outcomes.values())
    done_before = sum(record.is_done for record in records)
    already = f" ({done_before} already were)" if done_before else ""
    beside = f", beside {len(listed) - len(outcomes)} of earlier calls" if len(listed) > len(outcomes) else ""
    print(f"{ending} {done} of {len(outcomes)} records{already}{beside}: {summary_path}")
    warn_of_unused_options(job, outcomes.values())
    rows = [*(row for outcome in outcomes.values() for row in outcome.rows), *job.other_rows()]
    if failed := sum(row.get("status") == "failed" for row in rows):
        print(f"failed: {failed} of the {len(rows)} rows of {job.table_file}", file=sys.stderr)
    return done == len(outcomes) and not failed


def _is_finished(folder: OutputFolder, record: PlannedRecord, manifest: Manifest) -> bool:
    """A worker may have finished it just before an interruption, without its outcome having arrived."""
    return folder.would_repeat(manifest, record.found, record.origin) and folder.has_files(manifest)
