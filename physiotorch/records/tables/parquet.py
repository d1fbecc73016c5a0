"""A Parquet file as the cells of a table."""

from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from physiotorch.records.errors import RecordError
from physiotorch.records.limits import LARGEST_TABLE_BYTES
from physiotorch.records.tables.cells import QUOTES
from physiotorch.records.tables.roles import LOOKED_AT
from physiotorch.records.tables.structure import Structure, is_time, names_and_units
from physiotorch.records.text import MISSING

CELL_BYTES = 8  # a float64, to estimate a table's size in memory before it is read


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def parquet_names(path: Path) -> list[str]:
    return names_and_units(_open(path).schema_arrow.names, [])[0]


def parquet_frame(path: Path) -> pd.DataFrame:
    file = _open(path)
    if CELL_BYTES * file.metadata.num_rows * file.metadata.num_columns > LARGEST_TABLE_BYTES:
        raise RecordError(f"{path}: the limit is {LARGEST_TABLE_BYTES / 1e9:.1f} GB unpacked; store it as WFDB or EDF")
    try:
        return file.read().to_pandas()
    except Exception as error:  # pyarrow raises many types of error
        raise RecordError(f"{path}: cannot be read ({error})") from None


def parquet_cells(path: Path) -> tuple[pd.DataFrame, Structure]:
    """The cells and structure of a file. Columns are numbered from 0 and rows from 1. Dates keep their type."""
    cells = _with_index_as_columns(parquet_frame(path))
    if cells.empty:
        raise ValueError("expected rows of numbers, found none")
    names, units = names_and_units(list(map(str, cells.columns)), [])
    cells = cells.set_axis(range(len(names)), axis=1)
    list_columns = [j for j in cells if isinstance(cells[j].iloc[0], np.ndarray)]
    if any(is_time(names[j]) for j in list_columns):  # each sample has its own time
        cells = cells.explode(list_columns).infer_objects()
    cells = cells.set_axis(range(1, len(cells) + 1))

    for j, name in enumerate(names):
        if cells[j].dtype.kind == "m":  # a column of durations is the time
            cells[j] = cells[j].dt.total_seconds()
            names[j] = name if is_time(name) else "time"
            units[j] = "s"
        elif pd.api.types.infer_dtype(cells[j]) == "string":
            texts = cells[j].str.strip(QUOTES)
            cells[j] = texts.mask(texts.str.lower().isin(MISSING))
    sample = [_first_texts(cells[j]) if j not in list_columns else [] for j in cells]
    return cells, Structure(",", names, units, (), 0, [list(row) for row in zip_longest(*sample, fillvalue="")])


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index levels into columns. An unnamed level is the time, unless it only numbers the rows."""
    for level in reversed(range(table.index.nlevels)):
        values = table.index.get_level_values(level)
        if values.name is not None or values.dtype.kind in "mMf":
            table.insert(0, str(values.name or "time"), values, allow_duplicates=True)
    return table.reset_index(drop=True)


def _first_texts(column: pd.Series) -> list[str]:
    return column.dropna()[:LOOKED_AT].convert_dtypes().astype(str).tolist()


def _open(path: Path) -> pyarrow.parquet.ParquetFile:
    try:
        return pyarrow.parquet.ParquetFile(path.absolute())
    except Exception as error:
        raise RecordError(f"{path}: cannot be read as Parquet ({error})") from None
