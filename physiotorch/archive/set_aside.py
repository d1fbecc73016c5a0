"""The rule of an output folder: results that differ from a call's own are moved out of its way, and never replaced.

They go to a numbered folder with their receipts and their rows of the common tables, so it is an output folder itself.
"""

import shutil
import sys
from collections.abc import Sequence, Set
from itertools import count
from pathlib import Path

from physiotorch._version import __version__
from physiotorch.archive.common_files import CommonFiles
from physiotorch.archive.origin import Origin
from physiotorch.archive.outputs import FileInTheWay, Outputs, check_inputs, move
from physiotorch.archive.receipts import Receipt, Receipts
from physiotorch.archive.summary import stated_subjects, summary_of, write_tables
from physiotorch.migrations import leftovers_of_record
from physiotorch.records import Found
from physiotorch.results.reading import SET_ASIDE

AS_FOUND = "as-found"  # within a numbered folder: the files that a release before 0.3.0 kept no record of


class SetAside:
    """What one call sets aside. Nothing moves until `carry_out`, so that the call can still be refused."""

    def __init__(self, receipts: Receipts, common: CommonFiles) -> None:
        self._receipts = receipts
        self._job = receipts.job
        self._common = common
        self._differing: list[tuple[Receipt, list[str]]] = []  # each with its files
        self._unrecorded: list[str] = []
        # It gets its number once it is whole. If the call is killed before that, the next one goes on with it.
        self._draft = self._job.out / SET_ASIDE / f"{self._job.command}.partial"

    def make_way(self, found: Found, origin: Origin, receipt: Receipt | None, inputs: Set[Path]) -> Outputs:
        """Note what must move before a record is computed, and return what stays. Raises if a file is in the way."""
        out = self._job.out
        names = self._job.record_files(found.name)
        if receipt is None:
            check_inputs(out, names, inputs)
            had_run = self._job.command in self._common.unrecorded_commands
            leftovers = leftovers_of_record(out, names) if had_run else []
            Outputs(out, {}).check([name for name in names if name not in leftovers])
            self._unrecorded += leftovers
            return Outputs(out, {})
        if receipt.is_of_newer_format:
            raise FileInTheWay(
                f"the results of {found.name} are of release {receipt.release}, whose receipts this release "
                f"({__version__}) cannot read; upgrade physiotorch, or choose another --out"
            )

        check_inputs(out, [*names, *receipt.written], inputs)
        earlier = Outputs(out, receipt.written)
        cut_short = earlier.cut_short()
        unchanged = [*earlier.check([name for name in names if name not in cut_short])]
        if self._receipts.is_own(found, origin, receipt) and not cut_short:
            return earlier
        of_other_format = [name for name in receipt.written if name not in names and earlier.mark_that_fits(name)]
        self._differing.append((receipt, [*unchanged, *cut_short, *of_other_format]))
        return Outputs(out, {})

    def carry_out(self, common_names: Sequence[str]) -> bool:
        """Move what was noted, and tell whether there was anything."""
        out = self._job.out
        kept = self._receipts.within(self._draft)
        for receipt, files in self._differing:
            for name in files:
                move(out / name, self._draft / name)
            move(self._receipts.path(receipt.name), kept.path(receipt.name))
        for name in self._unrecorded:
            move(out / name, self._draft / AS_FOUND / name)
        if tables := self._common.leftovers([*common_names, summary_of(self._job.command)]):
            (self._draft / AS_FOUND).mkdir(parents=True, exist_ok=True)
            for name in tables:
                shutil.copy2(out / name, self._draft / AS_FOUND)
            self._common.adopt(tables)
        if not self._draft.exists():
            return False

        if outcomes := kept.outcomes(kept.read_all().values(), stated_subjects(self._job)):
            write_tables(kept.job, outcomes)
        folder = next(path for number in count(1) if not (path := out / SET_ASIDE / str(number)).exists())
        self._draft.rename(folder)
        what = f"the differing results of {len(outcomes)} records" if outcomes else "files of an earlier release"
        print(f"Set aside {what}: {folder}", file=sys.stderr)
        return True
