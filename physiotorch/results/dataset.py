"""The Parquet files of `output.format=dataset`: a folder for each table, and in it a file for each part.

A part holds the rows of many records. It has a file in each of its command's tables, even if that has no rows. The
files of a table have one schema, in plain types, so that any reader opens the folder as it is.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from physiotorch.records import RecordError
from physiotorch.records.clock import Columns
from physiotorch.results.writing import valid_text

TABLES_OF = {
    "score": (
        *("beats", "pulses", "windows", "trends", "channel_trends"),
        *("stretches", "artifacts", "episodes", "numerics"),
    ),
    "predict": ("predictions",),
}
ROW_GROUP = 32_768  # rows: what a writer holds back of a table, and the least that is read for one record
# Of the choices that were measured, these give the smallest files, and cost half the time of pyarrow's defaults.
COMPRESSION = "zstd"
ENCODINGS = {"time": "DELTA_BINARY_PACKED"}


class Heading(NamedTuple):
    """What each row states of its record."""

    record: str
    subject: str
    start_time: datetime | None


def part_file(table: str, part: str) -> str:
    return f"{table}/{part}.parquet"


def seconds_column(table: str) -> str:
    """The column that `time` gives by the clock."""
    return {"beats": "time_s", "pulses": "onset_s"}.get(table, "start_s")


# Writing.


@contextmanager
def part_writer(folder: Path, part: str, headings: Sequence[Heading]) -> Iterator[Callable[[str, Columns], None]]:
    """Yield a function that appends rows to a table. Their `record` is an index into `headings`."""
    records = _texts([heading.record for heading in headings])
    subjects = _texts([heading.subject for heading in headings])
    starts = np.array([_ward_time(heading.start_time) for heading in headings], "datetime64[ms]")

    def append(table: str, columns: Columns) -> None:
        owner = np.asarray(columns["record"], np.intp)
        rows = {"record": records.take(owner), "subject": subjects.take(owner)}
        for name, values in columns.items():
            if name != "record":
                rows[name] = _plain(values)
            if name == seconds_column(table):
                since_start = np.rint(1000 * np.asarray(values, float)).astype("timedelta64[ms]")
                rows["time"] = pa.array(starts[owner] + since_start, from_pandas=True)
        batch = pa.table(rows)
        if table not in files:
            files[table] = stack.enter_context(closing(_File(folder / part_file(table, part), batch.schema)))
        files[table].append(batch)

    files: dict[str, _File] = {}
    with ExitStack() as stack:
        yield append


def copy_rows(source: Path, target: Path, subjects: Mapping[str, str]) -> None:
    """Copy the rows of the records in `subjects`, and give them those subjects."""
    records, of_records = _texts(subjects), _texts(subjects.values())
    with pq.ParquetFile(source) as file, closing(_File(target, file.schema_arrow)) as copy:
        for group in range(file.num_row_groups):
            rows = file.read_row_group(group, use_threads=False)
            subject = of_records.take(pc.index_in(rows["record"], records))
            rows = rows.set_column(rows.column_names.index("subject"), "subject", subject)
            copy.append(rows.filter(subject.is_valid()))


class _File:
    """It has full row groups, however few rows are appended at a time."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        texts = [field.name for field in schema if field.type == pa.string()]
        self._writer = pq.ParquetWriter(
            path, schema, compression=COMPRESSION, use_dictionary=texts, column_encoding=ENCODINGS
        )
        self._held: list[pa.Table] = []

    def append(self, rows: pa.Table) -> None:
        self._held.append(rows)
        if (count := sum(map(len, self._held))) >= ROW_GROUP:
            self._write(count - count % ROW_GROUP)

    def close(self) -> None:
        with self._writer:
            if count := sum(map(len, self._held)):
                self._write(count)

    def _write(self, count: int) -> None:
        rows = pa.concat_tables(self._held).combine_chunks()
        self._held = [rows.slice(count)]
        self._writer.write_table(rows.slice(0, count), ROW_GROUP)


def _plain(values: Any) -> pa.Array:
    """Text as strings, whatever it came as. NaN becomes null, which SQL leaves out of a mean."""
    array = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
    is_text = pa.types.is_dictionary(array.type) or array.type in (pa.string(), pa.large_string(), pa.null())
    return array.cast(pa.string()).fill_null("") if is_text else array


def _texts(texts: Collection[str]) -> pa.StringArray:
    return pa.array([valid_text(text) for text in texts], pa.string())


def _ward_time(start: datetime | None) -> np.datetime64:
    """What the ward's clock showed. Only so has a column one meaning, when some records have a zone and others none."""
    if start is None:
        return np.datetime64("NaT")
    whole_seconds = np.datetime64(start.replace(microsecond=0, tzinfo=None), "ms")
    return whole_seconds + np.timedelta64(round(start.microsecond / 1000), "ms")


# Reading.


def read_parts(
    folder: Path, table: str, parts: Mapping[str, str], is_wanted: Callable[[str], bool]
) -> tuple[pa.Table, np.ndarray]:
    """The rows of the records in `parts`, which gives each one's part, and the place in it of each row's record.

    The rows are in the order of the records. Only their parts and row groups are read, and only the wanted columns.
    """
    names_in: dict[str, list[str]] = {}
    for name, part in parts.items():
        names_in.setdefault(part, []).append(name)
    tables = [_read_part(folder / part_file(table, part), names, is_wanted) for part, names in names_in.items()]
    try:
        rows = pa.concat_tables(tables, promote_options="default")  # models of `predict` differ in their classes
    except pa.ArrowException as error:
        raise RecordError(f"{folder / table}: its parts are of models that do not fit together ({error})") from None
    names = rows["record"].combine_chunks()
    owner = pc.index_in(names.dictionary, _texts(parts)).fill_null(-1).to_numpy()[names.indices.to_numpy()]
    rows = rows.drop_columns("record")
    if (np.diff(owner, prepend=0) >= 0).all():
        return rows, owner
    order = owner.argsort(kind="stable")[(owner < 0).sum() :]
    return rows.take(order), owner[order]


def _read_part(path: Path, names: Sequence[str], is_wanted: Callable[[str], bool]) -> pa.Table:
    def may_hold_them(group: int) -> bool:
        limits = file.metadata.row_group(group).column(0).statistics
        return not (limits and limits.has_min_max) or (limits.min <= max(names) and min(names) <= limits.max)

    try:
        with pq.ParquetFile(path, read_dictionary=["record"]) as file:
            columns = [name for name in file.schema_arrow.names if name not in ("record", "subject", "time")]
            groups = list(filter(may_hold_them, range(file.num_row_groups)))
            return file.read_row_groups(groups, ["record", *filter(is_wanted, columns)], use_threads=False)
    except FileNotFoundError:  # giving no rows would read as "there are none"
        raise RecordError(f"{path}: the file is missing; run the command again") from None
    except (KeyError, OSError, pa.ArrowException) as error:
        raise RecordError(f"{path}: cannot be read as a table of results ({error})") from None
