"""The tables of records in an output folder, of any release and in any format."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from physiotorch.migrations import implied_kinds, rebuilt_trends
from physiotorch.records import Channel, Kind, RecordError
from physiotorch.records.clock import Columns
from physiotorch.results.dataset import read_parts
from physiotorch.results.writing import unescaped

SUFFIXES = ("csv", "parquet")
TEXTS = (
    *("record", "subject", "status", "message", "channels", "version", "settings", "start_time", "time", "part"),
    *("channel", "type", "grade", "fault", "kind", "rhythm", "reason", "verdict", "warning"),
)
DESCRIBED = re.compile(rf"(.+?) \(({'|'.join(Kind)})\)(?:; |$)", re.DOTALL)  # undoes `describe_channels`
EARLY_RELEASES = ("0.1.", "0.2.")  # they wrote fewer tables, and did not describe the channels
KINDS = tuple(Kind)
CHANNEL_TRENDS = ("usable", "systolic", "diastolic", "mean", "arrival_s")

Wanted = Callable[[str], bool]  # whether to read the column of this name


def all_but_time(column: str) -> bool:
    """The time is quicker to compute than to parse."""
    return column != "time"


@dataclass(frozen=True, slots=True)
class StoredRecord:
    """A record that a summary lists as done."""

    folder: Path
    name: str
    subject: str
    start_time: pd.Timestamp  # or NaT
    duration_s: float
    channels: str  # as the summary describes them
    release: str
    part: str  # of the dataset, or "" if it has files of its own

    @property
    def is_early(self) -> bool:
        return self.release.startswith(EARLY_RELEASES)

    def file(self, table: str) -> Path | None:
        """If a table was written in both formats, the later one."""
        paths = [path for suffix in SUFFIXES if (path := self.folder / f"{self.name}.{table}.{suffix}").is_file()]
        return max(paths, key=lambda path: path.stat().st_mtime_ns, default=None)

    def read(self, table: str, is_wanted: Wanted = all_but_time) -> pd.DataFrame:
        """One of its own files."""
        if (path := self.file(table)) is None:  # giving no rows would read as "there are none"
            cause = f"release {self.release} did not look for {table}" if self.is_early else "the file is missing"
            raise RecordError(f"{self.folder / self.name}.{table}.csv: {cause}; run the command again")
        return read_table(path, is_wanted)

    def kinds(self) -> dict[str, Kind]:
        """The kind of each cardiac channel."""
        if not self.is_early:
            return {name: Kind(kind) for name, kind in DESCRIBED.findall(self.channels)}
        return implied_kinds(self.read("beats").columns, self.read("pulses"), self.read("windows"))

    def minute_trends(self) -> pd.DataFrame:
        if not self.is_early or self.file("trends"):
            return self.read("trends")
        return rebuilt_trends(self.read("beats"), self.read("pulses"), self.read("windows"), self.duration_s)


class Channels:
    """The cardiac channels of some records. A channel's place is its index among those of its record.

    Attributes:
        kinds: (record, place), as indices into `KINDS`, and -1 beyond a record's last channel.
    """

    def __init__(self, records: Sequence[StoredRecord]) -> None:
        self._by_record = [record.kinds() for record in records]
        counts = np.array([len(kinds) for kinds in self._by_record], int)
        self.kinds = np.full((len(records), counts.max(initial=1)), -1, np.int8)
        self._owner, self._place = np.nonzero(np.arange(self.kinds.shape[1]) < counts[:, None])
        self.kinds[self._owner, self._place] = [KINDS.index(kind) for of in self._by_record for kind in of.values()]

    def places(self, owner: np.ndarray, names: pd.Series) -> np.ndarray:
        """The place of each row's channel."""
        listed = pd.MultiIndex.from_arrays([self._owner, [name for kinds in self._by_record for name in kinds]])
        found = listed.get_indexer(pd.MultiIndex.from_arrays([owner, names]))
        if (found < 0).any():
            raise RecordError(f"summary.csv does not describe the channel {names[found < 0].iloc[0]!r} of its results")
        return self._place[found]


# The tables of many records, whichever form they have.


class Rows(NamedTuple):
    table: pd.DataFrame
    owner: np.ndarray  # the index of each row's record, ascending


class MinuteTrends(NamedTuple):
    owner: np.ndarray  # (minute,)
    columns: Columns  # (minute,)
    of_channels: Columns  # (place, minute), for each of `CHANNEL_TRENDS`


def stored_together(records: Sequence[StoredRecord], enough_s: float = math.inf) -> Iterator[list[int]]:
    """The indices of records to read at once: one with files of its own, or whole parts until they last `enough_s`."""
    group: list[int] = []
    duration_s = 0.0
    by_part = sorted(range(len(records)), key=lambda index: records[index].part)
    for part, indices in groupby(by_part, lambda index: records[index].part):
        if not part:
            yield from ([index] for index in indices)
            continue
        for index in indices:
            group.append(index)
            duration_s += records[index].duration_s
        if duration_s >= enough_s:
            yield sorted(group)
            group, duration_s = [], 0.0
    if group:
        yield sorted(group)


