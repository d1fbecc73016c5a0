"""The rows of many records, joined into a file for each column. The files are mapped, and need not fit in memory."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from physiotorch.batching import Table
from physiotorch.files import atomically

Layout = dict[str, tuple[str, tuple[int, ...]]]  # for each column, its dtype and the shape of a row


class MappedTable:
    """The rows are `counts[i]` of the record `names[i]`, which is of `subjects[i]`, for each record in turn."""

    def __init__(self, folder: Path, layout: Layout, names: list[str], subjects: list[str], counts: list[int]) -> None:
        self.names, self.subjects, self.counts = names, subjects, np.array(counts)
        self._ends = self.counts.cumsum()
        self._columns = {
            name: np.memmap(folder / f"{name}.bin", dtype, "r", shape=(sum(counts), *shape))
            for name, (dtype, shape) in layout.items()
        }

    def column(self, name: str) -> torch.Tensor:
        return torch.from_numpy(np.array(self._columns[name]))

    def records_of(self, rows: np.ndarray) -> np.ndarray:
        """Each row's place in `names`."""
        return self._ends.searchsorted(rows, "right")

    def __getitem__(self, rows: np.ndarray) -> Table:
        columns = {name: np.array(column[rows]) for name, column in self._columns.items()}
        return {name: torch.from_numpy(own) for name, own in (columns | {"record": self.records_of(rows)}).items()}


def require_features(values: torch.Tensor, columns: Sequence[int]) -> None:
    """Refuse cached rows (..., feature) that lack one of these features."""
    if max(columns) >= values.shape[-1] or (values[..., max(columns)].isnan() & values[..., 0].isfinite()).any():
        raise ValueError("the feature cache is older than some of the model's features; give another data.cache")


def count_rows(table: Table) -> int:
    return len(next(iter(table.values())))


def write_columns(folder: Path, tables: Callable[[], Iterable[Table]]) -> Layout:
    """Append the tables, one in memory at a time. A column or feature is NaN in those that are older than it."""
    layout: Layout = {}
    for name, rows in (pair for table in tables() for pair in table.items()):
        layout[name] = max(layout.get(name, ("", ())), (rows.numpy().dtype.str, tuple(rows.shape[1:])))
    with ExitStack() as stack:
        partials = {name: stack.enter_context(atomically(folder / f"{name}.bin")) for name in layout}
        files = {name: stack.enter_context(partial.open("wb")) for name, partial in partials.items()}
        for table in tables():
            for name, (dtype, shape) in layout.items():
                column = table[name].numpy() if name in table else np.full((count_rows(table), *shape), np.nan, dtype)
                if column.shape[1:] != shape:
                    absent = np.full((*column.shape[:-1], shape[-1] - column.shape[-1]), np.nan, dtype)
                    column = np.concatenate([column, absent], -1)
                files[name].write(column.tobytes())
    return layout
