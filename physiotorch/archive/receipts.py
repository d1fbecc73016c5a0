"""A receipt for each finished record: from which files, by which release and with which settings it was made."""

import json
import re
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from physiotorch._version import __version__
from physiotorch.archive.checkpoint import Checkpoint
from physiotorch.archive.job import Job, Outcome
from physiotorch.files import atomically, digest, real_path
from physiotorch.records import Found
from physiotorch.records.finding import Fingerprint, fingerprint
from physiotorch.records.reading import record_name

FORMAT_VERSION = 1
FOLDER = ".physiotorch"


class Receipts:
    def __init__(self, job: Job) -> None:
        self.out, self.folder = job.out, job.out / FOLDER / job.command
        settings = job.settings() | {"format": job.table_format, **job.reading}
        self.job, self.settings = job, settings

    def claim_names(self, found: Sequence[Found]) -> list[Found]:
        """Rename the records whose name an earlier call gave to another record."""
        taken: set[str] = set()

        def claim(item: Found) -> Found:
            stem = (
                re.sub(r"_\d+$", "", item.name) if item.name.rpartition("/")[2] != record_name(item.path) else item.name
            )
            for copy in count(1):
                name = stem if copy == 1 else f"{stem}_{copy}"
                receipt = self._read(name)
                mine = receipt.get("path") == str(real_path(item.path))
                unclaimed = "path" not in receipt or _has_moved(receipt, item.path)
                free = unclaimed and (name == item.name or name.casefold() not in wanted)
                if (mine or free) and name.casefold() not in taken:
                    taken.add(name.casefold())
                    return Found(item.path, name)
            raise AssertionError

        wanted = {item.name.casefold() for item in found}
        return [claim(item) for item in found]

    def finished(self, item: Found, inputs: Fingerprint) -> Outcome | None:
        """The stored outcome, if nothing has changed since, and its files are still whole."""
        receipt = self._read(item.name)
        expected = self._made_by(item) | {"inputs": _plain(inputs)}
        if any(receipt.get(key) != value for key, value in expected.items()):
            return None
        if receipt["files"] != self._sizes(list(receipt["files"])):
            return None
        if any(row.get("status") == "failed" for row in receipt["rows"]):  # the cause may have passed
            return None
        if receipt["path"] != (path := str(real_path(item.path))):  # it has moved, and must keep its claim to the name
            self._write(item.name, receipt | {"path": path})
        return Outcome(receipt["summary"], receipt["rows"], list(receipt["files"]))

    def checkpoint(self, item: Found, inputs: Fingerprint) -> Checkpoint:
        return Checkpoint(
            self._path(item.name).with_suffix(".parts"), digest(self._made_by(item), inputs), self.job.result_types
        )

    def withdraw(self, item: Found) -> None:
        """Mark a record as unfinished before its files are replaced one by one."""
        self._path(item.name).unlink(missing_ok=True)

    def record(self, item: Found, inputs: Fingerprint, outcome: Outcome) -> None:
        source = {"record": item.name, "path": str(real_path(item.path)), "inputs": inputs}
        self._write(item.name, self._made_by(item) | source | outcome._asdict() | {"files": self._sizes(outcome.files)})

    def _made_by(self, item: Found) -> dict[str, Any]:
        settings = self.settings | self.job.own_settings(item.path)
        return _plain({"format_version": FORMAT_VERSION, "version": __version__, "settings": settings})

    def _sizes(self, files: Sequence[str]) -> dict[str, int]:
        return {name: (self.out / name).stat().st_size for name in files if (self.out / name).is_file()}

    def _path(self, name: str) -> Path:
        return self.folder / f"{digest(name.casefold())}.json"

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._path(name).read_text()))
        except (OSError, TypeError, ValueError):
            return {}

    def _write(self, name: str, receipt: dict[str, Any]) -> None:
        with atomically(self._path(name)) as partial:
            partial.write_text(json.dumps(receipt))


def _has_moved(receipt: dict[str, Any], path: Path) -> bool:
    """Whether the receipt's record is gone, and `path` has its files. A copy need not have kept their times."""
    if Path(receipt["path"]).exists():
        return False
    return [tuple(file[:2]) for file in receipt.get("inputs", [])] == [file[:2] for file in fingerprint(path)]


def _plain(value: Any) -> Any:
    """As it comes back from a file."""
    return json.loads(json.dumps(value))
