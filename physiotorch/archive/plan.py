"""What a call does before it computes, on rank 0 alone.

It recognizes the records of earlier calls, skips those that are finished, and sets aside results that differ from its
own. These go to a numbered folder with their manifests and their rows of the tables, so that is an output folder too.
"""

import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.job import Outcome
from physiotorch.archive.manifest import Checksum, FileInTheWay, Manifest, Origin, OutputFolder, move
from physiotorch.archive.summary import (
    common_names,
    listed_outcomes,
    reserve_room,
    stated_subjects,
    summary_of,
    write_tables,
)
from physiotorch.files import real_path, remove_partials
from physiotorch.migrations import unrecorded_common_files, unrecorded_record_files
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import record_files
from physiotorch.records.reading import record_name
from physiotorch.results.reading import SET_ASIDE

UNFINISHED = "not done when this summary was written: the same command goes on with it"
AS_FOUND = "as-found"  # within a numbered folder: the files that a release before 0.3.0 kept no record of

Moves = dict[Path, Path]  # from a file in the output folder to its place within the folder that is set aside


class PlannedRecord(NamedTuple):
    found: Found  # with its name in the output folder
    origin: Origin
    is_done: bool = False
    refusal: Exception | None = None  # why it must fail without being computed

    @property
    def size(self) -> int:
        return sum(self.origin.sizes)

    @property
    def gets_new_results(self) -> bool:
        return not (self.is_done or self.refusal)


def plan(folder: OutputFolder, records: Sequence[Found], threads: int) -> list[PlannedRecord]:
    """Decide what to do with each record, and clear the way for those that will be computed."""
    files = {found: record_files(found.path) for found in records}
    inputs = {real_path(file) for of_record in files.values() for file in of_record}
    require_common_files(folder, common_names(folder), inputs)
    shutil.rmtree(folder.drafts, ignore_errors=True)  # what a killed run was writing
    remove_partials(folder.path)

    common = folder.read_common()
    manifests = folder.read_all()
    origins = {found: Origin.of(found.path, files[found]) for found in records if folder.job.wants(found.path)}
    moves: Moves = {}

    def decide(found: Found, origin: Origin) -> PlannedRecord:
        manifest = manifests.get(found.name.casefold())
        if manifest and folder.would_repeat(manifest, found, origin) and folder.is_complete(manifest):
            if manifest.origin != origin:  # it was moved or touched; the next call need not read it again
                folder.write(replace(manifest, origin=origin))
            return PlannedRecord(found, origin, is_done=True)
        if manifest and not origin.inputs:  # as on a disk that is not mounted, which is no reason to move its results
            return PlannedRecord(found, origin, refusal=RecordError(f"{found.path}: the file is missing"))
        try:
            moves.update(moves_before(folder, common, found, origin, inputs))
        except (FileInTheWay, OSError) as refusal:
            return PlannedRecord(found, origin, refusal=refusal)
        return PlannedRecord(found, origin)

    with ThreadPoolExecutor(threads) as pool:
        named, renamed = _recognize(folder, manifests, origins, pool)
        planned = list(pool.map(decide, named, named.values()))
    for manifest in renamed:
        moves |= _moves_of(folder, manifest, [name for name in manifest.files if not _is_input(folder, name, inputs)])

    if set_aside(folder, moves, common_names(folder)):  # if this run is killed, no table may list what has moved
        pending = Outcome({"status": "failed", "message": UNFINISHED})
        outcomes = {record.found.name: pending for record in planned if record.gets_new_results}
        write_tables(folder, listed_outcomes(folder, folder.read_all(), stated_subjects(folder), outcomes))
    reserve_room(folder, len(planned) + len(manifests))
    return planned


# Recognizing records.


