"""The stretches in which a recording of any length is worked through."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import torch

from physiotorch.batching import batch_size, map_alike
from physiotorch.records.kinds import CARDIAC, Kind
from physiotorch.records.record import Record, Source, view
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


def read_span(source: Source, start_s: float, end_s: float) -> Span:
    return Span(view(source, start_s - CONTEXT_S, end_s + CONTEXT_S), start_s, end_s, source.start_s)


def spans_of(source: Source) -> list[Span]:
    return [read_span(source, *limits) for limits in span_limits(source)]


@torch.no_grad()
def map_spans(
    work: Callable[[list[Span], Signals], Iterable[Result]],
    spans: Sequence[Span],
    device: torch.device,
    kinds: Sequence[Kind] = CARDIAC,
    despike: bool = False,
) -> list[Result]:
    """Grid the channels of `kinds` once, in batches of like spans, and let `work` make a result of each span."""

    def shape(span: Span) -> tuple[int, float]:
        return max(len(span.record.channels), 1), ALIKE_S * max(math.ceil(span.record.duration_s / ALIKE_S), 1)

    def run(shape: tuple[int, float], alike: list[Span]) -> Iterable[Result]:
        records = [span.record for span in alike]
        return work(alike, stack_records(records, samples(shape[1]) + BEYOND, device, despike))

    chosen = [span._replace(record=span.record.only(*kinds)) for span in spans]
    return map_alike(run, chosen, shape, lambda shape: batch_size(math.prod(shape), device))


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
