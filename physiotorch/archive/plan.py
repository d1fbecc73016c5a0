"""What a call does before it computes, on rank 0 alone.

It recognizes the records of earlier calls, skips those that are finished, and sets aside results that differ from its
own. These go to a numbered folder with their manifests and their rows of the tables, so that is an output folder too.
"""

import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.job import Outcome
from physiotorch.archive.manifest import Checksum, FileInTheWay, Manifest, Origin, OutputFolder, move
from physiotorch.archive.parts import Part, by_part, copy_records, require_no_strays, rewrite, withdraw
from physiotorch.archive.summary import (
    common_names,
    listed_outcomes,
    reserve_room,
    stated_subjects,
    summary_of,
    write_tables,
)
from physiotorch.files import real_path, remove_partials, stat_of_file
from physiotorch.migrations import unrecorded_common_files, unrecorded_record_files
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import file_stats
from physiotorch.records.reading import record_name
from physiotorch.results.reading import SET_ASIDE

UNFINISHED = "not done when this summary was written: the same command goes on with it"
AS_FOUND = "as-found"  # within a numbered folder: the files that a release before 0.3.0 kept no record of

Moves = dict[Path, Path]  # from a file in the output folder to its place within the folder that is set aside
Inputs = Set[tuple[int, ...]]  # the `_identity` of each file that the call reads


class PlannedRecord(NamedTuple):
    found: Found  # with its name in the output folder
    origin: Origin
    is_done: bool = False
    refusal: Exception | None = None  # why it must fail without being computed
    subject: str = ""  # from --subjects, where that overrules what the record states

    @property
    def size(self) -> int:
        return sum(self.origin.sizes)

    @property
    def gets_new_results(self) -> bool:
        return not (self.is_done or self.refusal)


def plan(
    folder: OutputFolder, records: Sequence[Found], threads: int, subjects: Mapping[Path, str]
) -> list[PlannedRecord]:
    """Decide what to do with each record, and clear the way for those that will be computed."""
    origins, inputs = _origins(folder, records)
    require_common_files(folder, common_names(folder), inputs)
    manifests = folder.read_all()
    if folder.is_dataset:
        require_no_strays(folder, by_part(manifests.values()))
    _mend(folder, manifests)

    with ThreadPoolExecutor(threads) as pool:
        named, renamed = _recognize(folder, manifests, origins, pool)
        finished = _finished(folder, manifests, named)
        way = _Way(folder, manifests, inputs)
        to_clear = {found: origin for found, origin in named.items() if found not in finished and way.may_hold(found)}
        refusals = dict(zip(to_clear, pool.map(way.add, to_clear, to_clear.values()), strict=True))
    for manifest in renamed:
        way.add_renamed(manifest)
    planned = [
        PlannedRecord(found, origin, found in finished, refusals.get(found), subjects.get(found.path, ""))
        for found, origin in named.items()
    ]
    way.clear([record.found.name for record in planned if record.gets_new_results])
    reserve_room(folder, len(manifests.keys() | {found.name.casefold() for found in named}))
    return planned


def count_finished(folder: OutputFolder, records: Sequence[Found]) -> tuple[int, int]:
    """How many records `plan` would find done, and how many it would plan. Nothing is cleared away."""
    origins, _ = _origins(folder, records)
    manifests = folder.read_all()
    with ThreadPoolExecutor(1) as pool:
        named, _ = _recognize(folder, manifests, origins, pool)
    return len(_finished(folder, manifests, named)), len(named)


def _origins(folder: OutputFolder, records: Sequence[Found]) -> tuple[dict[Found, Origin], Inputs]:
    """The origin of each record that the job wants, and the files of all records."""
    real_folder = cache(os.path.realpath)  # it looks at each folder above, and many records share one
    origins = {}
    inputs: set[tuple[int, ...]] = set()
    for found in records:
        stats = file_stats(found.path)
        inputs.update(map(_identity, stats.values()))
        if folder.job.wants(found.path):
            parent, name = os.path.split(found.path)
            is_plain = name in stats and not found.path.is_symlink()
            place = os.path.join(real_folder(parent), name) if is_plain else str(real_path(found.path))  # noqa: PTH118
            origins[found] = Origin.of(place, stats)
    return origins, inputs


