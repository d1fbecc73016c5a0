"""A text file as lines, its lines as cells, and its cells as numbers."""

import csv
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from physiotorch.records import limits
from physiotorch.records.errors import RecordError
from physiotorch.records.text import encoding_of

BLOCK_CHARACTERS = 2**22  # a long file is never in memory at once
HEAD_CHARACTERS = 2**20  # enough to detect the encoding, and whether the file is text at all
QUOTES = "\"' \t\u00a0\ufeff"  # what is stripped from a cell

NUMBER = re.compile(r"[-+\u2212]?(\d([\d.,'\u00a0\u202f]| (?=\d{3}))*|[.,]\d+)([eE][-+]?\d+)?")
LAST_MARK = re.compile(r"([.,])\d*([eE][-+]?\d+)?$")
PERHAPS_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)")

Row = list[str]


def text_blocks(path: Path) -> Iterator[str]:
    """Yield a plain or gzipped file in blocks of whole lines. The last is the longest, and has the whole footer."""
    try:
        limits.check_unpacked_size(path)
        with path.open("rb") as raw:
            file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == limits.GZIP_MARK else raw
            head = file.read(HEAD_CHARACTERS)
            while not head[-1:].isascii() and (rest := file.read(4)):  # so as not to end within a character
                head += rest
            file.seek(0)
            with io.TextIOWrapper(file, encoding_of(head), "replace", newline="\n") as text:
                block = text.read(BLOCK_CHARACTERS).removeprefix("\ufeff") + text.readline()
                if "\0" in block[:HEAD_CHARACTERS].rstrip("\0"):
                    raise RecordError(f"{path}: expected text, got a binary file; save a workbook as CSV")
                while len(following := text.read(BLOCK_CHARACTERS) + text.readline()) >= BLOCK_CHARACTERS:
                    yield _with_newlines(block)
                    block = following
                yield _with_newlines((block + following).rstrip("\x1a\0"))
    except (EOFError, OSError, zlib.error) as error:
        raise RecordError(f"{path}: cannot be read ({error})") from None


def _with_newlines(text: str) -> str:
    """Python's own translation would not do: it takes the \\r\\r\\n of a CSV written on Windows for two line ends."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def split_line(line: str, separator: str) -> Row:
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip(QUOTES) for cell in cells]


def split_rows(text: str, separator: str, width: int, first_line: int, missing: Sequence[str]) -> pd.DataFrame:
    """The cells as text, indexed by line number, with NaN for those that are among `missing`, which must include "".

    One column more than `width` has the first surplus cell of each row that is too long.
    """
    if separator == " ":  # such columns are often aligned by padding
        while "  " in text:
            text = text.replace("  ", " ")
        text = text.replace("\n ", "\n").replace(" \n", "\n").removeprefix(" ")
    first_lines = islice(re.finditer(".+", text), 9)  # enough to tell the usual width, which pyarrow must be given
    widths = [len(split_line(line[0], separator)) or width for line in first_lines]
    names = [str(j) for j in range(min(median_low(widths or [width]), width + 1))]
    types = dict.fromkeys(names, pa.large_string())
    uneven_rows = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        """pyarrow can only skip a row of another length, such as one that ends in a comment."""
        cells = split_line(row.text, separator)
        uneven_rows[row.number - 1] = cells[:width] + [cell for cell in cells[width:] if cell][:1]
        return "skip"

    # A blank line is added. If it is lost, an open quote has swallowed it, and all the rows before it.
    content = text.encode() + (b"\n" if text.endswith("\n") or not text else b"\n\n")
    table = pyarrow.csv.read_csv(
        pa.py_buffer(content),
        pyarrow.csv.ReadOptions(column_names=names, block_size=len(content) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=missing, strings_can_be_null=True, check_utf8=False),
    )
    row_count = len(table) + len(uneven_rows) - 1
    if row_count in uneven_rows or any(column[-1].as_py() for column in table.columns):
        raise ValueError(f"line {first_line + row_count}: a quotation mark is opened and never closed")

    if uneven_rows:
        uneven = pa.table({str(j): [cell_of(row, j) for row in uneven_rows.values()] for j in range(width + 1)})
        order = np.argsort(np.r_[np.delete(np.arange(row_count + 1), list(uneven_rows)), list(uneven_rows)])
        table = pa.concat_tables([table, uneven], promote_options="permissive").take(order)

    cells = {
        j: (_stripped(column, missing) if uneven_rows or _may_need_stripping(column) else column).to_pandas()
        for j, column in enumerate(table[:row_count].columns)
    }
    return pd.DataFrame(cells).reindex(columns=range(width + 1)).set_axis(range(first_line, first_line + row_count))


def _stripped(column: pa.ChunkedArray, missing: Sequence[str]) -> pa.ChunkedArray:
    column = pc.utf8_trim(column, QUOTES)
    is_missing = pc.is_in(column, pa.array(missing))
    return pc.if_else(is_missing, None, column) if pc.any(is_missing).as_py() else column


def _may_need_stripping(column: pa.ChunkedArray) -> bool:
    """As signed bytes, `QUOTES` sort before the signs and digits. Stripping every column would slow the reading."""
    return any(np.frombuffer(chunk.buffers()[2], np.int8).min(initial=127) < ord("+") for chunk in column.chunks)


def cell_of(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 0,123 and 1,5 prove a comma, but 1,234 proves nothing."""
    telling = (cell for cell in cells if is_number(cell) and not PERHAPS_THOUSANDS.fullmatch(cell))
    return {mark[1] for cell in telling if (mark := LAST_MARK.search(cell))}


def parse_number(cell: str, marks: set[str]) -> float:
    """The cell's value, or NaN if it is no number. `marks` are the decimal marks of the cells around it."""
    if not is_number(cell):
        return math.nan
    marks = decimal_marks([cell]) or marks
    if len(marks) != 1 and LAST_MARK.search(cell):
        raise ValueError(
            "cannot tell what the mark in a number such as 1,234 means; "
            "use 1234.5 throughout, or state decimal in a layout (--layout)"
        )
    grouping = "." if marks == {","} else ","
    digits = re.sub(rf"(?<=\d)[{grouping}' \u00a0\u202f](?=\d{{3}}(\D|$))", "", cell)
    with suppress(ValueError):
        return float(digits.replace("\u2212", "-").replace(",", "." if marks == {","} else ","))
    return math.nan


def parse_numbers(cells: pd.Series, file_marks: set[str]) -> pd.Series:
    """A column of text as floats, with NaN for other cells. `file_marks` are the decimal marks seen in the file."""
    plain = pa.array(cells, pa.large_string())
    if file_marks != {"."}:  # a point may group thousands, so it must not pass as plain
        plain = pc.replace_substring(plain, ".", "?")
    if file_marks == {","}:
        plain = pc.replace_substring(plain, ",", ".")
    with suppress(pa.ArrowInvalid):
        return pd.Series(plain.cast(pa.float64()).to_numpy(zero_copy_only=False), cells.index)

    distinct = cells.dropna().drop_duplicates()
    marks = decimal_marks(distinct) or file_marks
    last_marks = [LAST_MARK.search(cell) for cell in distinct if is_number(cell)]
    if not marks and all(last_marks):  # a thousands mark would be absent from small values
        marks = {mark[1] for mark in last_marks if mark}
    values = {}
    for line, cell in distinct.items():
        try:
            values[cell] = parse_number(cell, marks)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
    return cells.map(values).astype(float)
