"""Tables as CSV or Parquet files. In CSV, any text that a spreadsheet could take for a formula is escaped."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from physiotorch.files import atomically
from physiotorch.records.clock import Columns, iso_times

# Where a formula could start: at the start of a cell, or after a separator that a spreadsheet might split on.
FORMULA = re.compile(r"^(?=[-=+@\t\r])|(?<=[;\t\r\n|])(?=[ \"]*[-=+@])")
ESCAPE = re.compile(r"^'(?=[-=+@\t\r])|(?<=[;\t\r\n|])'(?=[ \"]*[-=+@])")  # the apostrophe that is inserted there
NEEDS_QUOTES = re.compile(r'[,"\r\n]')
DECIMALS = 4  # for times, 0.1 ms
DIGITS = 38  # the most that Arrow's decimals have

Writer = Callable[[pd.DataFrame | Columns], None]


def write_table(table: pd.DataFrame | Columns, path: Path) -> None:
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Writer]:
    """Yield a function that appends rows. The suffix chooses the format, and the file appears whole or not at all."""
    open_writer = _parquet if path.suffix == ".parquet" else _csv
    with atomically(path) as partial, open_writer(partial) as write:
        yield write


def unescaped(text: str) -> str:
    """A CSV cell as it was before it was made safe for spreadsheets."""
    return ESCAPE.sub("", text)


@contextmanager
def _parquet(path: Path) -> Iterator[Writer]:
    def write(columns: pd.DataFrame | Columns) -> None:
        table = pd.DataFrame(columns)
        texts = table.select_dtypes(include=["object", "string"]) if table.empty else ()  # they would have no type
        rows = pa.Table.from_pandas(table.astype(dict.fromkeys(texts, str)), preserve_index=False)
        if not writers:
            writers.append(stack.enter_context(pq.ParquetWriter(path, rows.schema)))
        writers[0].write_table(rows.cast(writers[0].schema))

    writers: list[pq.ParquetWriter] = []
    with ExitStack() as stack:
        yield write


@contextmanager
def _csv(path: Path) -> Iterator[Writer]:
    """Arrow formats and joins the cells.

    `pyarrow.csv` quotes either every text or none. It also writes 24.0 as 24, which is read back as an integer, and
    casting each column to decimals for it would add about 6 ms to a record of five minutes.
    """

    def write(table: pd.DataFrame | Columns) -> None:
        if not file.tell():
            file.write(",".join(map(_escaped, table)) + "\n")
        columns = [column for _, column in table.items()]
        if len(columns[0]):
            numbers = _number_cells([column for column in columns if column.dtype.kind == "f"])
            cells = [next(numbers) if column.dtype.kind == "f" else _text_cells(column) for column in columns]
            lines = pc.binary_join_element_wise(*cells, pa.scalar(",", pa.string()), null_handling="replace")
            file.write("\n".join(lines.to_pylist()) + "\n")

    with path.open("w", encoding="utf-8", newline="") as file:
        yield write


def _number_cells(columns: Sequence[Any]) -> Iterator[pa.StringArray]:
    """The cells of each column, empty for NaN. All columns are cast at once, since each call of Arrow has its cost."""
    values = np.concatenate([np.asarray(column, float) for column in columns])
    if (abs(values) >= 10.0 ** (DIGITS - DECIMALS)).any():  # such as infinity
        cells = pa.array(["" if math.isnan(value) else f"{value:z.{DECIMALS}f}" for value in values])
    else:
        cells = pa.array(values, from_pandas=True).cast(pa.decimal128(DIGITS, DECIMALS)).cast(pa.string())
    length = len(columns[0])
    for first in range(0, len(values), length):
        yield cells.slice(first, length)


def _text_cells(column: Any) -> pa.StringArray:
    """The cells of a column of times, text, integers or booleans. A missing value gives an empty one."""
    if column.dtype.kind == "M":
        return pa.array(iso_times(pd.DatetimeIndex(column)), pa.string())
    values = column.tolist()
    cells = {value: "" if pd.isna(value) else _escaped(value) for value in set(values)}
    return pa.array([cells[value] for value in values], pa.string())


def _escaped(cell: object) -> str:
    text = FORMULA.sub("'", cell) if isinstance(cell, str) else str(cell)
    quoted = '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
    return quoted.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode
