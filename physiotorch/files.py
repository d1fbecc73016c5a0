"""Writing that never leaves half a file."""

import csv
import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
PARTIAL_SUFFIX = ".physiotorch-partial"
ROWS_AT_ONCE = 20_000


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has written it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path) -> None:
    """Clear away what a killed run was writing."""
    for partial in folder.rglob(f".*{PARTIAL_SUFFIX}"):
        partial.unlink(missing_ok=True)


def digest(*values: object) -> str:
    """A short name for plain values, the same in every process."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def conf_folder() -> Path:
    package = Path(__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"  # a wheel, or a checkout


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write Parquet or CSV, by the suffix. In CSV no text cell can be taken for a formula by a spreadsheet."""
    with atomically(path) as partial:
        if path.suffix == ".parquet":
            table.to_parquet(partial, index=False)
            return
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(table.columns)
            for first in range(0, len(table), ROWS_AT_ONCE):
                rows = table[first : first + ROWS_AT_ONCE]
                writer.writerows(zip(*(_cells(column) for _, column in rows.items()), strict=True))


def _cells(column: pd.Series) -> list[object]:
    if pd.api.types.is_float_dtype(column):  # one format call for a column is ten times as fast as pandas' one a cell
        text = "%.4f," * len(column) % tuple(column.to_numpy(float, na_value=math.nan).tolist())
        return list(text.replace("nan", "").split(",")[:-1])
    cells = column.to_numpy(object, na_value="").tolist()
    return [f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_MARKS) else cell for cell in cells]
