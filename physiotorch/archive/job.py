"""What a command does to a record, in the steps that the pipeline overlaps and batches."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch

from physiotorch.records import Found, Record, RecordError, Source
from physiotorch.records.clock import Columns
from physiotorch.records.record import cardiac_channels

Row = dict[str, Any]  # the cells of a table's row, by column
Append = Callable[[str, Columns], None]  # adds rows to a table of a dataset; their `record` is an index into the part


class Outcome(NamedTuple):
    """The result of a finished record, as plain values."""

    summary: Row  # its cells in summary.csv
    rows: Sequence[Row] = ()  # its rows in the job's common table

    def with_cells(self, **cells: Any) -> "Outcome":
        return Outcome(self.summary | cells, self.rows)


class Computed(NamedTuple):
    """A record whose parts have all been computed."""

    found: Found
    source: Source
    results: Iterable[Any]  # one for each part. Those of a long record are read from the disk, each time they are used


@dataclass(frozen=True)
class Job:
    """Its steps may run in a process that has no device. So only methods that are marked `on_device` may use one."""

    table_format: str
    device: torch.device
    reading: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # options of `read`

    command: ClassVar[str]
    computes_outside_batches: ClassVar[bool] = False  # `load` or `finish` use the device, so they cannot be forked
    summary_columns: ClassVar[tuple[str, ...]] = ()
    result_types: ClassVar[tuple[type, ...]] = ()  # in the results of `compute`; with them a long record resumes midway

    @property
    def table_columns(self) -> tuple[str, ...]:
        """The columns of `<command>.csv`, if the job has such a table."""
        return ()

    @property
    def table_file(self) -> str:
        return f"{self.command}.{'csv' if self.table_format == 'csv' else 'parquet'}"

    def settings(self) -> dict[str, Any]:
        """Everything that the results depend on, besides the record and the release."""
        raise NotImplementedError

    def wants(self, path: Path) -> bool:
        """Whether there is anything to do for the record in this file."""
        return True

    def own_settings(self, path: Path) -> dict[str, Any]:
        """The settings that apply only to the record in this file."""
        return {}

    def parts(self, source: Source, path: Path) -> Sequence[Any]:
        """The pieces in which a record is loaded, so that memory does not grow with its length."""
        return [None]

    def load(self, source: Source, part: Any) -> Any:
        """Runs on a loader thread, or in a process of its own."""
        raise NotImplementedError

    def size(self, loaded: Any) -> int:
        """The size of a loaded part, in samples."""
        raise NotImplementedError

    def compute(self, loaded: Sequence[Any]) -> Sequence[Any]:
        """A result for each part in a batch. The parts may come from many records."""
        raise NotImplementedError

    def record_files(self, name: str) -> list[str]:
        """The files that `finish` may write, so that a name conflict fails before the record is computed."""
        return []

    def join(self, records: Sequence[Computed]) -> Sequence[Any]:
        """For each record, what `finish` writes. The records are those that one batch has completed."""
        return [record.results for record in records]

    def finish(self, found: Found, source: Source, results: Any, drafts: Path) -> Outcome:
        """Write a record's files into the folder `drafts`. `results` are from `join`."""
        raise NotImplementedError

    def finish_part(self, records: Sequence[Computed], append: Append) -> Sequence[Outcome | RecordError]:
        """In place of `join` and `finish`, for a dataset. This one suits a job without files for each record.

        A record of which no row was appended may get an error as its outcome. Raising it would split the part.
        """
        assert not self.record_files("any"), "`finish` would write them into the working folder"
        outcomes: list[Outcome | RecordError] = []
        for (found, source, _), results in zip(records, self.join(records), strict=True):
            try:
                outcomes.append(self.finish(found, source, results, Path()))
            except RecordError as error:
                outcomes.append(error)
        return outcomes

    def used_channels(self, outline: Record, summary: Row) -> Sequence[str]:
        """The channels that the results came from. `summary` is the one that `finish` returned."""
        return [channel.name for channel in cardiac_channels(outline)]

    def failure(self, path: Path, message: str) -> Outcome:
        return Outcome({"status": "failed", "message": message})

    def other_rows(self) -> Sequence[Row]:
        """Rows of the common table that belong to no record of the call."""
        return ()

    def common_files(self) -> list[str]:
        """The files that cover all records, besides the summary."""
        return [self.table_file] if self.table_columns else []

    def close(self, summary: Sequence[Row], drafts: Path) -> None:
        """Write the other `common_files` into `drafts`. It runs on rank 0, when all records are done."""


def sample_count(record: Record) -> int:
    return sum(len(channel.samples) for channel in record.channels)
