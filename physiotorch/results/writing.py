"""Tables as CSV or Parquet files."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch.files import atomically
from physiotorch.records.clock import Columns
from physiotorch.results.csv_text import header, lines

Writer = Callable[[pd.DataFrame | Columns], None]


def write_table(table: pd.DataFrame | Columns, path: Path) -> None:
    with table_writer(path) as write:
        write(table)


@contextmanager
def table_writer(path: Path) -> Iterator[Writer]:
    """Yield a function that appends rows. The suffix chooses the format, and the file appears whole or not at all."""
    open_writer = _parquet if path.suffix == ".parquet" else _csv
    with atomically(path) as partial, open_writer(partial) as write:
        yield write


@contextmanager
def _parquet(path: Path) -> Iterator[Writer]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def write(columns: pd.DataFrame | Columns) -> None:
        table = pd.DataFrame(columns)
        texts = table.select_dtypes(include=["object", "string"]) if table.empty else ()  # they would have no type
        rows = pa.Table.from_pandas(table.astype(dict.fromkeys(texts, str)), preserve_index=False)
        if not writers:
            writers.append(stack.enter_context(pq.ParquetWriter(path, rows.schema)))
        writers[0].write_table(rows.cast(writers[0].schema))

    writers: list[Any] = []
    with ExitStack() as stack:
        yield write


@contextmanager
def _csv(path: Path) -> Iterator[Writer]:
    def write(table: pd.DataFrame | Columns) -> None:
        if not file.tell():
            file.write(header(list(table)))
        file.writelines(lines([column for _, column in table.items()]))

    with path.open("wb") as file:
        yield write
