"""What a command does to a record, in the steps that the pipeline overlaps and batches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch

from physiotorch.records import Record, Source


class Outcome(NamedTuple):
    """What is left of a finished record, as plain values."""

    summary: dict[str, Any]  # its cells in summary.csv
    rows: Sequence[dict[str, Any]] = ()  # its rows in the job's common table
    files: Sequence[str] = ()  # its own files, relative to the output folder


@dataclass(frozen=True)
class Job:
    out: Path
    table_format: str
    device: torch.device
    reading: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # options of `open_record`

    command: ClassVar[str]
    summary_columns: ClassVar[tuple[str, ...]] = ()
    table_columns: ClassVar[tuple[str, ...]] = ()  # of `<command>.csv`, if the job has such a table

    def settings(self) -> dict[str, Any]:
        """All that the results depend on, besides the record and the release."""
        raise NotImplementedError

    def parts(self, source: Source) -> Sequence[Any]:
        """The pieces in which a record is loaded, so that memory does not grow with its length."""
        return [None]

    def load(self, source: Source, part: Any) -> Any:
        """Runs on a loader thread."""
        raise NotImplementedError

    def size(self, loaded: Any) -> int:
        """In samples."""
        raise NotImplementedError

    def compute(self, loaded: Sequence[Any]) -> Sequence[Any]:
        """A result for each of a batch of parts, which may be of many records."""
        raise NotImplementedError

    def finish(self, name: str, source: Source, results: Sequence[Any]) -> Outcome:
        """Join the results of a record's parts, and write its files."""
        raise NotImplementedError

    def close(self, summary: Sequence[dict[str, Any]]) -> None:
        """Runs once, on rank 0, when all records are done."""


def sample_count(record: Record) -> int:
    return sum(len(channel.samples) for channel in record.channels)
