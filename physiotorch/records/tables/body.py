"""The rows of a text table that hold samples: those below its header, without the padding and the footer."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from physiotorch.records.tables.cells import is_number, parse_number, split_rows
from physiotorch.records.tables.structure import Structure, is_value
from physiotorch.records.text import MISSING

PADDING_ROWS = 10  # up to this many empty rows at either end are padding; more are missing samples
FOOTER_ROWS = 20  # the last rows, which are searched for a footer
COMPARED_ROWS = 200  # a last cell is compared with this many rows above it, to see whether it was cut off


def body_cells(
    blocks: Iterable[str], structure: Structure, missing: Sequence[str], remarks: list[str]
) -> Iterator[pd.DataFrame]:
    """Yield the cells of each block, indexed by line number. Warnings are added to `remarks`."""
    missing = [*missing, "NaN", *(spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title))]
    width = len(structure.names)
    blocks = iter(blocks)
    *header, first_rows = next(blocks).split("\n", structure.first_line)
    heading = next((line for line in reversed(header) if re.search(r"[^\W\d]{2}", line)), None)
    line = len(header) + 1
    for text, following in pairwise(chain([first_rows], blocks, [""])):
        if heading:
            _refuse_second_header(heading, text, line)
        cells = split_rows(text, structure.separator, width, line, missing)
        if any(map(is_number, cells.pop(width).dropna())):
            raise ValueError(f"a row has more cells than the {width} column names; do commas mark decimals too?")
        is_first = line == len(header) + 1
        line += len(cells)
        if not following and not text.endswith("\n") and _drop_cut_cell(cells, text, structure.separator):
            remarks.append("the file seems to be cut in its last cell, which counts as missing")
        cells = _without_padding(cells, text, structure.separator, is_first, is_last=not following)
        yield cells if following else _without_footer(cells)


def _refuse_second_header(heading: str, text: str, first_line: int) -> None:
    if not all(character in text for character in set(heading)):  # most blocks fail this quickly
        return
    position = f"\n{text}".find(f"\n{heading}\n")
    if position >= 0 and re.search(r"\d", text[position + len(heading) :][:1000]):
        line = first_line + text.count("\n", 0, position)
        raise ValueError(f"line {line}: the header comes again, so the file has two blocks or more; export each alone")


def _drop_cut_cell(cells: pd.DataFrame, text: str, separator: str) -> bool:
    """Empty the last cell of a file without a last line end, if it looks cut. Many complete files lack one too.

    It does if it is shorter than the cell above, and either its row is short, or it is like 10 below 101.
    """
    *_, above, last = (line.split(separator) for line in ["", *text.rsplit("\n", 2)[-2:]])
    column = cells.iloc[-COMPARED_ROWS:, min(len(last), cells.shape[1]) - 1].dropna()
    if len(column) < 2 or column.index[-1] != cells.index[-1]:
        return False
    *earlier, cell = column
    sizes = [size for number in earlier if (size := abs(parse_number(number, {"."}))) > 0]
    lacks_digits = re.fullmatch(r"[-+]?\d+", cell) and abs(int(cell)) < min(sizes, default=0) / 2
    is_cut = len(cell) < len(earlier[-1]) and cell[0] in "+-0123456789" and (len(last) < len(above) or lacks_digits)
    if is_cut:
        cells.loc[cells.index[-1], column.name] = np.nan
    return bool(is_cut)


def _without_padding(cells: pd.DataFrame, text: str, separator: str, is_first: bool, is_last: bool) -> pd.DataFrame:
    """Drop the empty rows that are not missing samples.

    A row of empty cells is a missing sample, but a few at either end of the file are padding. A blank line is dropped,
    except in a table of one column. There it is a missing sample, unless every second line is blank.
    """
    if not cells[0].hasnans or not (is_empty := cells.isna().all(axis=1).to_numpy()).any():
        return cells
    lines = text.split("\n")[: len(cells)]
    is_blank = np.array([not line.strip(" ") for line in lines])
    has_only_separators = np.array([not line.strip(f" {separator}") for line in lines])
    is_padding = is_blank & (cells.shape[1] > 1 or is_blank[::2].all() or is_blank[1::2].all())
    for is_edge, inwards in ((is_first, slice(None)), (is_last, slice(None, None, -1))):
        empty_count = int(has_only_separators[inwards].argmin())
        if is_edge and empty_count <= PADDING_ROWS:
            is_padding[inwards][:empty_count] = True
    return cells[~(is_empty & is_padding)]


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop the last rows if they begin with words. In a table whose rows all do so, none is dropped."""
    last_lines = cells.dropna(how="all").index[-FOOTER_ROWS:]
    data_lines = [line for line in last_lines if is_value(cells.loc[line].dropna().iloc[0])]
    return cells.loc[: data_lines[-1]] if data_lines and data_lines[-1] != last_lines[-1] else cells
