"""The manifests of an output folder, and its rule.

A call moves or replaces only files that a manifest lists and that have not changed since. Otherwise it refuses.

Each command keeps a manifest for each record, so ranks never write to the same one. Those of the records in a part of a
dataset share a file. One more, the common manifest, lists the files that cover all records. Files are written as
drafts, entered in their manifest, and only then moved into place. So whenever a run is killed, every file that it has
put into the folder is listed.
"""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.job import Job, Outcome
from physiotorch.files import FOLDER, atomically, content_digest, digest, stat_of_file
from physiotorch.migrations import commands_with_traces, upgraded_manifest
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import Fingerprint

FORMAT_VERSION = 4
DATASET = "dataset"  # the format whose records share their files
COMMON = "/"  # in place of a name, and one that no record can have
COMMON_FILE = "ledger"  # where release 0.3.0 looks for the version, so that it refuses a later folder
# A job without files for each record may need only seconds of it. Of a larger record, it digests only the files' heads.
WHOLE_DIGEST_BYTES = 64_000_000
HEAD_BYTES = 65_536
OF_HEADS = "heads "  # what such a digest begins with


class FileInTheWay(RecordError):
    """A result would replace a file that is not physiotorch's to replace."""


class Checksum(NamedTuple):
    size: int
    digest: str | None  # releases before 0.3.0 noted only the size

    @classmethod
    def of(cls, path: Path) -> "Checksum":
        return cls(path.stat().st_size, content_digest([path]))

    def has_size(self, path: Path | str) -> bool:
        stat = stat_of_file(path)
        return stat is not None and stat.st_size == self.size

    def matches(self, path: Path) -> bool:
        return self.has_size(path) and (self.digest is None or self.digest == content_digest([path]))


class Origin(NamedTuple):
    """What a later call recognizes a record by."""

    place: str  # a digest of its real path, since the path itself may name a user or a patient
    inputs: Fingerprint
    stamp: str | None = None  # a digest of the files' ctimes. Unlike their mtimes, no copy or archive preserves them
    content: str | None = None  # a digest of the files, once they have been read

    @classmethod
    def of(cls, real_path: str, stats: Mapping[str, os.stat_result]) -> "Origin":
        """From a record's `file_stats`, without reading the files."""
        inputs = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats.items()]
        return cls(digest(real_path), inputs, digest([stat.st_ctime_ns for stat in stats.values()]))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for _, size, _ in self.inputs)

    def is_untouched_since(self, earlier: "Origin") -> bool:
        return (self.place, self.inputs, self.stamp) == (earlier.place, earlier.inputs, earlier.stamp)

    def has_content_of(self, earlier: "Origin") -> bool:
        has_whole_digest = self.content is not None and not self.content.startswith(OF_HEADS)
        return self.is_untouched_since(earlier) or (has_whole_digest and self.content == earlier.content)


NOWHERE = Origin("", [])  # of the common manifest
SIMULATED = Origin(digest("simulated by physiotorch demo"), [])


@dataclass(frozen=True)
class Manifest:
    """Some files of an output folder, and the record, release and settings that they were made from."""

    record: str
    origin: Origin = NOWHERE
    settings: dict[str, Any] = field(default_factory=dict)
    outcome: Outcome = field(default_factory=lambda: Outcome({}))
    files: dict[str, Checksum] = field(default_factory=dict)  # by their names in the folder
    replacing: dict[str, Checksum] = field(default_factory=dict)  # their forerunners, until all files are in place
    version: str = __version__
    format_version: int = FORMAT_VERSION
    part: str = ""  # the name of the part that holds the record, if it is in a dataset
    subject: str = ""  # as its rows in that part state it

    @property
    def is_of_newer_format(self) -> bool:
        return self.format_version > FORMAT_VERSION


def _from_json(text: bytes) -> list[Manifest]:
    """A part's file states once what its records have in common, and the rest under `records`."""
    stored = json.loads(text)
    format_version = stored["format_version"]
    if format_version > FORMAT_VERSION:  # a later format keeps these keys, so that we can tell whose files to leave
        of_all = {"version": stored.get("version", ""), "format_version": format_version}
        records = stored.get("records", [stored])
        return [Manifest(own.get("record", ""), Origin(own.get("place", ""), []), **of_all) for own in records]
    stored = upgraded_manifest(stored)
    files, replacing = ({name: Checksum(*of) for name, of in stored[key].items()} for key in ("files", "replacing"))
    return [
        Manifest(
            own["record"],
            Origin(own["place"], [(name, size, at) for name, size, at in own["inputs"]], own["stamp"], own["content"]),
            own["settings"],
            Outcome(own["summary"], own["rows"]),
            files,
            replacing,
            own["version"],
            part=own["part"],
            subject=own["subject"],
        )
        for own in (stored | entry for entry in stored.get("records", [{}]))
    ]


