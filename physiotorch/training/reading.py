"""Reads the labeled folders that `physiotorch evaluate` is given."""

import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from physiotorch.inputs import read
from physiotorch.records import Found, Record, RecordError, find_records
from physiotorch.records.layout import load_layout
from physiotorch.records.lists.subjects import Subjects
from physiotorch.records.record import view
from physiotorch.records.subjects import require_subjects, subject_of

Labelled = TypeVar("Labelled")


class FolderReader:
    """Reads `folders`, reporting and counting the records that fail. With `in_folds`, all subjects must be known."""

    def __init__(
        self, folders: Sequence[Path], layout: Path | None = None, subjects: str | None = None, in_folds: bool = False
    ) -> None:
        self.folders = folders
        self.failures = 0
        self.knows_subjects = True
        self._layout = load_layout(layout)
        self._in_folds = in_folds
        paths = [found.path for found in find_records(folders)]
        # The records are named by their paths, since two folders may use one name.
        self._subjects = Subjects(subjects, [Found(path, path.with_suffix("").as_posix()) for path in paths])

    def read(self, folders: Sequence[Path], label: Callable[[Found, Record], Labelled]) -> list[Labelled]:
        """What `label` makes of each record in some of the folders. It may refuse a record with a `RecordError`."""
        labelled = []
        for found in find_records(folders):
            try:
                record = view(read(found.path, origin="first_row", layout=self._layout), 0, math.inf)
                labelled.append(label(found, record))
            except RecordError as error:
                print(f"failed: {error}", file=sys.stderr)
                self.failures += 1
        if not labelled:
            raise ValueError(f"no readable record with annotations in {', '.join(map(str, folders))}")
        return labelled

    def subject(self, found: Found, record: Record) -> str:
        """Where it is unknown, folds are refused, and the record's file stands in for other uses."""
        if subject := self._subjects.of(found.path, subject_of(record, "", found.path)):
            return subject
        if self._in_folds:
            require_subjects([found.name])
        self.knows_subjects = False
        return str(found.path)
