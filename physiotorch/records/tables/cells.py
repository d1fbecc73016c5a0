"""The body of a text table as blocks of cells, indexed by the lines that they stand on."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from physiotorch.records.tables.blocks import Block
from physiotorch.records.tables.numbers import MISSING, QUOTES, decimal_marks, is_number
from physiotorch.records.tables.structure import CLOCK, Structure, cell_of
from physiotorch.records.times.dates import with_month_numbers

PADDING_ROWS = 10
FOOTER_ROWS = 20
COMPARED_ROWS = 200  # those before a last cell that may be cut


class CellReader:
    """pandas' own parser reads the numbers if their decimal mark is known. All else stays text."""

    def __init__(self, structure: Structure, decimal: str, missing: Sequence[str], as_text: Sequence[int]) -> None:
        self.structure = structure
        self.marks = {decimal} if decimal else _marks_of(structure)
        self.remarks: list[str] = []
        usual_missing = [form for word in MISSING for form in (word, word.upper(), word.replace("nan", "NaN"))]
        self._missing = [*usual_missing, *missing]
        places = range(len(structure.names))
        stamped = [j for j in places if any(CLOCK.fullmatch(cell_of(row, j)) for row in structure.sample)]
        self._as_text = dict.fromkeys([*stamped, *as_text], object)

    def read(self, blocks: Iterable[Block]) -> Iterator[pd.DataFrame]:
        line = self.structure.first_line + 1
        for number, (text, is_last) in enumerate(blocks):
            if number == 0:
                *above, text = text.split("\n", self.structure.first_line)
                heading = next((row for row in reversed(above) if re.search(r"[^\W\d]{2}", row)), None)
            _refuse_second_header(heading, text, line)
            if is_last:
                text = self._without_cut_cell(text)
            cells = self._split(text, line)
            line += len(cells)
            cells = _without_padding(cells, text, self.structure.separator, at_start=number == 0, at_end=is_last)
            yield _without_footer(cells) if is_last else cells

    def _split(self, text: str, first_line: int) -> pd.DataFrame:
        """One more column than there are names shows what overflows."""
        width, separator = len(self.structure.names), self.structure.separator
        has_doubtful_marks = len(self.marks) != 1 and any(mark in text for mark in ".," if mark != separator)
        has_doubtful_marks |= len(self.marks) != 1 and '"' in text
        try:
            cells = pd.read_csv(
                io.BytesIO(f"{separator.join('x' * (width + 1))}\n{text}".encode()),
                sep=separator,
                header=0,
                names=range(width + 1),
                skipinitialspace=True,
                skip_blank_lines=False,
                decimal="," if self.marks == {","} else ".",
                dtype=object if has_doubtful_marks else self._as_text,
                keep_default_na=False,
                na_values=self._missing,
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            cause = re.sub(r"(?<=line )\d+", lambda found: str(int(found[0]) + first_line - 2), str(error).strip())
            raise ValueError(f"its rows do not fit its {width} column names ({cause})") from None
        overflow = cells[width].dropna().astype(str)  # words there are a comment on the row
        if not isinstance(cells.index, pd.RangeIndex) or overflow.map(is_number).any():
            raise ValueError(
                f"a row has more cells than the {width} column names; do commas serve as decimal marks too?"
            )
        return cells.drop(columns=width).set_axis(cells.index + first_line)

    def _without_cut_cell(self, text: str) -> str:
        """A file that was cut off has no last line end. Nor have many whole ones, so the cell itself must look cut."""
        separator = self.structure.separator
        *earlier, last = (line.split(separator) for line in text[-1000 * COMPARED_ROWS :].split("\n")[-COMPARED_ROWS:])
        cell, place = last[-1].strip(), len(last) - 1
        above = [row[place].strip() for row in earlier[1:] if place < len(row) and row[place].strip()]
        if not (cell and above and len(cell) < len(above[-1]) and cell[0] in "+-0123456789"):
            return text
        row_is_short = len(last) < len(earlier[-1])
        if row_is_short and place == 0:
            self.remarks.append("the file ends in the middle of a row, which is left out")
        elif row_is_short or _lacks_digits(cell, above):
            self.remarks.append(f"the file seems to be cut in its last cell, {cell!r}, which counts as missing")
        else:
            return text
        return text.removesuffix(last[-1])


def _marks_of(structure: Structure) -> set[str]:
    """The decimal marks that the first rows prove. Between commas, only quoted cells could have another."""
    numbers = pd.Series([cell for row in structure.sample for cell in row if is_number(cell)], dtype=str)
    is_plain_csv = structure.separator == "," and not numbers.str.contains(",").any()
    return decimal_marks(numbers) or ({"."} if is_plain_csv else set())


def _lacks_digits(cell: str, above: list[str]) -> bool:
    """Whether a whole number is far smaller than all that stand above it, as 10 for 101 is."""
    sizes = pd.to_numeric(pd.Series(above).str.replace(",", "."), errors="coerce").abs()
    return bool(re.fullmatch(r"[-+]?\d+", cell)) and abs(int(cell)) < sizes[sizes > 0].min() / 2


def _refuse_second_header(heading: str | None, text: str, first_line: int) -> None:
    at = f"\n{text}".find(f"\n{heading}\n") if heading and heading in text else -1
    if heading and at >= 0 and re.search(r"\d", text[at + len(heading) :][:1000]):
        line = first_line + text.count("\n", 0, at)
        raise ValueError(f"line {line}: the header comes again, so the file has two blocks or more; export each alone")


def _without_padding(cells: pd.DataFrame, text: str, separator: str, at_start: bool, at_end: bool) -> pd.DataFrame:
    """A row of empty cells is a missing sample, but a few at either end of the file are padding.

    A blank line is nothing, unless the table has one column only.
    """
    is_empty = cells.isna().all(axis=1).to_numpy()
    if not is_empty.any():
        return cells
    lines = [line.strip(" \n") for line in itertools.islice(io.StringIO(text), len(cells))]
    is_blank = np.array([not line for line in lines])
    is_bare = np.array([not line.strip(separator) for line in lines])
    is_padding = is_blank & (cells.shape[1] > 1 or is_blank[::2].all() or is_blank[1::2].all())
    for inwards in [slice(None)] * at_start + [slice(None, None, -1)] * at_end:
        if (count := int(is_bare[inwards].argmin())) <= PADDING_ROWS:
            is_padding[inwards][:count] = True
    return cells[~(is_empty & is_padding)]


def _without_footer(cells: pd.DataFrame) -> pd.DataFrame:
    def is_data(row: int) -> bool:
        first = with_month_numbers(str(cells.iloc[row].dropna().iloc[0]).strip(QUOTES))
        return is_number(first) or bool(CLOCK.fullmatch(first) and first.lstrip("[")[0].isdigit())

    last_rows = np.flatnonzero(cells.notna().any(axis=1))[::-1][:FOOTER_ROWS]
    footer = list(itertools.takewhile(lambda row: not is_data(row), last_rows))
    return cells[: last_rows[len(footer)] + 1] if 0 < len(footer) < len(last_rows) else cells
