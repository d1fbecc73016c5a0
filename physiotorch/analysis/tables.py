"""The tables of a batch of records. They are derived on the device as padded rows, and come down flat."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from physiotorch.analysis.trends import TYPE_COUNTS, arrival_times, beat_trends, channel_trends, minute_edges
from physiotorch.batching import Table
from physiotorch.beats.episodes import AtrialRhythm, find_episodes
from physiotorch.beats.rows import BeatRows
from physiotorch.dsp.padded import upload_rows
from physiotorch.quality.tables import PRESSURES, QualityRows
from physiotorch.records import Kind
from physiotorch.records.clock import Columns
from physiotorch.signals.rate import WINDOW_S
from physiotorch.signals.spans import Limits

EVERYTHING = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Joined:
    """The analysis of whole records, or of sections of long ones."""

    beats: BeatRows
    quality: QualityRows
    usable: Tensor  # (row, channel, second)


@dataclass(frozen=True, eq=False)
class Extents:
    """The channels and the times that each row's tables cover."""

    is_channel: Tensor  # (row, channel): false for padding
    is_lead: Tensor
    own_s: Tensor  # (row, 2): a section reaches a span beyond this, for the intervals that cross it
    minute_edges_s: Tensor

    @classmethod
    def of(
        cls, kinds: Sequence[Sequence[str]], width: int, records: Sequence[Limits], own: Limits = EVERYTHING
    ) -> "Extents":
        """`records` are the limits of each row's whole record, from whose start the minutes count."""
        names = np.array([[*of_row, *[""] * (width - len(of_row))] for of_row in kinds], str)
        covered = [(max(own[0], start_s), min(own[1], end_s)) for start_s, end_s in records]
        return cls(
            torch.from_numpy(names != ""),
            torch.from_numpy(names == Kind.ECG.value),
            torch.tensor([own] * len(records), dtype=torch.float64),
            minute_edges([start_s for start_s, _ in records], covered),
        )

    def holds(self, time_s: Tensor) -> Tensor:
        """Whether the times (row, ...) are their row's own. Padding is not."""
        start_s, end_s = self.own_s.T.reshape(2, -1, *[1] * (time_s.ndim - 1))
        return (time_s >= start_s) & (time_s < end_s)


@dataclass(frozen=True, eq=False)
class Course:
    """What is needed for the tables that cannot be derived a section at a time."""

    beats: BeatRows
    channel: Tensor  # (row, wave)
    artifacts_s: Tensor  # (row, wave, artifact, 2)
    windows: Tensor  # (row, 2): how many are good, and how many there are

    @classmethod
    def of(cls, rows: Joined, extents: Extents) -> "Course":
        quality = rows.quality
        counted = quality.is_window & extents.holds(quality.window_s)[:, None]
        windows = torch.stack([counted & quality.is_good, counted], 1).sum((2, 3))
        return cls(rows.beats, quality.channel, quality.artifacts_s(), windows)


@dataclass(frozen=True, eq=False)
class Trends:
    """The measures that combine beats and pulses."""

    is_minute: Tensor  # (row, minute): false for padding
    by_minute: Table  # (row, minute)
    by_channel: Table  # (row, channel, minute)
    arrival_s: Tensor  # (row, wave, pulse)

    @classmethod
    def of(cls, rows: Joined, extents: Extents, atrial: AtrialRhythm) -> "Trends":
        edges_s, is_lead = upload_rows((extents.minute_edges_s, extents.is_lead), rows.usable.device)
        arrival_s = arrival_times(rows.beats, rows.quality, is_lead)
        by_minute = {"start_s": edges_s[:, :-1], **beat_trends(rows.beats, atrial, is_lead, edges_s)}
        by_channel = channel_trends(rows.beats, rows.quality, rows.usable, arrival_s, edges_s)
        return cls(edges_s.diff() > 0, by_minute, by_channel, arrival_s)

    def in_row(self, row: int, quality: QualityRows, kinds: Mapping[str, str]) -> tuple[Columns, np.ndarray]:
        """One record's table, and the arrival times (pulse,) of its `quality`. All must be on the CPU."""
        is_minute = self.is_minute.numpy()[row]
        by_minute, by_channel = (
            {name: column.numpy()[row][..., is_minute] for name, column in table.items()}
            for table in (self.by_minute, self.by_channel)
        )
        is_pulse = quality.onset_s.numpy()[row] < np.inf
        return wide_trends(by_minute, by_channel, kinds), self.arrival_s.numpy()[row][is_pulse]


class Padded(NamedTuple):
    """A table with the axes (row, ...). Its columns broadcast to `is_real`, and may have further axes."""

    is_real: Tensor
    columns: Table


