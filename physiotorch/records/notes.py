"""What a reader is asked for, and what it has understood."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from physiotorch.records.layout import Layout, Settings
from physiotorch.records.record import Source

Origin = Literal["as_written", "first_row"]
IGNORED = "the layout ignores it"


class ReadRequest(NamedTuple):
    path: Path
    name: str  # of the record
    fs: float | None
    origin: Origin | None
    settings: Settings

    def layout(self, columns: Sequence[str]) -> Layout:
        return Layout.of_file(self.settings, self.path, columns)


@dataclass
class ReaderNotes:
    """How a file was understood. The reason for each channel's kind is not here, but in its `guess`."""

    format: str
    clock: str = "the header states the rates"  # where the times and the rates come from
    columns: Sequence[str] = ()  # all names in the file, if there are more than those of its channels
    skipped: dict[str, str] = field(default_factory=dict)  # why a column is no channel
    remarks: list[str] = field(default_factory=list)  # each is worth a warning
    guessed: Settings = field(default_factory=dict)  # layout settings that reproduce the guessed time and long table
    has_loose_names: bool = False  # the names were not set by a recorder, so they are checked against the samples
    with_gain: set[str] = field(default_factory=set)  # the channels for which the file states a gain or a scale
    stated: Layout = field(default_factory=Layout)
    original_names: dict[str, str] = field(default_factory=dict)  # each channel's name before a layout renamed it


class OpenedFile(NamedTuple):
    source: Source
    notes: ReaderNotes

    @property
    def remark(self) -> str:
        """All that the user should be warned of, or ""."""
        return "; ".join(self.notes.remarks)
