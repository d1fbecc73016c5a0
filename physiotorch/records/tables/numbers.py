"""Numbers as they are written in different countries."""

import re

import pandas as pd

MISSING = (
    "",
    "-",
    "--",
    "---",
    "?",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "#nv",
    "#num!",
    "null",
    "none",
    "off",
    "inf",
    "-inf",
)
NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
QUOTES = "\"' \t\u00a0\ufeff"


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that some of these cells prove to be decimal ones: 0,123 and 1,5 do, but 1,234 does not."""
    ends = cells.str.extract(r"([.,])\d*(?:[eE][-+]?\d+)?$", expand=False)
    grouped = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)")
    return set(ends[~grouped].dropna())


def parse_numbers(cells: pd.Series, file_marks: set[str]) -> pd.Series:
    """Floats for a column of text; NaN where a cell is none. `file_marks` are the decimal marks seen in the file."""
    cells = cells.str.replace("\u2212", "-").str.replace("(?<=\\d)['\u00a0\u202f ](?=\\d{3})", "", regex=True)
    marks, marked = decimal_marks(cells) or file_marks, cells.str.contains("[.,]")
    present = cells.str.contains(r"\d")
    if len(marks) != 1 and marked.any():
        example = cells[marked].iloc[0]
        # Thousands would leave the small values without a mark; a fixed three decimals leaves none.
        if marks or not marked[present].all():
            raise ValueError(
                f"line {marked.idxmax()}: cannot tell what the mark in {example!r} means; use 1234.5 throughout, "
                "or state decimal in a layout (--layout)"
            )
        marks = {"," if "," in example else "."}
    grouping = "." if marks == {","} else ","
    cells = cells.str.replace(rf"(?<=\d)\{grouping}(?=\d{{3}}(\D|$))", "", regex=True)
    return pd.to_numeric(cells.str.replace(",", ".") if marks == {","} else cells, errors="coerce")
