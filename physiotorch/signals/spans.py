"""The stretches in which a recording of any length is worked through."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch

from physiotorch.batching import batch_size, map_alike
from physiotorch.devices import full_precision
from physiotorch.records.kinds import CARDIAC, Kind
from physiotorch.records.limits import DAY_S
from physiotorch.records.record import Record, Source, holds_samples, view
from physiotorch.signals.batch import Signals, stack_records
from physiotorch.signals.rate import FS, samples

Result = TypeVar("Result")

SPAN_S = 340.0  # templates and delays are learnt within a span
CONTEXT_S = 12.0
BEYOND = 2  # samples after the end, of which the first still counts as signal and the second is held as padding
SPANS_AT_ONCE = 16
ALIKE_S = 8.0  # spans that differ by less share a batch


class Span(NamedTuple):
    """The stretch from `start_s` to `end_s` of a recording that starts at `origin_s`."""

    record: Record  # the stretch, with CONTEXT_S of signal on either side
    start_s: float
    end_s: float
    origin_s: float


def span_limits(source: Source) -> list[tuple[float, float]]:
    """Start and end of spans of about equal length that cover `source`."""
    count = max(math.ceil(source.duration_s / SPAN_S), 1)
    starts = [source.start_s + round(i * source.duration_s / count) for i in range(count)]
    return list(pairwise([*starts, source.end_s]))


def sparse_limits(source: Source) -> list[tuple[float, float]]:
    """`span_limits`, with the spans joined in which the source is known to hold nothing, up to a day's worth."""
    limits: list[tuple[float, float]] = []
    for start_s, end_s in span_limits(source):
        joined = limits and end_s - limits[-1][0] <= DAY_S and _in_a_gap(source, limits[-1][0], end_s)
        limits.append((limits.pop()[0] if joined else start_s, end_s))
    return limits


def read_span(source: Source, start_s: float, end_s: float) -> Span:
    if _in_a_gap(source, start_s, end_s):
        empty = replace(view(source, start_s, start_s), end_s=min(end_s + CONTEXT_S, source.end_s))
        return Span(empty, start_s, end_s, source.start_s)
    return Span(view(source, start_s - CONTEXT_S, end_s + CONTEXT_S), start_s, end_s, source.start_s)


def spans_of(source: Source) -> list[Span]:
    return [read_span(source, *limits) for limits in span_limits(source)]


def _in_a_gap(source: Source, start_s: float, end_s: float) -> bool:
    return not holds_samples(source, start_s - CONTEXT_S, end_s + CONTEXT_S)


@torch.no_grad()
def map_spans(
    work: Callable[[list[Span], Signals], Iterable[Result]],
    spans: Sequence[Span],
    device: torch.device,
    kinds: Sequence[Kind] = CARDIAC,
    despike: bool = False,
    blank: Callable[[Span], Result] | None = None,
) -> list[Result]:
    """Grid the channels of `kinds` once, in batches of like spans, and let `work` make a result of each span.

    A span without a single sample is left to `blank`, if there is one, and so costs nothing.
    """

    def shape(span: Span) -> tuple[int, float]:
        return max(len(span.record.channels), 1), ALIKE_S * max(math.ceil(span.record.duration_s / ALIKE_S), 1)

    def run(shape: tuple[int, float], alike: list[Span]) -> Iterable[Result]:
        records = [span.record for span in alike]
        with full_precision(device):
            return list(work(alike, stack_records(records, samples(shape[1]) + BEYOND, device, despike)))

    chosen = [span._replace(record=span.record.only(*kinds)) for span in spans]
    blanks = {i: blank(span) for i, span in enumerate(chosen) if blank and _is_blank(span)}
    others = [span for i, span in enumerate(chosen) if i not in blanks]
    results = iter(map_alike(run, others, shape, lambda shape: batch_size(math.prod(shape), device)))
    return [blanks[i] if i in blanks else next(results) for i in range(len(chosen))]


def _is_blank(span: Span) -> bool:
    rows = [channel.samples for channel in span.record.channels]
    return all(row[:1].isnan().all() for row in rows) and all(row.isnan().all() for row in rows)


def map_source(
    work: Callable[[list[Span], Signals], Iterable[Result]],
    source: Source,
    device: torch.device,
    names: Sequence[str] | None = None,
) -> list[Result]:
    """`map_spans` over a whole recording, or its channels `names`, with a few spans in memory at a time."""
    limits, results = span_limits(source), []
    for first in range(0, len(limits), SPANS_AT_ONCE):
        spans = [read_span(source, *own) for own in limits[first : first + SPANS_AT_ONCE]]
        if names is not None:
            spans = [span._replace(record=span.record.select(names)) for span in spans]
        results += map_spans(work, spans, device)
    return results


def sample_of(span: Span, time_s: float) -> int:
    """The place of a time on the span's grid."""
    return round((time_s - span.record.start_s) * FS)
