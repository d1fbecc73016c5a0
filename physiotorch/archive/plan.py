"""What a call finds in the output folder, and what it must therefore do for each record."""

from collections.abc import Sequence
from pathlib import Path

from physiotorch.archive.common_files import CommonFiles
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.names import Names
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import FileInTheWay, check_inputs, remove_drafts
from physiotorch.archive.pipeline import map_ahead
from physiotorch.archive.receipts import Receipts
from physiotorch.archive.set_aside import SetAside
from physiotorch.archive.shards import Member
from physiotorch.archive.summary import common_names, reserve_room, with_earlier_calls, write_tables
from physiotorch.files import real_path, remove_partials
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import record_files

UNFINISHED = "not done when this summary was written: the same command goes on with it"


def plan(
    job: Job, receipts: Receipts, records: Sequence[Found], threads: int
) -> tuple[list[Member], dict[str, Outcome]]:
    """Every record under its name, and the outcomes of those that are finished. It runs on rank 0 alone.

    Earlier results that differ from this call's are set aside.
    """
    files = {found: record_files(found.path) for found in records}
    inputs = {real_path(file) for of_record in files.values() for file in of_record}
    common = _prepare_folder(job, inputs)
    set_aside = SetAside(receipts, common)

    earlier = receipts.read_all()
    names = Names(earlier)
    origins = {found: Origin.of(found.path, files[found]) for found in records if job.wants(found.path)}
    origins = names.identify(origins, threads)
    claimed = names.claim(origins)

    def member_of(given: Found) -> Member:
        found = Found(given.path, claimed[given])
        origin = origins[given]
        receipt = earlier.get(found.name.casefold())
        if receipt and receipts.is_finished(found, origin, receipt):
            if receipt.origin != origin:  # it was moved or touched; the next call need not read it again
                receipts.write(receipt._replace(origin=origin))
            return Member(found, origin, done=True)
        if receipt and not origin.inputs:  # as on a disk that is not mounted, which is no reason to move its results
            return Member(found, origin, done=False, refusal=RecordError(f"{found.path}: the file is missing"))
        try:
            return Member(found, origin, done=False, outputs=set_aside.make_way(found, origin, receipt, inputs))
        except (FileInTheWay, OSError) as refusal:
            return Member(found, origin, done=False, refusal=refusal)

    members = list(map_ahead(member_of, origins, threads, threads))
    if set_aside.carry_out(common_names(job)):  # if this run is killed, no table may list what has moved
        pending = Outcome({"status": "failed", "message": UNFINISHED})
        to_do = {member.found.name: pending for member in members if member.outputs}
        write_tables(job, with_earlier_calls(receipts, to_do))
    reserve_room(job, len(members) + len(earlier))
    done = [earlier[member.found.name.casefold()] for member in members if member.done]
    return members, receipts.outcomes(done, {})


def _prepare_folder(job: Job, inputs: set[Path]) -> CommonFiles:
    """Refuse the whole call, before anything is written, if a file is in the way of those that cover all records."""
    names = common_names(job)
    check_inputs(job.out, names, inputs)
    common = CommonFiles(job.out, job.command)
    common.check(names)
    remove_drafts(job.out, job.command)
    remove_partials(job.out)
    common.begin()
    return common
