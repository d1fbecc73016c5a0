"""Writing that never leaves half a file."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has written it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path) -> None:
    """Clear away what a killed run was writing."""
    for partial in folder.rglob(".*.partial"):
        partial.unlink(missing_ok=True)


def digest(*values: object) -> str:
    """A short name for plain values, the same in every process."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def conf_folder() -> Path:
    package = Path(__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"  # a wheel, or a checkout


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write Parquet or CSV, by the suffix. In CSV no text cell can be taken for a formula by a spreadsheet."""
    if path.suffix == ".parquet":
        with atomically(path) as partial:
            table.to_parquet(partial, index=False)
        return
    table = table.copy()
    for column in table.columns:
        if not pd.api.types.is_numeric_dtype(table[column]):
            table[column] = table[column].map(_as_text)
    with atomically(path) as partial:
        table.to_csv(partial, index=False, float_format="%.4f", errors="backslashreplace")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_MARKS) else cell
