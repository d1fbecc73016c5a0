"""The manifests of an output folder, and its rule.

A call moves or replaces only files that a manifest lists and that have not changed since. Otherwise it refuses.

Each command keeps a manifest for each record, so ranks never write to the same one. One more, the common manifest,
lists the files that cover all records. Files are written as drafts, entered in their manifest, and only then moved into
place. So whenever a run is killed, every file that it has put into the folder is listed.
"""

import errno
import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.job import Job, Outcome
from physiotorch.files import FOLDER, atomically, content_digest, digest, real_path
from physiotorch.migrations import commands_with_traces, upgraded_manifest
from physiotorch.records import Found, RecordError
from physiotorch.records.finding import Fingerprint, record_files

FORMAT_VERSION = 3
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

    def has_size(self, path: Path) -> bool:
        return path.is_file() and path.stat().st_size == self.size

    def matches(self, path: Path) -> bool:
        return self.has_size(path) and (self.digest is None or self.digest == content_digest([path]))


class Origin(NamedTuple):
    """What a later call recognizes a record by."""

    place: str  # a digest of its real path, since the path itself may name a user or a patient
    inputs: Fingerprint
    stamp: str | None = None  # a digest of the files' ctimes. Unlike their mtimes, no copy or archive preserves them
    content: str | None = None  # a digest of the files, once they have been read

    @classmethod
    def of(cls, path: Path, files: list[Path]) -> "Origin":
        """From the `record_files` of `path`, without reading them."""
        stats = [(file.name, file.stat()) for file in files]
        inputs = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        return cls(digest(str(real_path(path))), inputs, digest([stat.st_ctime_ns for _, stat in stats]))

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

    @classmethod
    def from_json(cls, text: str) -> "Manifest":
        stored = json.loads(text)
        format_version = stored["format_version"]
        if format_version > FORMAT_VERSION:  # a later format keeps these keys, so that we can tell whose files to leave
            record, place, version = (stored.get(key, "") for key in ("record", "place", "version"))
            return cls(record, Origin(place, []), version=version, format_version=format_version)
        if format_version < FORMAT_VERSION:
            stored = upgraded_manifest(stored)
        inputs = [(name, size, time_ns) for name, size, time_ns in stored["inputs"]]
        return cls(
            stored["record"],
            Origin(stored["place"], inputs, stored["stamp"], stored["content"]),
            stored["settings"],
            Outcome(stored["summary"], stored["rows"]),
            {name: Checksum(*checksum) for name, checksum in stored["files"].items()},
            {name: Checksum(*checksum) for name, checksum in stored["replacing"].items()},
            stored["version"],
        )

    def to_json(self) -> str:
        stored = vars(self) | self.origin._asdict() | self.outcome._asdict()
        return json.dumps({key: value for key, value in stored.items() if key not in ("origin", "outcome")})

    @property
    def is_of_newer_format(self) -> bool:
        return self.format_version > FORMAT_VERSION