def _recognize(
    folder: OutputFolder, manifests: Mapping[str, Manifest], origins: Mapping[Found, Origin], pool: Executor
) -> tuple[dict[Found, Origin], list[Manifest]]:
    """Give each record the name that its path had, or else the name that its content had, or else a free one.

    Also returns the manifests of the recordings that get a new name, which would otherwise be listed twice.
    """
    at_place = _grouped((manifest.origin.place, manifest) for manifest in manifests.values())
    known = {
        found: min(at_place[origin.place], key=lambda manifest: manifest.record != found.name)
        for found, origin in origins.items()
        if origin.place in at_place
    }
    places = {origin.place for origin in origins.values()}
    elsewhere = [manifest for manifest in manifests.values() if manifest.origin.place not in places]
    traits = {trait for manifest in elsewhere for trait in _traits(manifest.origin)}

    def with_content_if_needed(found: Found, origin: Origin) -> Origin:
        if found not in known:
            return origin if traits.isdisjoint(_traits(origin)) else folder.with_content(found, origin)
        earlier = known[found].origin
        if origin.is_untouched_since(earlier):
            return earlier
        return folder.with_content(found, origin) if origin.sizes == earlier.sizes else origin

    origins = dict(zip(origins, pool.map(with_content_if_needed, origins, origins.values()), strict=True))

    # Without a digest, a manifest only seems to be of the record. That keeps its name, but not its results.
    alike = _grouped(((_likeness(old.record, old.origin), old.origin.content), old) for old in elsewhere)
    for found, origin in origins.items():
        if found not in known and origin.content:
            likeness = _likeness(found.name, origin)
            if candidates := alike.get((likeness, origin.content)) or alike.get((likeness, None)):
                known[found] = candidates.pop(0)

    names = {found: manifest.record for found, manifest in known.items()}
    new = [found for found in origins if found not in known]
    names |= _free_names(new, manifests.keys(), origins)
    new_contents = {origins[found].content for found in new} - {None}
    renamed = [old for unclaimed in alike.values() for old in unclaimed if old.origin.content in new_contents]
    return {Found(found.path, names[found]): origin for found, origin in origins.items()}, renamed


def _traits(origin: Origin) -> list[tuple]:
    """What hints at a record that is in the folder: a copy keeps the files' names, and a new name keeps their times."""
    return [
        tuple((name.casefold(), size) for name, size, _ in origin.inputs),
        tuple((time_ns, size) for _, size, time_ns in origin.inputs),
    ]


def _likeness(name: str, origin: Origin) -> tuple:
    """The same for a record whose whole input folder was moved or copied, even if its name has a `_2`."""
    return PurePosixPath(name.casefold()).parent, _traits(origin)[0]


def _free_names(new: Sequence[Found], earlier: Set[str], of_call: Iterable[Found]) -> dict[Found, str]:
    """A name that an earlier record has gets `_2`, `_3` and so on. `earlier` is in lower case."""
    in_use = {*earlier, *(found.name.casefold() for found in of_call)}
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(2))
    names = {found: found.name for found in new}
    for found in new:
        if found.name.casefold() in earlier:
            stem = str(PurePosixPath(found.name).parent / record_name(found.path))
            numbered = (f"{stem}_{number}" for number in numbers[stem.casefold()])
            names[found] = next(name for name in numbered if name.casefold() not in in_use)
    return names


def _grouped(keyed: Iterable[tuple[object, Manifest]]) -> dict[object, list[Manifest]]:
    groups: dict[object, list[Manifest]] = {}
    for key, manifest in keyed:
        groups.setdefault(key, []).append(manifest)
    return groups


# Clearing the way. Nothing moves until `set_aside`, so that the call can still be refused.


def require_common_files(folder: OutputFolder, names: Sequence[str], inputs: Set[Path]) -> None:
    """Refuse the whole call if a file is in the way of those that cover all records."""
    _require_no_inputs(folder, names, inputs)
    common = folder.read_common()
    unrecorded = _unrecorded(folder, common, names)
    folder.require_ours(common, [name for name in names if name not in unrecorded])


