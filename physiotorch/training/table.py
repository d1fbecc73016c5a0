"""The rows of many records, joined into a file for each column. The files are mapped, and need not fit in memory."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from physiotorch.batching import Table
from physiotorch.files import atomically
from physiotorch.records.subjects import one_spelling

Layout = dict[str, tuple[str, tuple[int, ...]]]  # for each column, its dtype and the shape of a row


class MappedTable:
    """The rows of each record in turn: `counts[i]` rows of the record `names[i]`, whose subject is `subjects[i]`."""

    def __init__(self, folder: Path, layout: Layout, names: list[str], subjects: list[str], counts: list[int]) -> None:
        self.names = names
        self.subjects = one_spelling(subjects)
        self.counts = np.array(counts)
        self._ends = self.counts.cumsum()
        self._columns = {
            name: np.memmap(folder / f"{name}.bin", dtype, "r", shape=(sum(counts), *shape))
            for name, (dtype, shape) in layout.items()
        }

    def column(self, name: str) -> torch.Tensor:
        return torch.from_numpy(np.array(self._columns[name]))

    def records_of(self, rows: np.ndarray) -> np.ndarray:
        """The index in `names` of each row's record."""
        return self._ends.searchsorted(rows, "right")

    def __getitem__(self, rows: np.ndarray) -> Table:
        columns = {name: np.array(column[rows]) for name, column in self._columns.items()}
        columns["record"] = self.records_of(rows)
        return {name: torch.from_numpy(column) for name, column in columns.items()}


def count_rows(table: Table) -> int:
    return len(next(iter(table.values())))


def write_columns(folder: Path, tables: Iterable[Table]) -> Layout:
    """Append the tables, one in memory at a time."""
    layout: Layout = {}
    files = {}
    with ExitStack() as stack:
        for table in tables:
            for name, column in table.items():
                if name not in files:
                    partial = stack.enter_context(atomically(folder / f"{name}.bin"))
                    files[name] = stack.enter_context(partial.open("wb"))
                    layout[name] = column.numpy().dtype.str, tuple(column.shape[1:])
                files[name].write(column.numpy().tobytes())
    return layout
