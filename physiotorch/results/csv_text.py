"""A fast CSV writer, which also escapes any text that a spreadsheet could take for a formula.

Formatting cell by cell would take a tenth of the time of `score`. So each column becomes a matrix of bytes, with a row
for each cell and padding that is dropped at the end.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numba import njit
from numpy import ndarray as Array

from physiotorch.records.clock import iso_times

# Where a formula could start: at the start of a cell, or after a separator that a spreadsheet might split on.
FORMULA = re.compile(r"^(?=[-=+@\t\r])|(?<=[;\t\r\n|])(?=[ \"]*[-=+@])")
ESCAPE = re.compile(r"^'(?=[-=+@\t\r])|(?<=[;\t\r\n|])'(?=[ \"]*[-=+@])")  # the apostrophe that is inserted there
NEEDS_QUOTES = re.compile(r'[,"\r\n]')
ROWS_AT_ONCE = 20_000  # bounds the size of the byte matrices
DECIMALS = 4  # for times, 0.1 ms
LARGEST = 1e11  # up to here a float64 holds all those decimals
PADDING = 0xFF  # never occurs in UTF-8
MINUS, POINT, ZERO, COMMA, NEWLINE = b"-.0,\n"


def header(names: Sequence[object]) -> bytes:
    return b",".join(map(_escaped, names)) + b"\n"


def lines(columns: Sequence[Any]) -> Iterator[bytes]:
    """The rows of NumPy or pandas columns, in chunks. A missing value gives an empty cell."""
    for first in range(0, len(columns[0]), ROWS_AT_ONCE):
        cells = [_cells(column[first : first + ROWS_AT_ONCE]) for column in columns]
        commas = np.full((len(cells[0]), 1), COMMA, np.uint8)
        rows = np.hstack([part for column in cells for part in (column, commas)])
        rows[:, -1] = NEWLINE
        yield rows.tobytes().translate(None, bytes([PADDING]))


def _cells(column: Any) -> Array:
    if column.dtype.kind == "M":
        return _padded([text.encode() for text in iso_times(pd.DatetimeIndex(column))])
    if column.dtype.kind == "f":
        values = column.astype(float) if isinstance(column, Array) else column.to_numpy(float, na_value=math.nan)
        return _numbers(values)
    if isinstance(column, Array) and column.dtype != object:
        distinct, codes = np.unique(column, return_inverse=True)
    else:
        codes, distinct = pd.factorize(column)  # -1 where missing
    return _padded([*map(_escaped, distinct), b""])[codes]


def _numbers(values: Array) -> Array:
    largest = np.fmax.reduce(abs(values), initial=0)
    if largest > LARGEST:
        return _padded([b"" if math.isnan(value) else f"{value:.{DECIMALS}f}".encode() for value in values])
    cells = np.full((len(values), len(f"-{largest + 1:.{DECIMALS}f}")), PADDING, np.uint8)
    _write_digits(np.require(values, requirements=["C", "W"]), cells)
    return cells


@njit(nogil=True, cache=True)
def _write_digits(values: Array, cells: Array) -> None:
    for row, value in enumerate(values):
        if math.isnan(value):
            continue
        rest = _scaled(abs(value))
        column = cells.shape[1] - 1
        point = column - DECIMALS
        while rest or column >= point - 1:
            if column == point:
                cells[row, column] = POINT
            else:
                cells[row, column] = ZERO + rest % 10
                rest = rest // 10
            column -= 1
        if np.signbit(value):
            cells[row, column] = MINUS


@njit()
def _scaled(value: float) -> int:
    """`value` in units of the last decimal, rounded as `format` does. A tie is decided by the product's own error."""
    product = value * 10**DECIMALS
    high = np.float64(np.float32(value))  # the leading bits
    error = (high * 10**DECIMALS - product) + (value - high) * 10**DECIMALS  # both of these products are exact
    if product - math.floor(product) == 0.5 and error:
        return math.floor(product) + (error > 0)
    return round(product)


def _padded(texts: Sequence[bytes]) -> Array:
    width = max(map(len, texts))
    joined = b"".join(text.ljust(width, bytes([PADDING])) for text in texts)
    return np.frombuffer(joined, np.uint8).reshape(len(texts), width)


def unescaped(text: str) -> str:
    return ESCAPE.sub("", text)


def _escaped(cell: object) -> bytes:
    text = FORMULA.sub("'", cell) if isinstance(cell, str) else str(cell)
    quoted = '"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text
    return quoted.encode(errors="backslashreplace")
