"""The files of an output folder that cover all records, and the ledger of what was written to them."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from physiotorch.archive.outputs import FileInTheWay, Mark, Outputs, Written, drafting, read_marks
from physiotorch.files import FOLDER, atomically
from physiotorch.migrations import commands_with_traces, looks_like_ours

FORMAT_VERSION = 1  # of the ledger; a folder with a newer one is refused


class CommonFiles:
    """All commands share the ledger, as they share `summary.csv`. Only rank 0 uses it."""

    def __init__(self, out: Path, command: str) -> None:
        self.out = out
        self.command = command
        self._ledger = out / FOLDER / "ledger"
        self._written: Written = {}
        self.unrecorded_commands: list[str] = []  # those that ran here before there was a ledger
        try:
            stored = json.loads(self._ledger.read_text())
            is_newer = stored["format_version"] > FORMAT_VERSION
            if not is_newer:
                self._written = read_marks(stored["written"])
                self.unrecorded_commands = stored["unrecorded_commands"]
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            is_newer = False
            self.unrecorded_commands = commands_with_traces(out)
        if is_newer:
            raise FileInTheWay(f"a newer release of physiotorch wrote to {out}; upgrade, or choose another --out")

    def check(self, names: Sequence[str]) -> None:
        self._outputs.check([name for name in names if not self._is_leftover(name)])

    def begin(self) -> None:
        """Start the ledger before writing anything else, or this run's files would look like an old release's."""
        if not self._ledger.exists():
            self._note(self._written)

    def is_ours(self, name: str) -> bool:
        return self._outputs.mark_that_fits(name) is not None

    def leftovers(self, names: Sequence[str]) -> list[str]:
        """The files that seem to be of a release without a ledger. Nothing tells whether they were edited."""
        return list(filter(self._is_leftover, names))

    def adopt(self, names: Sequence[str]) -> None:
        """Enter leftovers in the ledger, once copies of them are kept."""
        self._note(self._written | {name: [Mark.of(self.out / name)] for name in names})

    @contextmanager
    def writing(self, names: Sequence[str]) -> Iterator[Path]:
        """Yield a folder in which to write these files, and then put them in place."""
        with drafting(self.out, self.command) as drafts:
            yield drafts
            self._outputs.publish(drafts, names, self._note)

    @property
    def _outputs(self) -> Outputs:
        return Outputs(self.out, self._written)

    def _is_leftover(self, name: str) -> bool:
        if name in self._written:
            return False
        is_shared = name.startswith("summary.")
        had_run = bool(self.unrecorded_commands) if is_shared else self.command in self.unrecorded_commands
        return had_run and looks_like_ours(self.out / name)

    def _note(self, written: Written) -> None:
        stored = {"format_version": FORMAT_VERSION, "unrecorded_commands": self.unrecorded_commands, "written": written}
        with atomically(self._ledger) as partial:
            partial.write_text(json.dumps(stored, sort_keys=True))
        self._written = written
