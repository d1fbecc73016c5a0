"""The body of a text table as blocks of cells, indexed by line number."""

import io
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd

from physiotorch.records.tables.blocks import Block
from physiotorch.records.tables.numbers import QUOTES, decimal_marks, is_number
from physiotorch.records.tables.structure import CLOCK, Structure
from physiotorch.records.text import MISSING
from physiotorch.records.times.dates import with_month_numbers

BLOCKS_AHEAD = 2  # parsed in advance; more would only wait for the one thread that consumes them
PADDING_ROWS = 10  # up to this many empty rows at either end are padding; more are missing samples
FOOTER_ROWS = 20  # the last rows, which are searched for a footer
COMPARED_ROWS = 200  # a last cell is compared with this many rows above it, to see whether it was cut off


class CellReader:
    """Splits text into cells. pandas parses the numbers if the decimal mark is known; other cells stay text."""

    def __init__(self, structure: Structure, decimal: str, missing: Sequence[str], as_text: Sequence[int]) -> None:
        self.structure = structure
        self.marks = {decimal} if decimal else _marks_of(structure)
        self.remarks: list[str] = []
        usual_missing = [form for word in MISSING for form in (word, word.upper(), word.replace("nan", "NaN"))]
        self._missing = [*usual_missing, *missing]
        self._as_text = dict.fromkeys(as_text, str)

    def read(self, blocks: Iterator[Block]) -> Iterator[pd.DataFrame]:
        """Yield each block's cells. pandas' parser releases the GIL, so threads parse the next blocks meanwhile."""
        first = next(blocks)
        *above, first_text = first.text.split("\n", self.structure.first_line)
        heading = next((row for row in reversed(above) if re.search(r"[^\W\d]{2}", row)), None)
        line = self.structure.first_line + 1
        with ThreadPoolExecutor(BLOCKS_AHEAD) as pool:
            texts = itertools.chain([first._replace(content=first_text.encode())], blocks)
            for number, (block, splitting) in enumerate(self._ahead(pool, texts)):
                _refuse_second_header(heading, block, line)
                cells = self._indexed(splitting, line)
                line += len(cells)
                cells = _without_padding(cells, block, self.structure.separator, is_first=number == 0)
                yield _without_footer(cells) if block.is_last else cells

    def _ahead(self, pool: Executor, blocks: Iterable[Block]) -> Iterator[tuple[Block, Future[pd.DataFrame]]]:
        waiting: deque[tuple[Block, Future[pd.DataFrame]]] = deque()
        for block in blocks:
            if block.is_last:
                block = block._replace(content=self._without_cut_cell(block.text).encode())
            waiting.append((block, pool.submit(self._split, block.content)))
            if len(waiting) > BLOCKS_AHEAD:
                yield waiting.popleft()
        yield from waiting

    def _split(self, content: bytes) -> pd.DataFrame:
        """Parse one block. An extra column catches the rows that have more cells than there are names."""
        separator = self.structure.separator
        has_doubtful_marks = len(self.marks) != 1 and any(ord(mark) in content for mark in '.,"' if mark != separator)
        return pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            header=None,
            names=range(len(self.structure.names) + 1),
            skipinitialspace=_has_leading_spaces(content, separator),  # it slows the parser by a third
            skip_blank_lines=False,
            decimal="," if self.marks == {","} else ".",
            dtype=str if has_doubtful_marks else self._as_text,
            keep_default_na=False,
            na_values=self._missing,
            low_memory=False,
        )

    def _indexed(self, splitting: Future[pd.DataFrame], first_line: int) -> pd.DataFrame:
        width = len(self.structure.names)
        try:
            cells = splitting.result()
        except pd.errors.ParserError as error:
            cause = re.sub(r"(?<=line )\d+", lambda found: str(int(found[0]) + first_line - 1), str(error).strip())
            raise ValueError(f"its rows do not fit its {width} column names ({cause})") from None
        overflow = cells.pop(width)
        is_empty = overflow.dtype.kind == "f" and np.isnan(overflow.to_numpy()).all()
        comments = [] if is_empty else overflow.dropna().astype(str)
        if not isinstance(cells.index, pd.RangeIndex) or any(map(is_number, comments)):
            raise ValueError(
                f"a row has more cells than the {width} column names; do commas serve as decimal marks too?"
            )
        return cells.set_axis(cells.index + first_line)

    def _without_cut_cell(self, text: str) -> str:
        """Drop the last cell if the file seems to be cut off in it.

        Many complete files also lack the last line end, so the cell itself must look cut.
        """
        separator = self.structure.separator
        last_lines = text[-1000 * COMPARED_ROWS :].split("\n")[-COMPARED_ROWS:]
        *earlier_rows, last_row = (line.split(separator) for line in last_lines)
        cell = last_row[-1].strip()
        column = len(last_row) - 1
        above = [row[column].strip() for row in earlier_rows[1:] if column < len(row)]
        above = [text for text in above if text]
        is_shorter_number = cell and above and len(cell) < len(above[-1]) and cell[0] in "+-0123456789"
        if not is_shorter_number:
            return text
        row_is_short = len(last_row) < len(earlier_rows[-1])
        if row_is_short and column == 0:
            self.remarks.append("the file ends in the middle of a row, which is left out")
        elif row_is_short or _lacks_digits(cell, above):
            self.remarks.append("the file seems to be cut in its last cell, which counts as missing")
        else:
            return text
        return text.removesuffix(last_row[-1])


