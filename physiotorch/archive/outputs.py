"""Puts results into the output folder, and replaces only files that physiotorch wrote.

Files are written to a drafts folder, recorded with their digests, and only then moved into place. So whenever a run is
killed, every file that it has put into the output folder is on record.
"""

import errno
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from physiotorch._version import __version__
from physiotorch.files import FOLDER, atomically, content_digest, real_path
from physiotorch.records import RecordError


class Mark(NamedTuple):
    """What a file held when it was written."""

    size: int
    digest: str | None  # releases before 0.3.0 noted only the size
    release: str

    @classmethod
    def of(cls, path: Path) -> "Mark":
        return cls(path.stat().st_size, content_digest([path]), __version__)

    def fits(self, path: Path) -> bool:
        if not path.is_file() or path.stat().st_size != self.size:
            return False
        return self.digest is None or self.digest == content_digest([path])


# Keyed by a file's name in the output folder. While a file is being replaced it has two marks: the old and the new.
Written = dict[str, list[Mark]]


def read_marks(stored: Mapping[str, Any]) -> Written:
    return {name: [Mark(*mark) for mark in marks] for name, marks in stored.items()}


class FileInTheWay(RecordError):
    """A result would replace a file that is not physiotorch's to replace."""

    @classmethod
    def of_user(cls, path: Path, *, was_ours: bool) -> "FileInTheWay":
        cause = "has changed since physiotorch wrote it" if was_ours else "is not of physiotorch"
        return cls(f"{path} {cause}, and the results would replace it; move or delete it, or choose another --out")


def check_inputs(out: Path, names: Sequence[str], inputs: Set[Path]) -> None:
    for path in (out / name for name in names):
        if path.exists() and real_path(path) in inputs:
            raise FileInTheWay(f"{path} is an input, and the results would replace it; choose another --out")


class Outputs(NamedTuple):
    """Some files of an output folder: those of one record, or those that cover all records."""

    out: Path
    written: Written

    def check(self, names: Sequence[str]) -> Written:
        """Raise if a file is in the way of these names. Returns the marks of those that are there."""
        present: Written = {}
        for name in names:
            path = self.out / name
            if _is_vacant(path):
                continue
            mark = self.mark_that_fits(name)
            if mark is None:
                raise FileInTheWay.of_user(path, was_ours=name in self.written)
            present[name] = [mark]
        return present

    def mark_that_fits(self, name: str) -> Mark | None:
        newest_first = reversed(self.written.get(name, []))
        return next((mark for mark in newest_first if mark.fits(self.out / name)), None)

    def cut_short(self) -> list[str]:
        """The tables that end in the middle of a row, as after an interrupted copy. That is damage, not an edit."""
        return [name for name, marks in self.written.items() if _ends_within_a_row(self.out / name, marks[0].size)]

    def publish(self, drafts: Path, names: Sequence[str], note: Callable[[Written], None]) -> None:
        """Move files from `drafts` into the output folder. `note` must store the marks that it is given."""
        replaced = self.check(names)
        others = {name: marks for name, marks in self.written.items() if (self.out / name).exists()}
        new = {name: Mark.of(drafts / name) for name in names}
        after = others | {name: [mark] for name, mark in new.items()}
        during = after | {name: [*marks, new[name]] for name, marks in replaced.items()}
        note(during)
        for name in names:
            move(drafts / name, self.out / name)
        if replaced:
            note(after)


@contextmanager
def drafting(out: Path, command: str) -> Iterator[Path]:
    """An empty folder in which to write files before they are published. Each process has its own."""
    drafts = _drafts_of(out, command) / f"{os.environ.get('RANK', 0)}-{os.getpid()}"
    shutil.rmtree(drafts, ignore_errors=True)
    drafts.mkdir(parents=True)
    try:
        yield drafts
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def remove_drafts(out: Path, command: str) -> None:
    """Clear away what a killed run was writing."""
    shutil.rmtree(_drafts_of(out, command), ignore_errors=True)


def _drafts_of(out: Path, command: str) -> Path:
    return out / FOLDER / "drafts" / command


def _is_vacant(path: Path) -> bool:
    """An empty file counts as vacant: it holds no data, and a power cut can leave one in place of a new file."""
    if path.is_symlink():
        return False
    return not path.exists() or (path.is_file() and path.stat().st_size == 0)


def _ends_within_a_row(path: Path, written_size: int) -> bool:
    if path.suffix != ".csv" or not path.is_file() or not 0 < path.stat().st_size < written_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"


def move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:  # a subfolder may lie on another disk
            raise
        with atomically(target) as partial:
            shutil.copyfile(source, partial)
        source.unlink()
