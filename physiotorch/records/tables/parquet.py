"""A Parquet file as the cells of a table."""

from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch.records.errors import RecordError, require_extra
from physiotorch.records.limits import LARGEST_TABLE_BYTES
from physiotorch.records.tables.cells import require_one_patient, typed
from physiotorch.records.tables.layout import Layout, name_and_unit

CELL_BYTES = 8


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def parquet_names(path: Path) -> list[str]:
    return [name_and_unit(name)[0] for name in _open(path).schema_arrow.names]


def parquet_frame(path: Path) -> pd.DataFrame:
    file = _open(path)
    if CELL_BYTES * file.metadata.num_rows * file.metadata.num_columns > LARGEST_TABLE_BYTES:
        raise RecordError(f"{path}: the limit is {LARGEST_TABLE_BYTES / 1e9:.1f} GB unpacked; store it as WFDB or EDF")
    try:
        return file.read().to_pandas()
    except Exception as error:  # pyarrow has a kind for each damage
        raise RecordError(f"{path}: cannot be read ({error})") from None


def read_parquet(path: Path) -> tuple[pd.DataFrame, Layout]:
    """As `read_cells` gives them, but that dates and times stay as they are. Rows count from 1."""
    table = parquet_frame(path)
    if table.index.name or table.index.dtype.kind in "mMf":
        table = table.reset_index(names=str(table.index.name or "time"))
    named = [name_and_unit(str(name)) for name in table.columns]
    names, units = [name for name, _ in named], [unit for _, unit in named]
    table = table.set_axis(range(len(names)), axis=1).set_axis(range(1, len(table) + 1))
    require_one_patient(table, names)
    first_cells = table.bfill()[:1].convert_dtypes().astype(object).fillna("").astype(str).to_numpy().tolist()
    columns = {}
    for j, name in enumerate(names):
        if table[j].dtype.kind == "m":
            table[j], names[j], units[j] = table[j].dt.total_seconds(), "time", "s"
        columns[j] = table[j] if table[j].dtype.kind == "M" else typed(table[j], name, {"."})
    kept = {j: column for j, column in columns.items() if column is not None}
    return pd.DataFrame(kept, table.index), Layout("", names, units, (), 0, first_cells)


def _open(path: Path) -> Any:
    require_extra(path, "pyarrow", "parquet")
    import pyarrow.parquet

    try:
        return pyarrow.parquet.ParquetFile(path.absolute())
    except Exception as error:
        raise RecordError(f"{path}: cannot be read as Parquet ({error})") from None
