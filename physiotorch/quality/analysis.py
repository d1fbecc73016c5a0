"""From spans of records to the pulses and window features of each PPG and arterial channel, in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from physiotorch.batching import Table, map_alike, map_nested
from physiotorch.devices import download
from physiotorch.quality.agreement import find_qrs
from physiotorch.quality.features import WINDOW_S
from physiotorch.quality.onsets import DETECTORS, PULSATILE, Detector
from physiotorch.quality.pressure import measure_pressures
from physiotorch.quality.pulses import LONGEST_PULSE_S, Pulses
from physiotorch.records import Channel, Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, cut
from physiotorch.signals.rate import CELL, FS
from physiotorch.signals.spans import BEYOND, Span, map_spans, sample_of

Result = TypeVar("Result")
LENGTH_STEP = 64 * CELL  # a row's padded length depends on itself alone, so that a batch equals its items
ROUNDING = 1e-6
ASSESSED = (*PULSATILE, Kind.ECG)  # the leads only lend their support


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


def padded_length(size: float) -> int:
    """With room for the last pulse, so that its length does not depend on the padding."""
    return LENGTH_STEP * (math.floor((size + LONGEST_PULSE_S * FS) / LENGTH_STEP) + 1)


def find_pulses(signals: Signals, qrs: Tensor, excerpts: Sequence[Excerpt], length: int, detector: Detector) -> Pulses:
    """In `excerpts` of single channels of one kind. `qrs` is from `find_qrs`."""
    as_signals = Signals(signals.samples[:, :1], qrs[:, None], ((Kind.ECG,),) * len(signals))
    own_qrs = cut(as_signals, [excerpt._replace(channels=[0]) for excerpt in excerpts], length).mask[:, 0]
    return Pulses.find(cut(signals, excerpts, length), detector, own_qrs)


def map_rows(work: Work[Result], spans: Sequence[Span], signals: Signals, onsets: str) -> list[list[Result]]:
    """Find the pulses of each PPG and arterial channel of gridded spans, and let `work` make a result of each row."""

    def shape(row: Row) -> tuple[Kind, int]:
        return row.channel.kind, padded_length((row.span.record.end_s - row.start_s) * FS)

    def excerpt(row: Row) -> Excerpt:
        first, stop = sample_of(row.span, row.start_s), sample_of(row.span, row.span.record.end_s) + BEYOND
        return Excerpt(row.item, [row.number], first, stop - first)

    def run(shape: tuple[Kind, int], rows: list[Row]) -> Iterator[Result]:
        kind, length = shape
        return work(rows, find_pulses(signals, qrs, [excerpt(row) for row in rows], length, DETECTORS[onsets][kind]))

    qrs = find_qrs(signals)
    rows = [
        [Row(span, item, number) for number, kind in enumerate(kinds) if kind in PULSATILE]
        for item, (span, kinds) in enumerate(zip(spans, signals.kinds, strict=True))
    ]
    return map_nested(lambda flat: map_alike(run, flat, shape, lambda _: len(flat)), rows)


def map_pulses(
    work: Work[Result], spans: Sequence[Span], device: torch.device, onsets: str = "robust"
) -> list[list[Result]]:
    """`map_rows` for spans that are not yet gridded."""
    return map_spans(partial(map_rows, work, onsets=onsets), spans, device, ASSESSED)


def measure_pulses(spans: Sequence[Span], device: torch.device) -> list[list[Table]]:
    """For each span, the `pulse_tables` of its PPG and arterial channels."""
    return map_spans(partial(map_rows, pulse_tables, onsets="robust"), spans, device, PULSATILE)


def pulse_tables(rows: list[Row], pulses: Pulses, columns: Table | None = None) -> Iterator[Table]:
    """For each row, the whole pulses that start in its span: their times, `columns` and, if arterial, pressures."""
    columns = pulse_columns(pulses) | (columns or {})
    return split_by_row(rows, dict(zip(columns, download(list(columns.values())), strict=True)))


def pulse_columns(pulses: Pulses) -> Table:
    columns = {"row": pulses.row, "whole": pulses.whole}
    columns |= {"onset_s": pulses.onset.double() / FS, "duration_s": pulses.length / FS}
    return columns | measure_pressures(pulses)._asdict() if pulses.arterial else columns


def split_by_row(rows: list[Row], columns: Table) -> Iterator[Table]:
    """From `pulse_columns` and others, on the CPU."""
    arrays = {name: values.numpy() for name, values in columns.items()}
    number, whole = arrays.pop("row"), arrays.pop("whole")
    edges = number.searchsorted(range(len(rows) + 1))
    arrays["onset_s"] = onset_s = arrays["onset_s"] + np.array([row.start_s for row in rows])[number]
    for row, first, stop in zip(rows, edges[:-1], edges[1:], strict=True):
        # Two spans share a grid, but for rounding: half a sample keeps an onset at their seam in exactly one.
        at_s = onset_s[first:stop] + 0.5 / FS
        own = first + np.flatnonzero(whole[first:stop] & (at_s >= row.span.start_s) & (at_s < row.span.end_s))
        yield {name: torch.from_numpy(values[own]) for name, values in arrays.items()}
