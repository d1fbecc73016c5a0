"""Numbers as they are written in different countries."""

import re

import pandas as pd

NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
QUOTES = "\"' \t\u00a0\ufeff"


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def decimal_marks(cells: pd.Series) -> set[str]:
    """The decimal marks that these cells prove: 0,123 and 1,5 prove a comma, but 1,234 proves nothing."""
    last_marks = cells.str.extract(r"([.,])\d*(?:[eE][-+]?\d+)?$", expand=False)
    may_be_thousands = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)")
    return set(last_marks[~may_be_thousands].dropna())


def parse_numbers(cells: pd.Series, file_marks: set[str]) -> pd.Series:
    """Convert text to floats, with NaN for other cells. `file_marks` are the decimal marks seen in the file."""
    cells = cells.str.replace("\u2212", "-").str.replace("(?<=\\d)['\u00a0\u202f ](?=\\d{3})", "", regex=True)
    marks = decimal_marks(cells) or file_marks
    marked = cells.str.contains("[.,]")
    present = cells.str.contains(r"\d")
    if len(marks) != 1 and marked.any():
        example = cells[marked].iloc[0]
        # If every number has the mark, it is a decimal one: a thousands mark would be absent from small values.
        if marks or not marked[present].all():
            raise ValueError(
                f"line {marked.idxmax()}: cannot tell what the mark in a number such as 1,234 means; "
                "use 1234.5 throughout, or state decimal in a layout (--layout)"
            )
        marks = {"," if "," in example else "."}
    grouping = "." if marks == {","} else ","
    cells = cells.str.replace(rf"(?<=\d)\{grouping}(?=\d{{3}}(\D|$))", "", regex=True)
    return pd.to_numeric(cells.str.replace(",", ".") if marks == {","} else cells, errors="coerce")
