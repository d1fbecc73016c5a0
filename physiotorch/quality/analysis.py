"""From spans of records to the pulses and window features of each PPG and arterial channel, in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from physiotorch.batching import Table, map_alike, map_nested
from physiotorch.quality.features import WINDOW_S, window_features
from physiotorch.quality.indices import Indices, grade_pulses
from physiotorch.quality.onsets import DETECTORS, PULSATILE
from physiotorch.quality.pressure import measure_pressures
from physiotorch.quality.pulses import Pulses
from physiotorch.records import Channel, Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, cut
from physiotorch.signals.rate import CELL, FS
from physiotorch.signals.spans import BEYOND, Span, map_spans, sample_of

Result = TypeVar("Result")
LENGTH_STEP = 350 * CELL  # a row's padded length depends on itself alone, so that a batch equals its items
ROUNDING = 1e-6


class Row(NamedTuple):
    """One channel of a span, on a grid that starts with a window."""

    span: Span
    item: int  # of the span in its batch
    number: int  # of the channel in the span

    @property
    def channel(self) -> Channel:
        return self.span.record.channels[self.number]

    @property
    def start_s(self) -> float:
        return self.span.origin_s + WINDOW_S * self._windows_before(self.span.record.start_s)

    @property
    def own_windows(self) -> slice:
        """Those that start in the span and end in the recording."""
        span, skipped = self.span, self._windows_before(self.span.record.start_s)
        whole = math.floor((span.record.end_s - span.origin_s) / WINDOW_S + ROUNDING)
        first = self._windows_before(span.start_s)
        return slice(first - skipped, max(min(self._windows_before(span.end_s), whole), first) - skipped)

    def _windows_before(self, time_s: float) -> int:
        return math.ceil((time_s - self.span.origin_s) / WINDOW_S - ROUNDING)


Work = Callable[[list[Row], Pulses], Iterator[Result]]


class Analysis(NamedTuple):
    """One channel of a span, on the CPU."""

    channel: str
    pulses: Table
    features: Tensor  # (window, FEATURES)


def padded_length(size: float) -> int:
    return LENGTH_STEP * (math.floor(size / LENGTH_STEP) + 1)


def map_rows(work: Work[Result], spans: Sequence[Span], signals: Signals, onsets: str) -> list[list[Result]]:
    """Find the pulses of each PPG and arterial channel of gridded spans, and let `work` make a result of each row."""

    def shape(row: Row) -> tuple[Kind, int]:
        return row.channel.kind, padded_length((row.span.record.end_s - row.start_s) * FS)

    def excerpt(row: Row) -> Excerpt:
        first, stop = sample_of(row.span, row.start_s), sample_of(row.span, row.span.record.end_s) + BEYOND
        return Excerpt(row.item, [row.number], first, stop - first)

    def run(shape: tuple[Kind, int], rows: list[Row]) -> Iterator[Result]:
        kind, length = shape
        return work(rows, Pulses.find(cut(signals, [excerpt(row) for row in rows], length), DETECTORS[onsets][kind]))

    rows = [
        [Row(span, item, number) for number, kind in enumerate(kinds) if kind in PULSATILE]
        for item, (span, kinds) in enumerate(zip(spans, signals.kinds, strict=True))
    ]
    return map_nested(lambda flat: map_alike(run, flat, shape, lambda _: len(flat)), rows)


def map_pulses(
    work: Work[Result], spans: Sequence[Span], device: torch.device, onsets: str = "robust"
) -> list[list[Result]]:
    """`map_rows` for spans that are not yet gridded."""
    return map_spans(partial(map_rows, work, onsets=onsets), spans, device, PULSATILE)


def measure_pulses(spans: Sequence[Span], device: torch.device) -> list[list[Table]]:
    """For each span, the `pulse_tables` of its PPG and arterial channels."""
    return map_pulses(pulse_tables, spans, device)


def analyse(rows: list[Row], pulses: Pulses, indices: Indices | None = None) -> Iterator[Analysis]:
    indices = indices or grade_pulses(pulses)
    features = window_features(pulses, indices).cpu()
    columns = {f"sqi{i}": sqi for i, sqi in enumerate(indices.sqi.T, 1)} | {"grade": indices.grade}
    for row, own, windows in zip(rows, pulse_tables(rows, pulses, columns), features, strict=True):
        yield Analysis(row.channel.name, own, windows[row.own_windows])


def pulse_tables(rows: list[Row], pulses: Pulses, columns: Table | None = None) -> Iterator[Table]:
    """For each row, the whole pulses that start in its span: their times, `columns` and, if arterial, pressures."""
    columns = {"onset_s": pulses.onset.double() / FS, "duration_s": pulses.length / FS, **(columns or {})}
    if rows[0].channel.kind is Kind.ABP:
        columns |= measure_pressures(pulses)._asdict()
    counts = pulses.row[pulses.whole].bincount(minlength=len(rows)).tolist()
    parts = {name: values[pulses.whole].cpu().split(counts) for name, values in columns.items()}
    for i, row in enumerate(rows):
        table = {name: values[i] for name, values in parts.items()}
        table["onset_s"] = onset_s = table["onset_s"] + row.start_s
        # Two spans share a grid, but for rounding: half a sample keeps an onset at their seam in exactly one.
        own = (onset_s + 0.5 / FS >= row.span.start_s) & (onset_s + 0.5 / FS < row.span.end_s)
        yield {name: values[own] for name, values in table.items()}