def read_rows(records: Sequence[StoredRecord], table: str, is_wanted: Wanted = all_but_time) -> Rows:
    """A table of one or more records. The weights of the beats are in the columns `weight_<place>`."""
    tables, owners = [], []
    for group in stored_together(records):
        first = records[group[0]]
        if first.part:
            rows, owner = _of_parts([records[index] for index in group], table, is_wanted)
        else:
            rows = first.read(table, is_wanted)
            owner = np.zeros(len(rows), int)
            if table == "beats":
                rows.columns = _weights_by_place(rows.columns, first)
        tables.append(rows)
        owners.append(np.array(group)[owner])
    rows = pd.concat([rows for rows in tables if len(rows)] or tables[:1], ignore_index=True)
    owner = np.concatenate(owners)
    if (np.diff(owner) >= 0).all():
        return Rows(rows, owner)
    order = owner.argsort(kind="stable")
    return Rows(rows.take(order).reset_index(drop=True), owner[order])


def minute_trends(records: Sequence[StoredRecord], channels: Channels) -> MinuteTrends:
    """Of records that are `stored_together`."""
    if not records[0].part:
        (record,) = records
        columns = _arrays(record.minute_trends())
        unknown = np.full(len(columns["start_s"]), np.nan)
        names = record.kinds()
        of_channels = {
            measure: np.array([columns.get(f"{measure}_{name}", unknown) for name in names])
            for measure in CHANNEL_TRENDS
        }
        return MinuteTrends(np.zeros(len(unknown), int), columns, of_channels)

    minutes, owner = _of_parts(records, "trends")
    rows, row_owner = _of_parts(records, "channel_trends")
    listed = pd.MultiIndex.from_arrays([owner, minutes.start_s])
    minute = listed.get_indexer(pd.MultiIndex.from_arrays([row_owner, rows.start_s]))
    values = np.full((len(CHANNEL_TRENDS), channels.kinds.shape[1], len(minutes)), np.nan)
    values[:, channels.places(row_owner, rows.channel), minute] = rows[list(CHANNEL_TRENDS)].to_numpy(float).T
    return MinuteTrends(owner, _arrays(minutes), dict(zip(CHANNEL_TRENDS, values, strict=True)))


def monitor_minutes(records: Sequence[StoredRecord]) -> dict[str, Columns]:
    """The table `numerics` of each record that has one, by its name."""
    records = [record for record in records if record.part or record.file("numerics")]
    if not records:
        return {}
    table, owner = read_rows(records, "numerics")
    columns = _arrays(table)
    present, first, counts = np.unique(owner, return_index=True, return_counts=True)
    return {
        records[index].name: {name: values[start:stop] for name, values in columns.items()}
        for index, start, stop in zip(present, first, first + counts, strict=True)
    }


def _of_parts(records: Sequence[StoredRecord], table: str, is_wanted: Wanted = all_but_time) -> Rows:
    parts = {record.name: record.part for record in records}
    rows, owner = read_parts(records[0].folder, table, parts, is_wanted)
    if "weights" in rows.column_names:
        rows = _with_a_column_for_each_weight(rows)
    nullable = {pa.bool_(): pd.BooleanDtype()} if table == "pulses" else {}  # only an arterial pulse can be `valid`
    return Rows(rows.to_pandas(types_mapper=nullable.get), owner)


def _with_a_column_for_each_weight(rows: pa.Table) -> pa.Table:
    counts = pc.list_value_length(rows["weights"]).to_numpy()
    weights = np.full((len(rows), counts.max(initial=0)), np.nan, np.float32)
    weights[np.arange(weights.shape[1]) < counts[:, None]] = pc.list_flatten(rows["weights"]).to_numpy()
    rows = rows.drop_columns("weights")
    for place, of_channel in enumerate(weights.T):
        rows = rows.append_column(f"weight_{place}", pa.array(of_channel))
    return rows


def _weights_by_place(columns: pd.Index, record: StoredRecord) -> list[str]:
    by_place = {f"weight_{name}": f"weight_{place}" for place, name in enumerate(record.kinds())}
    return [by_place.get(column, column) for column in columns]


def _arrays(table: pd.DataFrame) -> Columns:
    return dict(zip(table.columns, table.to_numpy(float).T, strict=True))


# One file.


def describe_channels(channels: Sequence[Channel]) -> str:
    """As a cell of summary.csv: "II (ecg); ART (abp)". The other tables know a channel only by its name."""
    return "; ".join(f"{channel.name} ({channel.kind})" for channel in channels)


def read_table(path: Path, is_wanted: Wanted = lambda _: True) -> pd.DataFrame:
    """Text comes back as it was before it was made safe for spreadsheets, and is "" in an empty cell."""
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path.absolute(), columns=list(filter(is_wanted, pq.read_schema(path).names)))
        return _read_csv(path, is_wanted)
    except ValueError as error:
        raise RecordError(f"{path}: cannot be read as a table of results ({error})") from None


def _read_csv(path: Path, is_wanted: Wanted) -> pd.DataFrame:
    with path.open(encoding="utf-8") as file:
        names = next(csv.reader(file), [])
    wanted = list(filter(is_wanted, names))
    is_classified = any(name.startswith("p_") for name in names)
    as_text = [name for name in wanted if name in TEXTS or (name == "prediction" and is_classified)]
    types = {"valid": "boolean", **dict.fromkeys(as_text, str)}
    table = pd.read_csv(path, usecols=wanted, dtype=types, keep_default_na=False, na_values=[""])
    if table.empty:  # pandas would take the numbers for objects
        table = table.astype({name: float for name in wanted if name not in types})
    for name in as_text:
        cells = table[name].fillna("").tolist()
        texts = {cell: unescaped(cell) for cell in set(cells)}
        table[name] = pd.Series([texts[cell] for cell in cells], dtype=str)
    table.columns = list(map(unescaped, wanted))
    return table
