"""The parts of a dataset in an output folder: putting one in place, and taking records out of it again.

A record is in at most one part, and leaves it before it is computed again. So no row is ever there twice. A part's
manifest says which records it holds, and with which subjects. If a call is killed while it rewrites the files to agree,
the next one does that again.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from pathlib import PurePosixPath

from physiotorch.archive.job import Append, Outcome
from physiotorch.archive.manifest import FileInTheWay, Manifest, Manifests, Origin, OutputFolder, is_free
from physiotorch.files import digest
from physiotorch.records import Found
from physiotorch.results.dataset import TABLES_OF, Heading, copy_rows, part_file, part_writer

Part = Sequence[Manifest]  # those of its records, which all list the same files


def by_part(manifests: Iterable[Manifest]) -> dict[str, list[Manifest]]:
    parts: dict[str, list[Manifest]] = {}
    for manifest in manifests:
        if manifest.part:
            parts.setdefault(manifest.part, []).append(manifest)
    return parts


def publish_part(
    folder: OutputFolder,
    origins: Mapping[Found, Origin],
    headings: Sequence[Heading],
    write: Callable[[Append], Mapping[str, Outcome]],
) -> Part:
    """Let `write` append the rows of some records, and put them in place as one part. If it raises, nothing changes.

    It returns the outcomes by the records' names. A record without one is left out.
    """
    name = _part_name(folder, [found.name for found in origins])
    with folder.drafting() as drafts:
        with part_writer(drafts, name, headings) as append:
            outcomes = write(append)
        part = [
            Manifest(
                found.name, origin, folder.settings(found), outcomes[found.name], part=name, subject=heading.subject
            )
            for (found, origin), heading in zip(origins.items(), headings, strict=True)
            if found.name in outcomes
        ]
        return folder.commit(drafts, part, Manifest(name)) if part else []


def rewrite(folder: Manifests, part: Part) -> Part:
    """Make a part's files hold the records of these manifests and no others, with their subjects."""
    folder.require_ours(part[0], part[0].files)
    return _copy(folder, part, folder, part[0].part, part[0])


def copy_records(folder: Manifests, some: Part, target: Manifests) -> None:
    """Copy some records of a part to another folder, as a part of their own."""
    names = [manifest.record for manifest in some]
    withdraw(target, target.read_all().values(), {name.casefold() for name in names})  # if a killed call copied them
    name = _part_name(target, names)
    _copy(folder, some, target, name, Manifest(name))


def withdraw(folder: Manifests, manifests: Iterable[Manifest], leaving: Set[str]) -> None:
    """Delete the rows and the manifests of some records, which are named in lower case."""
    for part in by_part(manifests).values():
        staying = [manifest for manifest in part if manifest.record.casefold() not in leaving]
        if not staying:
            folder.require_ours(part[0], part[0].files)
            for file in (*part[0].files, folder.manifest_name(part[0])):  # in this order, no file is ever unlisted
                (folder.path / file).unlink(missing_ok=True)
        elif len(staying) < len(part):
            rewrite(folder, staying)


def require_no_strays(folder: Manifests, parts: Mapping[str, Part]) -> None:
    """Refuse a dataset that has parts without manifests. Their records would be computed again, and be there twice."""
    for table in TABLES_OF.get(folder.command, ()):
        path = folder.path / table
        if (path.exists() or path.is_symlink()) and not path.is_dir():
            raise FileInTheWay(f"{path} is in the way of a table's folder; move it, or choose another --out")
        for file in folder.path.glob(part_file(table, f"{folder.command}-*")):
            if file.stem not in parts:
                raise FileInTheWay(
                    f"{file} is in no manifest of physiotorch, and its rows could come to be in the table twice; "
                    "move or delete it, or choose another --out"
                )


def _copy(folder: Manifests, part: Part, target: Manifests, name: str, earlier: Manifest) -> Part:
    subjects = {manifest.record: manifest.subject for manifest in part}
    with target.drafting() as drafts:
        for file in part[0].files:
            if not is_free(folder.path / file):
                table = PurePosixPath(file).parent.name
                copy_rows(folder.path / file, drafts / part_file(table, name), subjects)
        return target.commit(drafts, [replace(manifest, part=name) for manifest in part], earlier)


def _part_name(folder: Manifests, records: Sequence[str]) -> str:
    """No other part has it: one that began with the same records is gone once they have all left it."""
    return f"{folder.command}-{digest(records)}"