def section_tables(rows: Joined, extents: Extents, atrial: AtrialRhythm) -> dict[str, Padded]:
    """Text is given as numbers: `channel` counts the row's channels, and the others index the lists of their names."""
    beats, quality = rows.beats, rows.quality
    trends = Trends.of(rows, extents, atrial)
    is_minute = trends.is_minute
    channel = torch.arange(extents.is_channel.shape[1], device=is_minute.device)[:, None]
    wave = quality.channel[..., None].int()
    window_s = quality.window_s[:, None]
    of_beats = {"time_s": beats.time_s, "interval_s": beats.interval_s, "confidence": beats.confidence}
    of_beats |= {"weights": beats.weights, "type": beats.type.byte(), "supraventricular": beats.supraventricular}
    of_pulses = {
        "channel": wave,
        "onset_s": quality.onset_s,
        "measures": quality.measures,
        "arrival_s": trends.arrival_s,
    }
    of_windows = {"channel": wave, "start_s": window_s, "end_s": window_s + WINDOW_S}
    of_windows |= {"p_good": quality.p_good, "fault": quality.fault}
    of_channels = {"start_s": trends.by_minute["start_s"][:, None], "channel": channel, **trends.by_channel}
    return {
        "beats": Padded(extents.holds(beats.time_s), of_beats),
        "pulses": Padded(extents.holds(quality.onset_s), of_pulses),
        "windows": Padded(quality.is_window & extents.holds(window_s), of_windows),
        "trends": Padded(is_minute, trends.by_minute),
        "channel_trends": Padded(extents.is_channel[..., None] & is_minute[:, None], of_channels),
    }


def record_tables(course: Course, atrial: AtrialRhythm) -> dict[str, Padded]:
    """`annotations` has what an annotation file needs of each beat, and `summary` has one row for each record."""
    beats = course.beats
    start_s, end_s = course.artifacts_s.unbind(-1)
    listed = {
        "stretches": beats.listed_stretches(),
        "artifacts": {"channel": course.channel[..., None], "start_s": start_s, "end_s": end_s},
        "episodes": find_episodes(beats, atrial),
    }
    annotations = {"time_s": beats.time_s, "type": beats.type.byte()}
    annotations |= {"supraventricular": beats.supraventricular, "undecided": atrial.undecided}
    return {
        **{name: Padded(table["start_s"] < torch.inf, table) for name, table in listed.items()},
        "annotations": Padded(beats.is_beat, annotations),
        "summary": Padded(torch.ones_like(beats.start_s, dtype=torch.bool), _summary(course)),
    }


def flat(tables: Mapping[str, Padded]) -> dict[str, Table]:
    """The real rows of each table, in order, with the number of their `record`. The host waits once."""
    counts = torch.stack([table.is_real.sum() for table in tables.values()]).tolist()
    return {name: _flat(table, count) for (name, table), count in zip(tables.items(), counts, strict=True)}


def wide_trends(by_minute: Columns, by_channel: Columns, kinds: Mapping[str, str]) -> Columns:
    """One record's `Trends` as one table, whose columns are named after the channels."""
    counts = {name: by_minute[name].astype(int) for name in TYPE_COUNTS if not np.isnan(by_minute[name]).any()}
    measures: dict[str, Sequence[str]] = {Kind.ABP: (*PRESSURES, "arrival_s"), Kind.PPG: ("arrival_s",)}
    columns = by_minute | counts
    for i, (name, kind) in enumerate(kinds.items()):
        columns |= {f"{measure}_{name}": by_channel[measure][i] for measure in measures.get(kind, ())}
    return columns | {f"usable_{name}": by_channel["usable"][i] for i, name in enumerate(kinds)}


def _summary(course: Course) -> Table:
    beats = course.beats
    good, windows = course.windows.unbind(-1)
    return {
        "message": beats.message,
        "beats": beats.is_beat.sum(-1),
        "heart_rate": beats.heart_rate,
        "usable_share": beats.usable_share,
        "good_share": good / windows,
        "fibrillation_s": beats.seconds_of("fibrillation"),
    }


def _flat(table: Padded, count: int) -> Table:
    shape = table.is_real.shape
    is_real = table.is_real.flatten()
    index = torch.nonzero_static(is_real, size=count)[:, 0] if count else is_real[:0].long()
    columns = {"record": (index // max(shape[1:].numel(), 1)).int()}
    for name, column in table.columns.items():
        each = column.shape[len(shape) :]
        columns[name] = column.expand(*shape, *each).reshape(shape.numel(), *each).index_select(0, index)
    return columns
