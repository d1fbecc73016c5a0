"""The bytes of a CSV file. No text can be taken for a formula by a spreadsheet.

Formatting cell by cell would be a tenth of `score`. So each column becomes a matrix of bytes, with a row for each cell
and padding that is dropped at the end.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray as Array

from physiotorch.compiling import njit
from physiotorch.records.clock import iso_times

# At a cell's start, or at what is one to a spreadsheet that splits at another separator.
FORMULA = re.compile(r"^(?=[-=+@\t\r])|(?<=[;\t\r\n|])(?=[ \"]*[-=+@])")
ESCAPE = re.compile(r"^'(?=[-=+@\t\r])|(?<=[;\t\r\n|])'(?=[ \"]*[-=+@])")  # what is put before one
NEEDS_QUOTES = re.compile(r'[,"\r\n]')
ROWS_AT_ONCE = 20_000
DECIMALS = 4
LARGEST = 1e11  # up to here a float64 holds all those decimals
PADDING = 0xFF  # never occurs in UTF-8
MINUS, POINT, ZERO, COMMA, NEWLINE = b"-.0,\n"


def header(names: Sequence[object]) -> bytes:
    return b",".join(map(_escaped, names)) + b"\n"


def lines(columns: Sequence[Any]) -> Iterator[bytes]:
    """From arrays of NumPy or pandas, some rows at a time. What is missing leaves an empty cell."""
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
        return _numbers(
            column.astype(float) if isinstance(column, Array) else column.to_numpy(float, na_value=math.nan)
        )
    if isinstance(column, Array) and column.dtype != object:
        distinct, number = np.unique(column, return_inverse=True)
    else:
        number, distinct = pd.factorize(column)  # -1 where missing
    return _padded([*map(_escaped, distinct), b""])[number]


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
        rest, at = _scaled(abs(value)), cells.shape[1] - 1
        point = at - DECIMALS
        while rest or at >= point - 1:
            if at == point:
                cells[row, at] = POINT
            else:
                cells[row, at], rest = ZERO + rest % 10, rest // 10
            at -= 1
        if np.signbit(value):
            cells[row, at] = MINUS


@njit()
def _scaled(value: float) -> int:
    """In units of the last decimal. Where the product is rounded to a tie, its rounding error decides."""
    product, high = value * 10**DECIMALS, np.float64(np.float32(value))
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
