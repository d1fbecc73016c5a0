"""What a call finds in the output folder, and what it must therefore do for each record."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from physiotorch._version import __version__
from physiotorch.archive.common_files import CommonFiles
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.names import Names
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import SET_ASIDE, FileInTheWay, Outputs, remove_drafts
from physiotorch.archive.receipts import Receipt, Receipts
from physiotorch.archive.shards import Member
from physiotorch.archive.summary import common_names, reserve_room, warn, warn_of_dropped, write_summary
from physiotorch.files import real_path, remove_partials
from physiotorch.legacy.outputs import leftovers_of_record
from physiotorch.records import Found
from physiotorch.records.finding import record_files

UNFINISHED = "not done when this summary was written: the same command goes on with it"


def plan(
    job: Job, receipts: Receipts, records: Sequence[Found], threads: int
) -> tuple[list[Member], dict[str, Outcome]]:
    """Every record under its name, and the outcomes of those that are finished. It runs on rank 0 alone."""
    files = {found: record_files(found.path) for found in records}
    inputs = {real_path(file) for of_record in files.values() for file in of_record}
    common = _prepare_folder(job, inputs, len(records))

    earlier = receipts.read_all()
    names = Names(earlier)
    origins = {found: Origin.of(found.path, files[found]) for found in records if job.wants(found.path)}
    origins = names.identify(origins, threads)
    claimed = names.claim(origins)

    members = []
    finished = {}
    to_redo = []
    for given, origin in origins.items():
        found = Found(given.path, claimed[given])
        receipt = earlier.get(found.name.casefold())
        if receipt and receipts.is_finished(found, origin, receipt):
            if receipt.origin != origin:  # it was moved or touched; the next call need not read it again
                receipts.write(receipt._replace(origin=origin))
            finished[found.name] = receipt.outcome
            members.append(Member(found, origin, done=True))
            continue
        outputs = outputs_of(receipts, common, found.name, origin, receipt)
        refusal = _refusal_of(job, found.name, receipt, outputs, inputs)
        members.append(Member(found, origin, done=False, outputs=outputs, refusal=refusal))
        if receipt and not refusal:
            to_redo.append(receipt)

    warn_of_dropped(job, set(claimed.values()))
    new_names = {found: name for found, name in claimed.items() if name.casefold() not in earlier}
    _warn_of_renamed(names, origins, new_names)
    to_replace = [member.outputs for member in members if member.outputs and not member.refusal]
    warn_of_set_aside([common.outputs(common_names(job)), *to_replace])
    _warn_of_releases(job, to_redo)
    if any(receipt.written and receipt.release != __version__ for receipt in to_redo):
        # If this run is killed, the old summary must not go on naming the old release for files that are new.
        pending = Outcome({"status": "failed", "message": UNFINISHED, "version": None})
        write_summary(job, dict.fromkeys(claimed.values(), pending) | finished)
    return members, finished


def outputs_of(receipts: Receipts, common: CommonFiles, name: str, origin: Origin, receipt: Receipt | None) -> Outputs:
    """What the folder holds under a record's name, and which of it must be set aside."""
    job = receipts.job
    if receipt is None:
        had_run = job.command in common.unrecorded_commands
        return Outputs(job.out, {}, leftovers_of_record(job.out, job.record_files(name)) if had_run else ())
    is_missing = not origin.inputs  # it will fail, and replace nothing
    may_be_another_patient = not is_missing and not origin.is_same_record(receipt.origin)
    doubtful = list(receipt.written) if may_be_another_patient else receipts.touched_since(receipt)
    outputs = Outputs(job.out, receipt.written)
    # A file that the user has plainly changed is not ours to move.
    unchanged = [file for file in doubtful if outputs.mark_that_fits(file)]
    return outputs._replace(doubtful=unchanged + outputs.cut_short())


def _refusal_of(job: Job, name: str, receipt: Receipt | None, outputs: Outputs, inputs: set[Path]) -> Exception | None:
    """Why a record cannot be done, as far as that is known without reading its earlier results."""
    if receipt and receipt.is_of_newer_format:
        return FileInTheWay(
            f"the results of {name} in {job.out} are of release {receipt.release}, whose receipts this release "
            f"({__version__}) cannot read; upgrade physiotorch, or choose another --out"
        )
    return _input_among(job.out, [*job.record_files(name), *outputs.doubtful], inputs)


def _prepare_folder(job: Job, inputs: set[Path], records: int) -> CommonFiles:
    """Refuse the whole call, before anything is written, if a file is in the way of those that cover all records."""
    names = common_names(job)
    if refusal := _input_among(job.out, names, inputs):
        raise refusal
    common = CommonFiles(job.out, job.command)
    common.check(names)
    remove_drafts(job.out, job.command)
    remove_partials(job.out)
    common.begin()
    reserve_room(job, records)
    return common


def _input_among(out: Path, names: Sequence[str], inputs: set[Path]) -> FileInTheWay | None:
    for name in names:
        if (out / name).exists() and real_path(out / name) in inputs:
            return FileInTheWay.of_input(out / name)
    return None


def _warn_of_releases(job: Job, to_redo: Sequence[Receipt]) -> None:
    for release, records in Counter(receipt.release for receipt in to_redo).items():
        if release == __version__:
            continue
        age = "newer" if _release_numbers(release) > _release_numbers(__version__) else "older"
        warn(
            f"{job.out} holds the results of {records} records from the {age} release {release}. Release {__version__} "
            "now computes them again and replaces them. To keep them, stop and choose another --out"
        )


def warn_of_set_aside(outputs: Iterable[Outputs]) -> None:
    paths = [files.out / name for files in outputs for name in files.doubtful]
    if paths:
        warn(
            f"{len(paths)} earlier files, such as {min(paths)}, may be of a recording that the input no longer holds, "
            f"edited or cut short. Before new ones are written, they are moved to {SET_ASIDE} in the output folder"
        )


def _warn_of_renamed(names: Names, origins: dict[Found, Origin], new_names: dict[Found, str]) -> None:
    """Tell why a record that seems to have moved does not get its name back."""
    unproven = [
        name
        for found, name in new_names.items()
        if name != found.name
        and any(receipt.origin.content is None for receipt in names.gone_with_same_sizes(found, origins[found]))
    ]
    if unproven:
        warn(
            f"{len(unproven)} records may have moved, but no digest was kept that could prove it. "
            f"The earlier results stay, and the records get new names, such as {min(unproven)}"
        )


def _release_numbers(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", release)]