class OutputFolder:
    """An output folder, as one job sees it."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path = path
        self.job = job
        self.method = job.settings()
        self.drafts = path / FOLDER / "drafts" / job.command

    # Reading and writing manifests.

    def manifest_path(self, record: str) -> Path:
        """Case does not count, since some file systems do not tell `Bed` from `bed`."""
        if record == COMMON:
            return self.path / FOLDER / COMMON_FILE
        return self.path / FOLDER / self.job.command / f"{digest(record.casefold())}.json"

    def read(self, record: str) -> Manifest | None:
        return _read(self.manifest_path(record))

    def read_all(self) -> dict[str, Manifest]:
        """Those of the job's records, sorted by their names in lower case."""
        manifests = filter(None, map(_read, (self.path / FOLDER / self.job.command).glob("*.json")))
        return dict(sorted({manifest.record.casefold(): manifest for manifest in manifests}.items()))

    def read_common(self) -> Manifest:
        """A new one notes which commands have run here without it, as those of releases before 0.3.0 did."""
        common = self.read(COMMON)
        if common and common.is_of_newer_format:
            raise FileInTheWay(f"a newer release of physiotorch wrote to {self.path}; upgrade, or choose another --out")
        return common or Manifest(COMMON, settings={"unrecorded_commands": commands_with_traces(self.path)})

    def write(self, manifest: Manifest) -> None:
        with atomically(self.manifest_path(manifest.record)) as partial:
            partial.write_text(manifest.to_json())

    # Whether a record's results are this call's.

    def settings(self, found: Found) -> dict[str, Any]:
        """After a round trip through JSON, so that they compare equal to stored ones."""
        of_files = {"format": self.job.table_format, **self.job.reading}
        return json.loads(json.dumps(self.method | of_files | self.job.own_settings(found.path)))

    def with_content(self, found: Found, origin: Origin) -> Origin:
        """Add the digest of the content, unless it is known. An unreadable record is left to fail when it is opened."""
        if origin.content is None and origin.inputs:
            is_read_whole = self.job.record_files(found.name) or sum(origin.sizes) <= WHOLE_DIGEST_BYTES
            digest_of = content_digest if is_read_whole else _digest_of_heads
            with suppress(OSError):
                return origin._replace(content=digest_of(record_files(found.path)))
        return origin

    def would_repeat(self, manifest: Manifest, found: Found, origin: Origin) -> bool:
        """Whether computing the record would give the manifest's results again."""
        is_made_alike = manifest.version == __version__ and manifest.settings == self.settings(found)
        return is_made_alike and origin.has_content_of(manifest.origin)

    def is_complete(self, manifest: Manifest) -> bool:
        """Judged by size alone, so that resuming need not read every result. Nothing is replaced on this evidence."""
        return (
            not manifest.replacing
            and all(checksum.has_size(self.path / name) for name, checksum in manifest.files.items())
            and not any(row.get("status") == "failed" for row in manifest.outcome.rows)  # the cause may have passed
        )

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
            if _is_free(path):
                continue
            checksum = self.unchanged(manifest, name)
            if checksum is None:
                cause = "has changed since physiotorch wrote it" if name in manifest.files else "is not of physiotorch"
                remedy = "move or delete it, or choose another --out"
                raise FileInTheWay(f"{path} {cause}, and the results would replace it; {remedy}")
            present[name] = checksum
        return present

    def publish(self, found: Found, origin: Origin, write: Callable[[Path], Outcome]) -> Manifest:
        """Let `write` fill a folder with a record's files, and put them in place. If it raises, nothing changes."""
        with self._drafting() as drafts:
            manifest = Manifest(found.name, origin, self.settings(found), write(drafts))
            return self._commit(drafts, manifest, self.read(found.name) or Manifest(found.name))

    @contextmanager
    def publishing_common(self) -> Iterator[Path]:
        """Yield a folder in which to write files that cover all records, and then put them in place."""
        common = self.read_common()
        with self._drafting() as drafts:
            yield drafts
            self._commit(drafts, replace(common, version=__version__), common)

    @contextmanager
    def _drafting(self) -> Iterator[Path]:
        self.drafts.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=self.drafts, ignore_cleanup_errors=True) as drafts:
            yield Path(drafts)

    def _commit(self, drafts: Path, manifest: Manifest, earlier: Manifest) -> Manifest:
        """Enter the drafts in `manifest`, and move them over the files of `earlier`."""
        new = {path.relative_to(drafts).as_posix(): Checksum.of(path) for path in drafts.rglob("*") if path.is_file()}
        replaced = self.require_ours(earlier, new)
        unsettled = {name: checksum for name, checksum in earlier.replacing.items() if name not in new}
        manifest = replace(manifest, files=dict(sorted((earlier.files | new).items())), replacing=unsettled)
        self.write(replace(manifest, replacing=unsettled | replaced))
        for name in sorted(new):
            move(drafts / name, self.path / name)
        if replaced:
            self.write(manifest)
        return manifest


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


def _read(path: Path) -> Manifest | None:
    """A damaged manifest counts as missing, and its files as a user's."""
    try:
        return Manifest.from_json(path.read_text())
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        return None


def _is_free(path: Path) -> bool:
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
