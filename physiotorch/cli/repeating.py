"""A call that has finished before, and since which no file has changed, ends without importing torch.

Only the runner decides what is done. When it has found all done, the state of every file that it may have looked at is
noted. The same call on the same state would give the same answer. After any difference the runner decides again.
"""

import argparse
import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from physiotorch._version import __version__
from physiotorch.cli.arguments import split_overrides
from physiotorch.files import FOLDER, atomically, conf_folder, digest, holding, real_path

MOST_FILES = 20_000  # a larger call gains little from a quick start, and would pay for listing its files once more
SUFFIX = ".finished"
PLAIN_SETTING = re.compile(r"[\w.]+=[\w./~-]*")  # Hydra's quotes, groups and interpolations could hide a file
WEIGHTS = Path(__file__).parents[1] / "weights"


class Call(NamedTuple):
    command: str
    out: Path
    given: str  # a digest of the release, the arguments and the files that are read, from before any was read

    @classmethod
    def of(cls, args: argparse.Namespace) -> "Call | None":
        """None where nothing would be gained, or where the files cannot all be known."""
        options = {name: value for name, value in vars(args).items() if name not in ("run", "inputs", "out")}
        inputs, overrides = split_overrides(args.inputs)
        values = [*map(str, options.values()), *(word.partition("=")[2] for word in overrides)]
        is_one_of_ranks = int(os.environ.get("WORLD_SIZE", 1)) > 1  # they must all take the same way
        is_plain = all(map(PLAIN_SETTING.fullmatch, overrides)) and "::" not in (args.model or "")  # FILE::Class
        if "torch" in sys.modules or is_one_of_ranks or not is_plain:
            return None
        try:
            named = filter(Path.is_file, (Path(value).expanduser() for value in values))
            read = _stats(named), _stats(_around(inputs, args.out)), _stats(_within(WEIGHTS, conf_folder()))
        except (OSError, RuntimeError):  # the second is from `expanduser`
            return None
        return cls(args.command, args.out, digest(__version__, Path.cwd(), args.inputs, options, read))

    def finished_records(self) -> int:
        """The number of its records if it would find them all done, or else 0."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            note = json.loads(self._note.read_text())
            return int(note["records"]) if note["state"] == self._state() else 0
        return 0

    def note_if_finished(self, count_finished: Callable[[], tuple[int, int]]) -> None:
        """The runner is asked once more, since a result may have been deleted while it worked on others."""
        with suppress(OSError), holding(self.out):
            state = self._state()
            finished, records = count_finished()
            if finished == records:
                with atomically(self._note) as partial:
                    partial.write_text(json.dumps({"state": state, "records": records}))

    def _state(self) -> str:
        """What was given, and the results as they are now."""
        results = (path for path in _within(self.out) if path.suffix != SUFFIX and path != self._note.with_name("lock"))
        return digest(self.given, _stats(results))

    @property
    def _note(self) -> Path:
        return self.out / FOLDER / f"{self.command}{SUFFIX}"


def _around(inputs: Iterable[Path], out: Path) -> Iterator[Path]:
    """All that lies in the folders, and beside the files, since a record's other files are its neighbors."""
    paths = [path.expanduser() for path in inputs]
    yield from _within(*filter(Path.is_dir, paths), without=real_path(out))
    for folder in {path.parent for path in paths if not path.is_dir()}:
        yield from filter(Path.is_file, folder.iterdir())


def _within(*folders: Path, without: Path | None = None) -> Iterator[Path]:
    for folder in folders:
        for path in folder.iterdir():
            if not path.is_dir():
                yield path
            elif real_path(path) != without:
                yield from _within(path, without=without)


def _stats(files: Iterable[Path]) -> list[tuple[str, int, int, int, int]]:
    """As in a manifest: a copy may keep a file's time of modification, but no tool keeps `st_ctime`."""
    stats = [(str(file), file.stat()) for file in islice(files, MOST_FILES)]
    if len(stats) == MOST_FILES:
        raise OSError("too many files")
    return sorted((name, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats)
