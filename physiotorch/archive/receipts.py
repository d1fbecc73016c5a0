"""A receipt for each record: from which files, by which release and with which settings its results were made."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.origin import SIMULATED, Origin
from physiotorch.archive.outputs import Mark, Outputs, Written, drafting, read_marks
from physiotorch.cache import Cache
from physiotorch.files import FOLDER, digest
from physiotorch.migrations import marks_of_version_1
from physiotorch.records import Found

FORMAT_VERSION = 2  # version 1 has no digests, of the record or of its results


class Receipt(NamedTuple):
    name: str
    origin: Origin
    release: str
    format_version: int
    settings: dict[str, Any]
    outcome: Outcome
    written: Written  # release 0.3.0 also kept the files of another table format here

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Receipt":
        release = str(stored["version"])
        version = int(stored["format_version"])
        if version > FORMAT_VERSION:  # of a newer format, only the name and the path can be relied on
            return cls(stored["record"], Origin(stored.get("path", ""), []), release, version, {}, Outcome({}), {})
        inputs = [(name, size, time_ns) for name, size, time_ns in stored["inputs"]]
        origin = Origin(stored["path"], inputs, stored.get("stamp"), stored.get("content"))
        outcome = Outcome(stored["summary"], stored["rows"], list(stored["files"]))
        written = read_marks(marks_of_version_1(stored) if version == 1 else stored["written"])
        return cls(stored["record"], origin, release, version, stored["settings"], outcome, written)

    @property
    def is_of_newer_format(self) -> bool:
        return self.format_version > FORMAT_VERSION

    def stored(self) -> dict[str, Any]:
        made_by = {"format_version": self.format_version, "version": self.release, "settings": self.settings}
        written = dict(sorted(self.written.items()))
        return made_by | {"record": self.name, "written": written} | self.origin._asdict() | self.outcome._asdict()


class Receipts:
    """The receipts of one command in one output folder."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._cache = Cache(job.out / FOLDER / job.command, ".json")
        self._method = job.settings()

    def within(self, folder: Path) -> "Receipts":
        return Receipts(self.job.writing_to(folder))

    def path(self, name: str) -> Path:
        return self._cache.path(_key(name))

    def read_all(self) -> dict[str, Receipt]:
        """By name, in lower case."""
        receipts = filter(None, map(self._read, self._cache.keys()))
        return {receipt.name.casefold(): receipt for receipt in receipts}

    def read(self, name: str) -> Receipt | None:
        return self._read(_key(name))

    def is_own(self, found: Found, origin: Origin, receipt: Receipt) -> bool:
        """Whether this call would only repeat the receipt's results."""
        return (
            receipt.format_version == FORMAT_VERSION
            and receipt.release == __version__
            and receipt.settings == self._settings(found)
            and origin.is_same_record(receipt.origin)
        )

    def is_finished(self, found: Found, origin: Origin, receipt: Receipt) -> bool:
        return (
            self.is_own(found, origin, receipt)
            and all(self._is_whole(name, receipt.written[name]) for name in receipt.outcome.files)
            and not any(row.get("status") == "failed" for row in receipt.outcome.rows)  # the cause may have passed
        )

    def outcomes(self, receipts: Iterable[Receipt], subjects: Mapping[str, str]) -> dict[str, Outcome]:
        """The receipts' outcomes as the common tables list them. A record whose files were all deleted is left out."""
        outcomes = {}
        for receipt in receipts:
            summary, rows, files = receipt.outcome
            if files and not any((self.job.out / name).exists() for name in files):
                continue
            stated = {"subject": subjects[receipt.name]} if receipt.name in subjects else {}
            outcomes[receipt.name] = Outcome(summary | self._made_by(receipt.release, receipt.settings) | stated, rows)
        return outcomes

    def of_others(self, names: Iterable[str]) -> list[Receipt]:
        """Those of the records that earlier calls did, and that the call with these names does not have.

        A file that has moved to another name counts only there, or its patient would count twice.
        """
        receipts = self.read_all()
        of_call = {name.casefold() for name in names}
        present = {receipt.origin.content for receipt in receipts.values() if not receipt.origin.is_gone} - {None}
        files = set()  # before 0.4.0, a file got another name when it was reached from another folder
        others = []
        for name in sorted(receipts, key=lambda name: (name not in of_call, name)):
            receipt = receipts[name]
            origin = receipt.origin
            is_listed = (origin.path, origin.sizes) in files or (origin.content in present and origin.is_gone)
            files.add((origin.path, origin.sizes))
            if not (name in of_call or is_listed or receipt.is_of_newer_format or origin.path == SIMULATED):
                others.append(receipt)
        return others

    def checkpoint(self, found: Found, origin: Origin) -> Checkpoint:
        made_from = digest(__version__, self._settings(found), origin.inputs, origin.stamp)
        return Checkpoint(self.path(found.name).with_suffix(".parts"), made_from, self.job.result_types)

    def publish(self, found: Found, origin: Origin, outputs: Outputs, finish: Callable[[Job], Outcome]) -> Outcome:
        """Let `finish` write a record's files through the job that it is given, and put them in place with a receipt.

        If it raises, the earlier results and their receipt stay as they were.
        """

        settings = self._settings(found)

        def note(written: Written) -> None:
            self.write(Receipt(found.name, origin, __version__, FORMAT_VERSION, settings, outcome, written))

        with drafting(self.job.out, self.job.command) as drafts:
            outcome = finish(self.job.writing_to(drafts))
            outputs.publish(drafts, outcome.files, note)
        return outcome._replace(summary=outcome.summary | self._made_by(__version__, settings))

    def write(self, receipt: Receipt) -> None:
        self._cache.write(_key(receipt.name), receipt.stored())

    def _made_by(self, release: str, settings: Mapping[str, Any]) -> dict[str, str]:
        """The summary's cells that tell apart the records of calls with other releases, methods or models."""
        return {"version": release, "settings": digest({name: settings.get(name) for name in self._method})}

    def _is_whole(self, name: str, marks: list[Mark]) -> bool:
        """Judged by size alone, so that resuming need not read every result. Nothing is replaced on this evidence."""
        path = self.job.out / name
        was_being_replaced = len(marks) > 1
        return not was_being_replaced and path.is_file() and path.stat().st_size == marks[0].size

    def _settings(self, found: Found) -> dict[str, Any]:
        """The settings after a round trip through JSON, so that they compare equal to stored ones."""
        of_files = {"format": self.job.table_format, **self.job.reading}
        return json.loads(json.dumps(self._method | of_files | self.job.own_settings(found.path)))

    def _read(self, key: str) -> Receipt | None:
        """A damaged receipt counts as missing."""
        try:
            return Receipt.from_stored(self._cache.get(key))
        except (AttributeError, KeyError, TypeError, ValueError):
            return None


def _key(name: str) -> str:
    return digest(name.casefold())