def _mend(folder: OutputFolder, manifests: dict[str, Manifest]) -> None:
    """Delete what a killed call was writing, and finish the parts that it was rewriting."""
    shutil.rmtree(folder.drafts, ignore_errors=True)
    remove_partials(folder.path)
    for part in by_part(manifests.values()).values():
        if part[0].replacing:
            manifests |= {manifest.record.casefold(): manifest for manifest in rewrite(folder, part)}


def _finished(folder: OutputFolder, manifests: dict[str, Manifest], named: Mapping[Found, Origin]) -> set[Found]:
    """The records whose results are there. Those that were moved or touched are noted, so as not to be read again."""
    whole_parts = {name for name, part in by_part(manifests.values()).items() if folder.has_files(part[0])}
    finished = set()
    moved = []
    for found, origin in named.items():
        manifest = manifests.get(found.name.casefold())
        if not (manifest and folder.would_repeat(manifest, found, origin)):
            continue
        has_failed_rows = any(row.get("status") == "failed" for row in manifest.outcome.rows)  # the cause may pass
        if not has_failed_rows and (manifest.part in whole_parts if manifest.part else folder.has_files(manifest)):
            finished.add(found)
            if manifest.origin != origin:
                moved.append(replace(manifest, origin=origin))

    manifests |= {manifest.record.casefold(): manifest for manifest in moved}
    parts = by_part(manifests.values())
    for group in [*([alone] for alone in moved if not alone.part), *(parts[name] for name in by_part(moved))]:
        folder.write(*group)
    return finished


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

    def is_worth_reading(found: Found, origin: Origin) -> bool:
        if found not in known:
            return bool(traits) and not traits.isdisjoint(_traits(origin))
        return origin.content is None and origin.sizes == known[found].origin.sizes

    earlier = {found: manifest.origin for found, manifest in known.items()}
    origins = {**origins, **{found: old for found, old in earlier.items() if origins[found].is_untouched_since(old)}}
    unread = {found: origin for found, origin in origins.items() if is_worth_reading(found, origin)}
    origins |= zip(unread, pool.map(folder.with_content, unread, unread.values()), strict=True)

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


class _Way:
    """What lies in the way of a call's records: files to set aside, and rows to take out of their parts."""

    def __init__(self, folder: OutputFolder, manifests: Mapping[str, Manifest], inputs: Inputs) -> None:
        self.folder = folder
        self.manifests = manifests
        self.inputs = inputs
        self.common = folder.read_common()
        self.parts = by_part(manifests.values())
        self.moves: Moves = {}
        self.leaving: set[str] = set()  # the records that leave their parts, in lower case
        self.differing: set[str] = set()  # those of them whose rows are set aside
        self._refusal_of: Callable[[str], Exception | None] = cache(self._check_part)
        self._names_in: Callable[[str], set[str]] = cache(self._list)

    def may_hold(self, found: Found) -> bool:
        """Whether anything could be in a record's way. Listing a folder is far quicker than asking for each file."""
        files = (file.rpartition("/") for file in self.folder.record_files(found.name))
        has_files = any(name.casefold() in self._names_in(subfolder) for subfolder, _, name in files)
        return has_files or found.name.casefold() in self.manifests

    def add(self, found: Found, origin: Origin) -> Exception | None:
        """Note what is in a record's way, or return why it cannot be computed."""
        name = found.name.casefold()
        manifest = self.manifests.get(name)
        if manifest and not origin.inputs:  # as on a disk that is not mounted, which is no reason to move its results
            return RecordError(f"{found.path}: the file is missing")
        in_part = manifest if manifest and manifest.part else None
        if in_part and (refusal := self._refusal_of(in_part.part)):
            return refusal
        try:
            own = None if in_part else manifest
            self.moves.update(moves_before(self.folder, self.common, own, found, origin, self.inputs))
        except (FileInTheWay, OSError) as error:
            return error
        if in_part:
            self.leaving.add(name)
            if not self.folder.would_repeat(in_part, found, origin):
                self.differing.add(name)
        return None

    def add_renamed(self, manifest: Manifest) -> None:
        if not manifest.part:
            files = [name for name in manifest.files if not _is_input(self.folder, name, self.inputs)]
            self.moves |= _moves_of(self.folder, manifest, files)
        elif not self._refusal_of(manifest.part):
            self.leaving.add(manifest.record.casefold())
            self.differing.add(manifest.record.casefold())

    def clear(self, to_compute: Sequence[str]) -> None:
        """Rows leave their parts last. So wherever this is killed, none is lost, and no summary lists absent ones."""
        folder = self.folder
        for name, differing in by_part(self.manifests[record] for record in sorted(self.differing)).items():
            self._set_aside(differing, is_whole=len(differing) == len(self.parts[name]))
        if set_aside(folder, self.moves, common_names(folder)) or self.leaving:
            staying = {name: manifest for name, manifest in folder.read_all().items() if name not in self.leaving}
            pending = dict.fromkeys(to_compute, Outcome({"status": "failed", "message": UNFINISHED}))
            write_tables(folder, listed_outcomes(folder, staying, stated_subjects(folder), pending))
        withdraw(folder, self.manifests.values(), self.leaving)

    def _set_aside(self, differing: Part, is_whole: bool) -> None:
        if is_whole:
            self.moves |= _moves_of(self.folder, differing[0], differing[0].files)
        else:
            copy_records(self.folder, differing, OutputFolder(_aside(self.folder), self.folder.job))

    def _check_part(self, name: str) -> Exception | None:
        manifest = self.parts[name][0]
        try:
            _require_no_inputs(self.folder, manifest.files, self.inputs)
            self.folder.require_ours(manifest, manifest.files)
        except (FileInTheWay, OSError) as error:
            return error
        return None

    def _list(self, subfolder: str) -> set[str]:
        return {path.name.casefold() for path in (self.folder.path / subfolder).glob("*")}


