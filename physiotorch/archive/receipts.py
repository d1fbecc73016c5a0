"""A receipt for each record: from which files, by which release and with which settings its results were made."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import FOLDER, Mark, Outputs, Written, drafting, read_marks
from physiotorch.cache import Cache
from physiotorch.files import digest
from physiotorch.records import Found

FORMAT_VERSION = 2  # version 1 has no digests, of the record or of its results


class Receipt(NamedTuple):
    name: str
    origin: Origin
    release: str
    format_version: int
    settings: dict[str, Any]
    outcome: Outcome
    written: Written  # also the files of earlier calls that are still there, such as those of another table format

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Receipt":
        release = str(stored["version"])
        version = int(stored["format_version"])
        if version > FORMAT_VERSION:  # of a newer format, only the name and the path can be relied on
            return cls(stored["record"], Origin(stored.get("path", ""), []), release, version, {}, Outcome({}), {})
        inputs = [(name, size, time_ns) for name, size, time_ns in stored["inputs"]]
        origin = Origin(stored["path"], inputs, stored.get("stamp"), stored.get("content"))
        outcome = Outcome(stored["summary"], stored["rows"], list(stored["files"]))
        if version == 1:
            written = {name: [Mark(size, None, release)] for name, size in stored["files"].items()}
        else:
            written = read_marks(stored["written"])
        return cls(stored["record"], origin, release, version, stored["settings"], outcome, written)

    @property
    def is_of_newer_format(self) -> bool:
        return self.format_version > FORMAT_VERSION

    def stored(self) -> dict[str, Any]:
        """The keys of version 1 keep their meaning, so that an earlier release still knows whose name this is."""
        made_by = {"format_version": self.format_version, "version": self.release, "settings": self.settings}
        sizes = {name: self.written[name][-1].size for name in self.outcome.files}
        files = {"files": sizes, "written": dict(sorted(self.written.items()))}
        return made_by | {"record": self.name} | self.origin._asdict() | self.outcome._asdict() | files


class Receipts:
    """The receipts of one command in one output folder."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._cache = Cache(job.out / FOLDER / job.command, ".json")
        self._common_settings = job.settings() | {"format": job.table_format, **job.reading}

    def read_all(self) -> dict[str, Receipt]:
        """By name, in lower case."""
        receipts = filter(None, map(self._read, self._cache.keys()))
        return {receipt.name.casefold(): receipt for receipt in receipts}

    def read(self, name: str) -> Receipt | None:
        return self._read(_key(name))

    def is_finished(self, found: Found, origin: Origin, receipt: Receipt) -> bool:
        """Whether this call would only repeat the receipt's results, and their files are still whole."""
        return (
            receipt.format_version == FORMAT_VERSION
            and receipt.release == __version__
            and receipt.settings == self._settings(found)
            and origin.is_same_record(receipt.origin)
            and all(self._is_whole(name, receipt.written[name]) for name in receipt.outcome.files)
            and not any(row.get("status") == "failed" for row in receipt.outcome.rows)  # the cause may have passed
        )

    def checkpoint(self, found: Found, origin: Origin) -> Checkpoint:
        made_from = digest(__version__, self._settings(found), origin.inputs, origin.stamp)
        return Checkpoint(self._cache.path(_key(found.name)).with_suffix(".parts"), made_from, self.job.result_types)

    def publish(self, found: Found, origin: Origin, outputs: Outputs, finish: Callable[[Job], Outcome]) -> Outcome:
        """Let `finish` write a record's files through the job that it is given, and put them in place with a receipt.

        If it raises, the earlier results and their receipt stay as they were.
        """

        def note(written: Written) -> None:
            settings = self._settings(found)
            self.write(Receipt(found.name, origin, __version__, FORMAT_VERSION, settings, outcome, written))

        with drafting(self.job.out, self.job.command) as drafts:
            outcome = finish(self.job.writing_to(drafts))
            outputs.publish(drafts, outcome.files, note)
        return outcome

    def touched_since(self, receipt: Receipt) -> list[str]:
        """The files modified after a receipt that has no digests. An edit may have kept their size."""
        if receipt.format_version > 1:
            return []
        noted_ns = self._cache.path(_key(receipt.name)).stat().st_mtime_ns
        paths = {name: self.job.out / name for name in receipt.written}
        return [name for name, path in paths.items() if path.is_file() and path.stat().st_mtime_ns > noted_ns]

    def write(self, receipt: Receipt) -> None:
        self._cache.write(_key(receipt.name), receipt.stored())

    def _is_whole(self, name: str, marks: list[Mark]) -> bool:
        """Judged by size alone, so that resuming need not read every result. Nothing is replaced on this evidence."""
        path = self.job.out / name
        was_being_replaced = len(marks) > 1
        return not was_being_replaced and path.is_file() and path.stat().st_size == marks[0].size

    def _settings(self, found: Found) -> dict[str, Any]:
        """The settings after a round trip through JSON, so that they compare equal to stored ones."""
        return json.loads(json.dumps(self._common_settings | self.job.own_settings(found.path)))

    def _read(self, key: str) -> Receipt | None:
        """A damaged receipt counts as missing."""
        try:
            return Receipt.from_stored(self._cache.get(key))
        except (AttributeError, KeyError, TypeError, ValueError):
            return None


def _key(name: str) -> str:
    return digest(name.casefold())
