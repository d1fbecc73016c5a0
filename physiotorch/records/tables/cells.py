"""The body of a table as columns, indexed by the lines that they stand on."""

import io
import itertools

import numpy as np
import pandas as pd

from physiotorch.records.tables.clock import with_month_numbers
from physiotorch.records.tables.layout import CLOCK, Layout
from physiotorch.records.tables.numbers import MISSING, QUOTES, decimal_marks, is_number, parse_numbers


def read_cells(text: str, layout: Layout) -> pd.DataFrame:
    """Columns of floats where they are numbers, and of text where they are times. Other text is left out."""
    width, sample = (
        len(layout.names),
        pd.Series([cell for row in layout.sample for cell in row if is_number(cell)], dtype=str),
    )
    marks = decimal_marks(sample) or (
        {"."} if layout.separator == "," and not sample.str.contains(",").any() else set()
    )
    body = text.split("\n", layout.first_line)[-1]
    try:
        table = pd.read_csv(
            io.BytesIO(f"{layout.separator.join('x' * (width + 1))}\n{body}".encode()),
            sep=layout.separator,
            skipinitialspace=True,
            skip_blank_lines=False,
            decimal="," if marks == {","} else ".",
            dtype=None if len(marks) == 1 else str,  # marks in doubt need a look at each column
            keep_default_na=False,
            na_values=[own for word in MISSING for own in (word, word.upper(), word.replace("nan", "NaN"))],
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"its rows do not fit its {width} column names ({str(error).strip()})") from None
    if not isinstance(table.index, pd.RangeIndex) or table.iloc[:, -1].notna().any():
        raise ValueError(f"a row has more cells than the {width} column names; do commas serve as decimal marks too?")
    table = table.iloc[:, :-1].set_axis(range(width), axis=1).set_axis(table.index + layout.first_line + 1)
    table = _without_notes(_without_blank_lines(table, body))
    columns = {j: _typed(column, layout.names[j], marks) for j, column in table.items() if isinstance(j, int)}
    return pd.DataFrame({j: column for j, column in columns.items() if column is not None}, table.index)


def _without_blank_lines(table: pd.DataFrame, body: str) -> pd.DataFrame:
    """A row of empty cells is a missing sample. A blank line is nothing, unless the table has one column only."""
    empty = table.isna().all(axis=1).to_numpy()
    if not empty.any() or (table.shape[1] == 1 and not (empty[::2].all() or empty[1::2].all())):
        return table
    lines = itertools.islice(io.StringIO(body), len(table))
    blank = np.fromiter((not line.strip(" \n") for line in lines), bool)
    return table[~(empty & blank)]


def _without_notes(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty rows at the start, and those at the end that are empty or a footer's words."""

    def is_data(row: int) -> bool:
        cells = (str(cell).strip(QUOTES) for cell in table.iloc[row].dropna())
        return is_number(first := next(cells, "")) or bool(
            CLOCK.fullmatch(first) and with_month_numbers(first).lstrip("[")[0].isdigit()
        )

    filled = np.flatnonzero(table.notna().any(axis=1))
    last = next((row for row in filled[::-1][:20] if is_data(row)), len(table) - 1)
    return table.iloc[filled[0] : last + 1] if len(filled) else table[:0]


def _typed(column: pd.Series, name: str, marks: set[str]) -> pd.Series | None:
    if pd.api.types.is_bool_dtype(column):
        return None
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    cells = column.dropna().astype(str).str.strip(QUOTES)
    cells = cells[~cells.str.lower().isin(MISSING)]
    if cells[:100].str.fullmatch(CLOCK.pattern).mean() > 0.5:
        return cells
    if len(cells) and cells.str.match("[-+\u2212]?[.,]?\\d").mean() < 0.5:
        return None
    numbers = parse_numbers(cells, marks)
    if (wrong := numbers.isna()).any():
        raise ValueError(
            f"line {wrong.idxmax()}: expected a number for {name or 'a column'}, got {cells[wrong].iloc[0]!r:.40}"
        )
    return numbers.astype(float)
