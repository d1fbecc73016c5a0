"""Tables as CSV or Parquet files. In CSV no text can be taken for a formula by a spreadsheet."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from physiotorch.files import atomically
from physiotorch.records.clock import iso_times

# At a cell's start, or at what is one to a spreadsheet that splits at another separator.
FORMULA = re.compile(r"^(?=[-=+@\t\r])|(?<=[;\t\r\n|])(?=[ \"]*[-=+@])")
NEEDS_QUOTES = re.compile(r'[,"\r\n]')
ROWS_AT_ONCE = 20_000


def write_table(table: pd.DataFrame, path: Path) -> None:
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that appends rows. The suffix chooses the format, and the file appears whole or not at all."""
    with atomically(path) as partial, (_parquet if path.suffix == ".parquet" else _csv)(partial) as write:
        yield write


def begins_with(names: Sequence[str], path: Path) -> bool:
    """Whether a file is a table whose first columns have these names."""
    try:
        table = (
            pd.read_parquet(path)
            if path.suffix == ".parquet"
            else pd.read_csv(path, nrows=0, encoding_errors="replace")
        )
    except (OSError, ValueError):
        return False
    return list(table)[: len(names)] == list(names)


@contextmanager
def _parquet(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def write(table: pd.DataFrame) -> None:
        texts = table.select_dtypes(include=["object", "string"]) if table.empty else ()  # they would have no type
        rows = pa.Table.from_pandas(table.astype(dict.fromkeys(texts, str)), preserve_index=False)
        if not writers:
            writers.append(stack.enter_context(pq.ParquetWriter(path, rows.schema)))
        writers[0].write_table(rows.cast(writers[0].schema))

    writers: list[Any] = []
    with ExitStack() as stack:
        yield write


@contextmanager
def _csv(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    def write(table: pd.DataFrame) -> None:
        if not file.tell():
            file.write(",".join(map(_escaped, table.columns)) + "\n")
        for first in range(0, len(table), ROWS_AT_ONCE):
            file.write(_lines(table if len(table) <= ROWS_AT_ONCE else table[first : first + ROWS_AT_ONCE]))

    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        yield write


def _lines(table: pd.DataFrame) -> str:
    """One format call for all numbers, and one for all texts, is many times as fast as one for each cell."""
    fields, numbers, texts = [], [], []
    for _, column in table.items():
        if column.dtype.kind == "f":
            fields.append("%.4f")
            numbers.append(column.to_numpy(float, na_value=math.nan))
        else:
            fields.append("%%s")
            texts.append(_texts(column))
    with_numbers = (",".join(fields) + "\n") * len(table) % tuple(np.transpose(numbers).ravel().tolist())
    return with_numbers.replace("nan", "") % tuple(chain.from_iterable(zip(*texts, strict=True)))


def _texts(column: pd.Series) -> list[str]:
    if column.dtype.kind == "M":
        return iso_times(pd.DatetimeIndex(column))
    cells = column.to_numpy(object, na_value="").tolist()
    escaped = {cell: _escaped(cell) for cell in set(cells)}
    return list(map(escaped.__getitem__, cells))


def _escaped(cell: object) -> str:
    text = FORMULA.sub("'", cell) if isinstance(cell, str) else str(cell)
    return '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
