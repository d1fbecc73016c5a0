"""Spans: the overlapping stretches in which a recording of any length is processed."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch

from physiotorch.batching import batch_size, map_alike
from physiotorch.devices import full_precision
from physiotorch.records.limits import DAY_S
from physiotorch.records.record import Record, Source, holds_samples, view
from physiotorch.records.stored import missing_in, stored_view
from physiotorch.signals.batch import Signals, Staged
from physiotorch.signals.rate import CELL, FS, WINDOW_S

Result = TypeVar("Result")

SPAN_S = 340.0  # the longest span; beat templates are learned within one
CONTEXT_S = 2 * WINDOW_S  # spans and their context are whole windows, so that beats and quality share one grid
# On a CPU each span is padded to a multiple of this, so that its result does not depend on the rest of the batch.
LENGTH_STEP = 64 * CELL
# On a GPU spans are padded to one of these, so that cuFFT needs few plans. The last holds the longest span,
# and the third a block of a forecast.
FIXED_LENGTHS = [LENGTH_STEP * steps for steps in (2, 8, 11, 20, 46)]

Shape = tuple[int, int]  # channels and samples
Limits = tuple[float, float]  # start and end, in seconds


class Span(NamedTuple):
    """The stretch of a recording from `start_s` to `end_s`."""

    record: Record  # the stretch, with CONTEXT_S of signal on either side
    start_s: float
    end_s: float

    @classmethod
    def whole(cls, record: Record) -> "Span":
        return cls(record, record.start_s, record.end_s)


def span_limits(source: Source) -> list[Limits]:
    """The limits of spans of about equal length that cover `source`."""
    count = max(math.ceil(source.duration_s / SPAN_S), 1)
    windows_each = source.duration_s / WINDOW_S / count
    starts = [source.start_s + WINDOW_S * round(i * windows_each) for i in range(count)]
    return list(pairwise([*starts, source.end_s]))


def sparse_limits(source: Source) -> list[Limits]:
    """`span_limits`, with consecutive spans that are known to be empty merged, up to a day long."""
    limits: list[Limits] = []
    for start_s, end_s in span_limits(source):
        if limits and end_s - limits[-1][0] <= DAY_S and _in_a_gap(source, limits[-1][0], end_s):
            limits[-1] = (limits[-1][0], end_s)
        else:
            limits.append((start_s, end_s))
    return limits


def read_span(source: Source, start_s: float, end_s: float, stored: bool = False) -> Span:
    """A `stored` span may keep its file's integers, and is then good only for `map_spans`."""
    if _in_a_gap(source, start_s, end_s):
        empty = replace(view(source, start_s, start_s), end_s=min(end_s + CONTEXT_S, source.end_s))
        return Span(empty, start_s, end_s)
    return Span((stored_view if stored else view)(source, start_s - CONTEXT_S, end_s + CONTEXT_S), start_s, end_s)


def _in_a_gap(source: Source, start_s: float, end_s: float) -> bool:
    return not holds_samples(source, start_s - CONTEXT_S, end_s + CONTEXT_S)


@torch.no_grad()
def map_spans(
    work: Callable[[list[Span], Signals], Iterable[Result]],
    spans: Sequence[Span],
    device: torch.device,
    despike: bool = False,
) -> list[Result]:
    """Resample the spans into batches, and return the result of `work` for each span."""

    def run(alike: list[Span], staged: Staged) -> Iterable[Result]:
        with full_precision(device):
            return list(work(alike, staged.to(device)))

    return map_staged(run, spans, device, despike)


def map_staged(
    work: Callable[[list[Span], Staged], Iterable[Result]],
    spans: Sequence[Span],
    device: torch.device,
    despike: bool = False,
) -> list[Result]:
    """The host's part of `map_spans`, which does not touch the device.

    On a CPU padding is costly, so spans are batched by shape. On a GPU each batch is costly, so all get the same shape.
    """

    def shape(span: Span) -> Shape:
        steps = math.ceil(span.record.duration_s * FS / LENGTH_STEP)
        return max(len(span.record.channels), 1), LENGTH_STEP * max(steps, 1)

    def run(shape: Shape, alike: list[Span]) -> Iterable[Result]:
        _, length = shape
        return work(alike, Staged.of([span.record for span in alike], length, device, despike))

    def size(shape: Shape) -> int:
        return batch_size(math.prod(shape) / FS, device)

    if device.type == "cpu" or not spans:
        return map_alike(run, spans, shape, size)
    channels, length = map(max, zip(*map(shape, spans), strict=True))
    fixed_length = next((fixed for fixed in FIXED_LENGTHS if fixed >= length), length)
    return map_alike(run, spans, lambda _: (channels, fixed_length), size)


def is_blank(span: Span) -> bool:
    """Whether all samples are missing. Checking each channel's first sample usually avoids the full scan."""
    rows = [channel.samples for channel in span.record.channels]
    return all(missing_in(row[:1]).all() for row in rows) and all(missing_in(row).all() for row in rows)