def _has_leading_spaces(content: bytes, separator: str) -> bool:
    """Whether any cell begins with a space."""
    if b" " not in content:
        return False
    characters = np.frombuffer(content, np.uint8)
    before_spaces = characters[np.flatnonzero(characters[1:] == ord(" "))]
    cell_ends = list(f"{separator}\n".encode())
    return content.startswith(b" ") or bool(np.isin(before_spaces, cell_ends).any())


def _marks_of(structure: Structure) -> set[str]:
    """The decimal marks that the first rows prove. A comma-separated file uses a point, unless a number has a comma."""
    numbers = pd.Series([cell for row in structure.sample for cell in row if is_number(cell)], dtype=str)
    is_plain_csv = structure.separator == "," and not numbers.str.contains(",").any()
    return decimal_marks(numbers) or ({"."} if is_plain_csv else set())


def _lacks_digits(cell: str, above: list[str]) -> bool:
    """Whether `cell` is an integer far smaller than all the numbers above it, like 10 below 101."""
    sizes = pd.to_numeric(pd.Series(above).str.replace(",", "."), errors="coerce").abs()
    smallest = sizes[sizes > 0].min()
    is_integer = bool(re.fullmatch(r"[-+]?\d+", cell))
    return is_integer and abs(int(cell)) < smallest / 2


def _refuse_second_header(heading: str | None, block: Block, first_line: int) -> None:
    if not heading or not all(byte in block.content for byte in set(heading.encode())):  # most blocks fail this quickly
        return
    text = block.text
    position = f"\n{text}".find(f"\n{heading}\n")
    if position >= 0 and re.search(r"\d", text[position + len(heading) :][:1000]):
        line = first_line + text.count("\n", 0, position)
        raise ValueError(f"line {line}: the header comes again, so the file has two blocks or more; export each alone")


def _without_padding(cells: pd.DataFrame, block: Block, separator: str, is_first: bool) -> pd.DataFrame:
    """Drop the empty rows that are not missing samples.

    A row of empty cells is a missing sample, but a few at either end of the file are padding. A blank line is dropped,
    except in a table of one column. There it is a missing sample, unless every second line is blank.
    """
    if not cells[0].hasnans:
        return cells
    is_empty = cells.isna().all(axis=1).to_numpy()
    if not is_empty.any():
        return cells
    lines = [line.strip(" \n") for line in itertools.islice(io.StringIO(block.text), len(cells))]
    is_blank = np.array([not line for line in lines])
    has_only_separators = np.array([not line.strip(separator) for line in lines])
    is_padding = is_blank & (cells.shape[1] > 1 or is_blank[::2].all() or is_blank[1::2].all())
    for is_file_edge, inwards in ((is_first, slice(None)), (block.is_last, slice(None, None, -1))):
        if is_file_edge:
            empty_count = int(has_only_separators[inwards].argmin())
            if empty_count <= PADDING_ROWS:
                is_padding[inwards][:empty_count] = True
    return cells[~(is_empty & is_padding)]


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    def is_data(row: int) -> bool:
        first = with_month_numbers(str(cells.iloc[row].dropna().iloc[0]).strip(QUOTES))
        return is_number(first) or bool(CLOCK.fullmatch(first) and first.lstrip("[")[0].isdigit())

    last_rows = np.flatnonzero(cells.notna().any(axis=1))[::-1][:FOOTER_ROWS]
    footer = list(itertools.takewhile(lambda row: not is_data(row), last_rows))
    return cells[: last_rows[len(footer)] + 1] if 0 < len(footer) < len(last_rows) else cells