def _to_json(manifests: Sequence[Manifest]) -> str:
    def stored(manifest: Manifest) -> dict[str, Any]:
        flat = vars(manifest) | manifest.origin._asdict() | manifest.outcome._asdict()
        return {key: value for key, value in flat.items() if key not in ("origin", "outcome")}

    first = stored(manifests[0])
    if not first["part"]:
        return json.dumps(first)
    shared = {key: first[key] for key in ("format_version", "version", "part", "settings", "files", "replacing")}
    records = [
        {key: value for key, value in stored(manifest).items() if key not in shared or value != shared[key]}
        for manifest in manifests
    ]
    return json.dumps(shared | {"records": records})


class Manifests:
    """The manifests of one command in an output folder."""

    def __init__(self, path: Path, command: str) -> None:
        self.path = path
        self.command = command
        self.drafts = path / FOLDER / "drafts" / command

    # Reading and writing.

    def manifest_name(self, manifest: Manifest) -> str:
        """Its file within the folder. Case does not count, since some file systems do not tell `Bed` from `bed`."""
        if manifest.record == COMMON:
            return f"{FOLDER}/{COMMON_FILE}"
        return f"{FOLDER}/{self.command}/{manifest.part or digest(manifest.record.casefold())}.json"

    def manifest_path(self, record: str) -> Path:
        """That of a record that is in no part."""
        return self.path / self.manifest_name(Manifest(record))

    def read(self, record: str) -> Manifest | None:
        """That of a record that is in no part."""
        return next(iter(_read(self.manifest_path(record))), None)

    def read_all(self, pattern: str = "*") -> dict[str, Manifest]:
        """Those of the command's records, sorted by their names in lower case. `pattern` chooses among their files."""
        files = (self.path / FOLDER / self.command).glob(f"{pattern}.json")
        return dict(sorted({one.record.casefold(): one for file in files for one in _read(file)}.items()))

    def read_common(self) -> Manifest:
        """A new one notes which commands have run here without it, as those of releases before 0.3.0 did."""
        common = self.read(COMMON)
        if common and common.is_of_newer_format:
            raise FileInTheWay(f"a newer release of physiotorch wrote to {self.path}; upgrade, or choose another --out")
        return common or Manifest(COMMON, settings={"unrecorded_commands": commands_with_traces(self.path)})

    def write(self, *manifests: Manifest) -> None:
        """One manifest, or all those of a part."""
        with atomically(self.path / self.manifest_name(manifests[0])) as partial:
            partial.write_text(_to_json(manifests))

    def has_files(self, manifest: Manifest) -> bool:
        """Judged by size alone, so that resuming need not read every result. Nothing is replaced on this evidence."""
        files = manifest.files.items()
        return not manifest.replacing and all(checksum.has_size(f"{self.path}/{name}") for name, checksum in files)

    # The rule.

    def unchanged(self, manifest: Manifest, name: str) -> Checksum | None:
        """The file's checksum, if the manifest lists it and it has not changed."""
        listed = filter(None, (manifest.files.get(name), manifest.replacing.get(name)))
        return next((checksum for checksum in listed if checksum.matches(self.path / name)), None)

    def require_ours(self, manifest: Manifest, names: Iterable[str]) -> dict[str, Checksum]:
        """Raise unless each name is free, or its file is unchanged. Returns the checksums of those files."""
        present = {}
        for name in names:
            path = self.path / name
            if is_free(path):
                continue
            checksum = self.unchanged(manifest, name)
            if checksum is None:
                cause = "has changed since physiotorch wrote it" if name in manifest.files else "is not of physiotorch"
                remedy = "move or delete it, or choose another --out"
                raise FileInTheWay(f"{path} {cause}, and the results would replace it; {remedy}")
            present[name] = checksum
        return present

    @contextmanager
    def drafting(self) -> Iterator[Path]:
        self.drafts.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=self.drafts, ignore_cleanup_errors=True) as drafts:
            yield Path(drafts)

    def commit(self, drafts: Path, manifests: Sequence[Manifest], earlier: Manifest) -> list[Manifest]:
        """Enter the drafts in one manifest, or in those of a part, and move them over the files of `earlier`."""
        new = {path.relative_to(drafts).as_posix(): Checksum.of(path) for path in drafts.rglob("*") if path.is_file()}
        replaced = self.require_ours(earlier, new)
        unsettled = {name: checksum for name, checksum in earlier.replacing.items() if name not in new}
        files = dict(sorted((earlier.files | new).items()))
        entered = [replace(manifest, files=files, replacing=unsettled | replaced) for manifest in manifests]
        self.write(*entered)
        for name in sorted(new):
            move(drafts / name, self.path / name)
        if replaced:
            entered = [replace(manifest, replacing=unsettled) for manifest in entered]
            self.write(*entered)
        return entered

    @contextmanager
    def publishing_common(self) -> Iterator[Path]:
        """Yield a folder in which to write files that cover all records, and then put them in place."""
        common = self.read_common()
        with self.drafting() as drafts:
            yield drafts
            self.commit(drafts, [replace(common, version=__version__)], common)


