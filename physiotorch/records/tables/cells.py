"""The body of a table as columns, indexed by the lines that they stand on."""

import io
import itertools
import re

import numpy as np
import pandas as pd

from physiotorch.records.tables.clock import holds_halves, with_month_numbers
from physiotorch.records.tables.layout import CLOCK, Layout, cell_of, is_known
from physiotorch.records.tables.numbers import MISSING, QUOTES, decimal_marks, is_missing, is_number, parse_numbers

PADDING_ROWS = 10
FOOTER_ROWS = 20
PATIENT_NAME = re.compile(r"(subject|patient|case|hadm|admission|(icu|patientunit)?[ _]?stay)[ _]?id", re.IGNORECASE)
SUBJECT_NAME = re.compile(r"(subject|patient)[ _]?id", re.IGNORECASE)


def read_cells(text: str, layout: Layout) -> pd.DataFrame:
    """Columns of floats where they are numbers, and of text where they tell the time. Other text is left out."""
    width = len(layout.names)
    sample = pd.Series([cell for row in layout.sample for cell in row if is_number(cell)], dtype=str)
    marks = decimal_marks(sample) or (
        {"."} if layout.separator == "," and not sample.str.contains(",").any() else set()
    )
    *above, body = text.split("\n", layout.first_line)
    _require_one_block(above, body, layout.first_line)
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
    table = _without_footer(_without_padding(table, body, layout.separator))
    require_one_patient(table, layout.names)
    columns = {j: typed(column, layout.names[j], marks) for j, column in table.items() if isinstance(j, int)}
    return pd.DataFrame({j: column for j, column in columns.items() if column is not None}, table.index)


def require_one_patient(table: pd.DataFrame, names: list[str]) -> None:
    for j, name in enumerate(names):
        if PATIENT_NAME.fullmatch(name) and (count := table[j].nunique()) > 1:
            raise ValueError(f"it holds {count} patients or stays, told apart by {name}; give each a file of its own")


def subject_comments(layout: Layout) -> tuple[str, ...]:
    """The table's own column of the subject, as the comment that a header would have."""
    places = [j for j, name in enumerate(layout.names) if SUBJECT_NAME.fullmatch(name)]
    cells = [cell_of(row, j) for j in places for row in layout.sample]
    return tuple(f"subject: {cell}" for cell in cells if not is_missing(cell))[:1]


def _require_one_block(above: list[str], body: str, first_line: int) -> None:
    last = next((line for line in reversed(above) if re.search(r"[^\W\d]{2}", line)), None)
    if last and (at := body.find(f"\n{last}\n")) >= 0 and re.search(r"\d", body[at + len(last) + 2 :][:1000]):
        line = first_line + body.count("\n", 0, at) + 2
        raise ValueError(f"line {line}: the header comes again, so the file has two blocks or more; export each alone")


def _without_padding(table: pd.DataFrame, body: str, separator: str) -> pd.DataFrame:
    """A row of empty cells is a missing sample, but a few at either end are padding.

    A blank line is nothing, unless the table has one column only.
    """
    empty = table.isna().all(axis=1).to_numpy()
    if not empty.any():
        return table
    lines = [line.strip(" \n") for line in itertools.islice(io.StringIO(body), len(table))]
    blank, bare = np.array([not line for line in lines]), np.array([not line.strip(separator) for line in lines])
    padding = blank & (table.shape[1] > 1 or blank[::2].all() or blank[1::2].all())
    for end in (slice(None), slice(None, None, -1)):
        if (count := int(bare[end].argmin())) <= PADDING_ROWS:
            padding[end][:count] = True
    return table[~(empty & padding)]


def _without_footer(table: pd.DataFrame) -> pd.DataFrame:
    def is_data(row: int) -> bool:
        first = with_month_numbers(str(table.iloc[row].dropna().iloc[0]).strip(QUOTES))
        return is_number(first) or bool(CLOCK.fullmatch(first) and first.lstrip("[")[0].isdigit())

    last_rows = np.flatnonzero(table.notna().any(axis=1))[::-1][:FOOTER_ROWS]
    footer = list(itertools.takewhile(lambda row: not is_data(row), last_rows))
    return table[: last_rows[len(footer)] + 1] if 0 < len(footer) < len(last_rows) else table


def typed(column: pd.Series, name: str, marks: set[str]) -> pd.Series | None:
    if pd.api.types.is_bool_dtype(column) or SUBJECT_NAME.fullmatch(name):
        return None
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    cells = column.dropna().astype(str).str.strip(QUOTES)
    cells = cells[~cells.str.lower().isin(MISSING)]
    if cells[:100].str.fullmatch(CLOCK.pattern).mean() > 0.5 or holds_halves(cells[:100]):
        return cells
    numeric = cells.str.match("[-+\u2212]?[.,]?\\d")
    if len(cells) and numeric.mean() < 0.5 and not (is_known(name) and numeric.any()):
        return None
    numbers = parse_numbers(cells, marks)
    if (wrong := numbers.isna()).any():
        raise ValueError(
            f"line {wrong.idxmax()}: expected a number for {name or 'a column'}, got {cells[wrong].iloc[0]!r:.40}"
        )
    return numbers.astype(float)