def require_common_files(folder: OutputFolder, names: Sequence[str], inputs: Inputs) -> None:
    """Refuse the whole call if a file is in the way of those that cover all records."""
    _require_no_inputs(folder, names, inputs)
    common = folder.read_common()
    unrecorded = _unrecorded(folder, common, names)
    folder.require_ours(common, [name for name in names if name not in unrecorded])


def moves_before(
    folder: OutputFolder, common: Manifest, manifest: Manifest | None, found: Found, origin: Origin, inputs: Inputs
) -> Moves:
    """The files that must be set aside before a record is computed. Raises if one is in the way."""
    names = folder.record_files(found.name)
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
    aside = _aside(folder)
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


def _aside(folder: OutputFolder) -> Path:
    """It gets its number once it is whole. If the call is killed before that, the next one goes on with it."""
    return folder.path / SET_ASIDE / f"{folder.job.command}.partial"


def _moves_of(folder: OutputFolder, manifest: Manifest, names: Iterable[str]) -> Moves:
    """The unchanged files, and last their manifest, so that a killed call leaves none of them unlisted."""
    files = [Path(name) for name in names if folder.unchanged(manifest, name)]
    return {file: file for file in (*files, Path(folder.manifest_name(manifest)))}


def _unrecorded(folder: OutputFolder, common: Manifest, names: Sequence[str]) -> list[str]:
    unlisted = [name for name in names if name not in common.files]
    return unrecorded_common_files(folder.path, unlisted, folder.job.command, common.settings["unrecorded_commands"])


def _require_no_inputs(folder: OutputFolder, names: Iterable[str], inputs: Inputs) -> None:
    for name in names:
        if _is_input(folder, name, inputs):
            raise FileInTheWay(
                f"{folder.path / name} is an input, and the results would replace it; choose another --out"
            )


def _is_input(folder: OutputFolder, name: str, inputs: Inputs) -> bool:
    stat = stat_of_file(folder.path / name)
    return stat is not None and _identity(stat) in inputs


def _identity(stat: os.stat_result) -> tuple[int, ...]:
    """The same for a file by whichever path. Some network file systems number all their files 0."""
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


def _is_cut_short(path: Path, written: Checksum) -> bool:
    """Whether a table ends in the middle of a row, as after an interrupted copy. That is damage, not an edit."""
    if path.suffix != ".csv" or not path.is_file() or not 0 < path.stat().st_size < written.size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"