class OutputFolder(Manifests):
    """An output folder, as one job sees it."""

    def __init__(self, path: Path, job: Job) -> None:
        super().__init__(path, job.command)
        self.job = job
        self.method = job.settings()
        self._settings = _as_stored(self.method | {"format": job.table_format, **job.reading})
        self._method_code = digest({name: self._settings[name] for name in self.method})

    @property
    def is_dataset(self) -> bool:
        return self.job.table_format == DATASET

    def record_files(self, name: str) -> list[str]:
        """The files that a record may get for itself."""
        return [] if self.is_dataset else self.job.record_files(name)

    def settings(self, found: Found) -> dict[str, Any]:
        own = self.job.own_settings(found.path)
        return self._settings | _as_stored(own) if own else self._settings

    def method_code(self, settings: Mapping[str, Any]) -> str:
        """The same for the records of the same method, models and settings."""
        if settings == self._settings:
            return self._method_code
        return digest({name: settings.get(name) for name in self.method})

    def with_content(self, found: Found, origin: Origin) -> Origin:
        """Add the digest of the content, unless it is known. An unreadable record is left to fail when it is opened."""
        if origin.content is None and origin.inputs:
            is_read_whole = self.job.record_files(found.name) or sum(origin.sizes) <= WHOLE_DIGEST_BYTES
            digest_of = content_digest if is_read_whole else _digest_of_heads
            with suppress(OSError):
                return origin._replace(content=digest_of([found.path.with_name(name) for name, _, _ in origin.inputs]))
        return origin

    def would_repeat(self, manifest: Manifest, found: Found, origin: Origin) -> bool:
        """Whether computing the record would give the manifest's results again."""
        is_made_alike = manifest.version == __version__ and manifest.settings == self.settings(found)
        return is_made_alike and origin.has_content_of(manifest.origin)

    def publish(self, found: Found, origin: Origin, write: Callable[[Path], Outcome]) -> Manifest:
        """Let `write` fill a folder with a record's files, and put them in place. If it raises, nothing changes."""
        with self.drafting() as drafts:
            manifest = Manifest(found.name, origin, self.settings(found), write(drafts))
            return self.commit(drafts, [manifest], self.read(found.name) or Manifest(found.name))[0]


def move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a subfolder may lie on another disk, where `shutil.move` is not atomic
            raise
        with atomically(target) as partial:
            shutil.copyfile(source, partial)
        source.unlink()


def _read(path: Path) -> list[Manifest]:
    """A damaged manifest counts as missing, and its files as a user's."""
    try:
        return _from_json(path.read_bytes())
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        return []


def _as_stored(settings: Mapping[str, Any]) -> dict[str, Any]:
    """After a round trip through JSON, so that they compare equal to stored ones."""
    return json.loads(json.dumps(settings))


def is_free(path: Path) -> bool:
    """An empty file counts as none: it holds no data, and a power cut can leave one in place of a new file."""
    if path.is_symlink():
        return False
    return not path.exists() or (path.is_file() and path.stat().st_size == 0)


def _digest_of_heads(files: Iterable[Path]) -> str:
    """Enough to recognize a record that has moved, but not to keep its results."""
    heads = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            heads.update(file.read(HEAD_BYTES))
    return OF_HEADS + heads.hexdigest()
