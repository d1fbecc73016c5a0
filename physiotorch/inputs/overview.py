"""What was understood of each file, with the files that are laid out alike as one group."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from physiotorch.inputs.reading import open_settled
from physiotorch.records import Channel, Found, Kind
from physiotorch.records.errors import explain
from physiotorch.records.notes import ReaderNotes
from physiotorch.records.record import outline, start_time_of

LISTED_FILES = 5  # of a group, unless all are asked for
CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # these could act as terminal commands


class Overview(NamedTuple):
    found: Found
    notes: ReaderNotes
    remark: str
    channels: Sequence[Channel]  # without samples
    start_time: datetime | None
    duration_s: float

    @property
    def form(self) -> tuple[object, ...]:
        """What the files of a group have in common. Rates that are measured from a clock differ a little."""
        channels = tuple((channel.name, channel.kind, channel.unit, f"{channel.fs:.3g}") for channel in self.channels)
        return self.notes.format, self.notes.clock, channels, tuple(self.notes.skipped)


class Refusal(NamedTuple):
    found: Found
    message: str

    @property
    def form(self) -> str:
        """The cause, without the file's name and any numbers."""
        return re.sub(r"\d+", "", self.message.partition(": ")[2])


def look_at(found: Found, reading: dict[str, Any]) -> Overview | Refusal:
    """Open a record, and report how it was understood or why it was refused. `reading` has the options of `read`."""
    try:
        opened = open_settled(found.path, **reading)
        source = opened.source
        channels = outline(source).channels
    except Exception as error:
        return Refusal(found, explain(error, found.path))
    return Overview(found, opened.notes, opened.remark, channels, start_time_of(source), source.duration_s)


def grouped(files: Sequence[Any]) -> list[list[Any]]:
    """Group files by their `form`, the largest group first."""
    groups = defaultdict(list)
    for file in files:
        groups[file.form].append(file)
    return sorted(groups.values(), key=len, reverse=True)


def describe(understood: Sequence[Overview], refused: Sequence[Refusal], list_all: bool) -> Iterator[str]:
    """The lines that `physiotorch info` prints."""
    listed = None if list_all else LISTED_FILES
    groups = grouped(understood)
    for number, group in enumerate(groups, 1):
        yield f"Layout {number} of {len(groups)}: {_count(group)}"
        yield from (f"  {_printable(line)}".rstrip() for line in _describe_group(group, listed))
        yield ""
    for group in grouped(refused):
        yield f"Not read: {_count(group)}"
        yield from (f"  {_printable(file.message)}" for file in group[:listed])
        yield from (f"  {line}" for line in _more(group, listed))
        yield ""


def _describe_group(group: Sequence[Overview], listed: int | None) -> Iterator[str]:
    """The lines for one group. The channels and their reasons are those of its first file."""
    notes = group[0].notes
    channels = group[0].channels
    yield f"format: {notes.format}"
    yield f"clock:  {notes.clock}"
    yield ""
    yield from _aligned([("file", "start", "length", ""), *map(_file_row, group[:listed])])
    yield from _more(group, listed)
    if remarked := sum(bool(file.remark) for file in group[listed or len(group) :]):
        yield f"{remarked} of those have a warning"
    yield ""
    rows = [_channel_row(channel, notes) for channel in channels]
    rows += [(name or "the array", "-", "", "", f"passed over: {reason}") for name, reason in notes.skipped.items()]
    yield from _aligned([("channel", "kind", "unit", "rate", "why"), *rows])


def _file_row(file: Overview) -> tuple[str, ...]:
    start = file.start_time.isoformat(" ", "seconds") if file.start_time else "unknown"
    length = f"{file.duration_s:.4g} s" if file.duration_s < 600 else str(timedelta(seconds=round(file.duration_s)))
    return str(file.found.path), start, length, file.remark and f"warning: {file.remark}"


def _channel_row(channel: Channel, notes: ReaderNotes) -> tuple[str, ...]:
    reasons = [channel.guess.reason if channel.guess else "its kind was given"]
    stated = notes.stated.channel(notes.original_names[channel.name])
    if channel.kind is Kind.ABP and not channel.unit:
        reasons.append("it has no unit, and its level is plausible in mmHg")
    elif channel.unit:
        reasons.append(f"the unit is the {'layout' if stated.unit else 'file'}'s")
    rate = f"{channel.fs:.6g} Hz" if channel.fs >= 1 else f"every {1 / channel.fs:.4g} s"
    return channel.name, channel.kind, channel.unit or "none", rate, "; ".join(reasons)


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)) for row in rows)


def _count(group: Sequence[object]) -> str:
    return "1 file" if len(group) == 1 else f"{len(group)} files"


def _more(group: Sequence[object], listed: int | None) -> list[str]:
    return [f"and {len(group) - listed} more (--all lists them)"] if listed and len(group) > listed else []


def _printable(text: str) -> str:
    return CONTROL_CHARACTER.sub("?", text).encode(errors="replace").decode()
