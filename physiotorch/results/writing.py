"""Tables as CSV or Parquet files. In CSV, any text that a spreadsheet could take for a formula is escaped."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from physiotorch.files import atomically
from physiotorch.records.clock import Columns, iso_times

# Where a formula could start: at the start of a cell, or after a separator that a spreadsheet might split on.
FORMULA = re.compile(r"^(?=[-=+@\t\r])|(?<=[;\t\r\n|])(?=[ \"]*[-=+@])")
ESCAPE = re.compile(r"^'(?=[-=+@\t\r])|(?<=[;\t\r\n|])'(?=[ \"]*[-=+@])")  # the apostrophe that is inserted there
NEEDS_QUOTES = re.compile(r'[,"\r\n]')
DECIMALS = 4  # for times, 0.1 ms
UNIT = 10**DECIMALS
LARGEST = 999 * UNIT  # the digits of smaller numbers are looked up; as a time, it is 115 days
FILLER = b"\xff"  # pads the cells of a column to one width, and is then deleted. No UTF-8 text holds it
ROWS_AT_ONCE = 4096  # so that one long cell does not pad a whole table

Writer = Callable[[pd.DataFrame | Columns], None]


def write_table(table: pd.DataFrame | Columns, path: Path) -> None:
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Writer]:
    """Yield a function that appends rows. The suffix chooses the format, and the file appears whole or not at all."""
    with atomically(path) as partial, draft_writer(partial, path.suffix) as write:
        yield write


def draft_writer(path: Path, suffix: str | None = None) -> AbstractContextManager[Writer]:
    """`table_writer` for a file that is moved into place later, and so can be written where it is."""
    return _parquet(path) if (suffix or path.suffix) == ".parquet" else _csv(path)


def valid_text(text: str) -> str:
    """A file's name need not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()


def unescaped(text: str) -> str:
    """A CSV cell as it was before it was made safe for spreadsheets."""
    return ESCAPE.sub("", text)


@contextmanager
def _parquet(path: Path) -> Iterator[Writer]:
    def write(columns: pd.DataFrame | Columns) -> None:
        table = pd.DataFrame(columns)
        texts = table.select_dtypes(include=["object", "string"]) if table.empty else ()  # they would have no type
        labels = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
        rows = pa.Table.from_pandas(table.astype(dict.fromkeys([*texts, *labels], str)), preserve_index=False)
        if not writers:
            writers.append(stack.enter_context(pq.ParquetWriter(path, rows.schema)))
        writers[0].write_table(rows.cast(writers[0].schema))

    writers: list[pq.ParquetWriter] = []
    with ExitStack() as stack:
        yield write


@contextmanager
def _csv(path: Path) -> Iterator[Writer]:
    """Each column becomes a matrix of bytes, with a row for each cell and its comma.

    `pyarrow.csv` quotes either every text or none. It also writes 24.0 as 24, which is read back as an integer, and
    casting each column to decimals for it would add about 6 ms to a record of five minutes.
    """

    def write(table: pd.DataFrame | Columns) -> None:
        if not file.tell():
            file.write(_header(tuple(table)))
        columns = [column.array if isinstance(column, pd.Series) else column for _, column in table.items()]
        count = len(columns[0])
        for first in range(0, count, ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            file.write(_lines(columns if count <= ROWS_AT_ONCE else [column[rows] for column in columns]))

    with path.open("wb") as file:
        yield write


@lru_cache
def _header(names: tuple[str, ...]) -> bytes:
    return (",".join(map(_escaped, names)) + "\n").encode()


def _lines(columns: Sequence[Any]) -> bytes:
    floats = [column for column in columns if column.dtype.kind == "f"]
    numbers = iter(_number_cells(np.array(floats, float)))
    cells = [next(numbers) if column.dtype.kind == "f" else _other_cells(column) for column in columns]
    lines = np.concatenate(cells, 1)
    lines[:, -1] = ord("\n")
    return lines.tobytes().translate(None, FILLER)


def _number_cells(values: np.ndarray) -> Sequence[np.ndarray] | np.ndarray:
    """(column, row) -> (column, row, byte), empty for NaN. Looking up the digits is ten times as fast as formatting."""
    size = abs(values)
    if (size >= LARGEST).any():
        return [_cells(["" if np.isnan(value) else _decimal(value) for value in column]) for column in values]
    is_missing = np.isnan(size)
    size[is_missing] = 0
    size *= UNIT
    units = np.rint(size)
    for i in np.flatnonzero(abs(size - units) == 0.5):  # the product's own rounding may have made this tie
        units.flat[i] = abs(int(_decimal(values.flat[i]).replace(".", "")))

    whole = (units / UNIT).astype(np.intp)
    high = whole // UNIT
    fraction = units.astype(np.intp) - UNIT * whole
    low = whole - UNIT * (high - (high > 0))  # after other digits, it has its leading zeros
    low[is_missing] = fraction[is_missing] = -1
    highs, lows, fractions = _digits()
    cells = np.empty((*values.shape, 4), np.uint32)
    cells[..., 0] = highs[2 * high + ((values < 0) & (units > 0))]
    cells[..., 1] = lows[low]
    cells.view(np.uint64)[..., 1] = fractions[fraction]
    return cells.view(np.uint8)


@cache
def _digits() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three parts of a number's cell: its sign and highest digits, the next four, and its fraction and comma."""

    def words(texts: Sequence[str], dtype: type[np.unsignedinteger]) -> np.ndarray:
        return np.frombuffer(b"".join([text.encode().rjust(dtype().nbytes, FILLER) for text in texts]), dtype)

    filled = [f"{i:0{DECIMALS}}" for i in range(UNIT)]
    highs = [f"{sign}{i or ''}" for i in range(LARGEST // UNIT + 1) for sign in ("", "-")]
    lows = [*map(str, range(UNIT)), *filled, ""]
    return words(highs, np.uint32), words(lows, np.uint32), words([*(f".{text}," for text in filled), ","], np.uint64)


def _decimal(value: float) -> str:
    return f"{value:z.{DECIMALS}f}"


def _other_cells(column: Any) -> np.ndarray:
    """The cells of a column of times, text, integers or booleans. A missing value gives an empty one."""
    if isinstance(column, pd.Categorical):
        return _label_cells(tuple(map(_escaped, column.categories.tolist()))).take(column.codes, 0)
    if column.dtype.kind == "b":
        codes = column if isinstance(column, np.ndarray) else column.to_numpy(np.int8, na_value=-1)
        return _label_cells(("False", "True")).take(codes, 0)
    if column.dtype.kind == "M":
        return _cells(iso_times(pd.DatetimeIndex(column)))
    values = column.tolist()
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        return _cells(list(map(str, values)))
    texts = {value: "" if pd.isna(value) else _escaped(value) for value in set(values)}
    return _cells([texts[value] for value in values])


@lru_cache
def _label_cells(labels: tuple[str, ...]) -> np.ndarray:
    return _cells([*labels, ""])  # the code of a missing label is -1


def _cells(texts: Sequence[str]) -> np.ndarray:
    encoded = [f"{text},".encode() for text in texts]
    width = max(map(len, encoded))
    return np.frombuffer(b"".join([cell.rjust(width, FILLER) for cell in encoded]), np.uint8).reshape(-1, width)


@lru_cache(maxsize=1024, typed=True)
def _escaped(cell: object) -> str:
    text = FORMULA.sub("'", cell) if isinstance(cell, str) else str(cell)
    quoted = '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
    return valid_text(quoted)