def moves_before(folder: OutputFolder, common: Manifest, found: Found, origin: Origin, inputs: Set[Path]) -> Moves:
    """What must be set aside before a record is computed. Raises if a file is in the way."""
    names = folder.job.record_files(found.name)
    manifest = folder.read(found.name)
    if manifest is None:
        _require_no_inputs(folder, names, inputs)
        had_run = folder.job.command in common.settings["unrecorded_commands"]
        unrecorded = unrecorded_record_files(folder.path, names) if had_run else []
        folder.require_ours(Manifest(found.name), [name for name in names if name not in unrecorded])
        return {Path(name): Path(AS_FOUND, name) for name in unrecorded}
    if manifest.is_of_newer_format:
        raise FileInTheWay(
            f"the results of {found.name} are of release {manifest.version}, whose manifests this release "
            f"({__version__}) cannot read; upgrade physiotorch, or choose another --out"
        )

    _require_no_inputs(folder, [*names, *manifest.files], inputs)
    cut_short = [name for name, checksum in manifest.files.items() if _is_cut_short(folder.path / name, checksum)]
    folder.require_ours(manifest, [name for name in names if name not in cut_short])
    if folder.would_repeat(manifest, found, origin) and not cut_short:
        return {}
    return {Path(name): Path(name) for name in cut_short} | _moves_of(folder, manifest, manifest.files)


def set_aside(folder: OutputFolder, moves: Moves, common_files: Sequence[str]) -> bool:
    """Carry out the moves, and tell whether anything was set aside. The call will write `common_files`."""
    # It gets its number once it is whole. If the call is killed before that, the next one goes on with it.
    aside = folder.path / SET_ASIDE / f"{folder.job.command}.partial"
    common = folder.read_common()
    unrecorded = _unrecorded(folder, common, [*common_files, summary_of(folder.job.command)])
    for name in unrecorded:  # copies, since the new tables take over the subjects and the rows of other commands
        (aside / AS_FOUND).mkdir(parents=True, exist_ok=True)
        shutil.copy2(folder.path / name, aside / AS_FOUND)
    # Written even if it is empty, or the next call would take this one's files for those of an old release.
    folder.write(replace(common, files=common.files | {name: Checksum.of(folder.path / name) for name in unrecorded}))

    for source, target in moves.items():
        move(folder.path / source, aside / target)
    if not aside.exists():
        return False

    kept = OutputFolder(aside, folder.job)
    if outcomes := listed_outcomes(kept, kept.read_all(), stated_subjects(folder), {}):
        write_tables(kept, outcomes)
    numbered = next(path for number in count(1) if not (path := aside.with_name(str(number))).exists())
    aside.rename(numbered)
    what = f"the differing results of {len(outcomes)} records" if outcomes else "files of an earlier release"
    print(f"Set aside {what}: {numbered}", file=sys.stderr)
    return True


def _moves_of(folder: OutputFolder, manifest: Manifest, names: Iterable[str]) -> Moves:
    """The unchanged files, and last their manifest, so that a killed call leaves none of them unlisted."""
    files = [Path(name) for name in names if folder.unchanged(manifest, name)]
    return {file: file for file in (*files, folder.manifest_path(manifest.record).relative_to(folder.path))}


def _unrecorded(folder: OutputFolder, common: Manifest, names: Sequence[str]) -> list[str]:
    unlisted = [name for name in names if name not in common.files]
    return unrecorded_common_files(folder.path, unlisted, folder.job.command, common.settings["unrecorded_commands"])


def _require_no_inputs(folder: OutputFolder, names: Iterable[str], inputs: Set[Path]) -> None:
    for name in names:
        if _is_input(folder, name, inputs):
            raise FileInTheWay(
                f"{folder.path / name} is an input, and the results would replace it; choose another --out"
            )


def _is_input(folder: OutputFolder, name: str, inputs: Set[Path]) -> bool:
    return (folder.path / name).exists() and real_path(folder.path / name) in inputs


def _is_cut_short(path: Path, written: Checksum) -> bool:
    """Whether a table ends in the middle of a row, as after an interrupted copy. That is damage, not an edit."""
    if path.suffix != ".csv" or not path.is_file() or not 0 < path.stat().st_size < written.size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"
