"""The stretches in which a recording of any length is worked through."""

import math
from itertools import pairwise
from typing import NamedTuple

from physiotorch.records.record import Record, Source

SPAN_S = 340.0  # templates and delays are learnt within a span
CONTEXT_S = 12.0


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
    return Span(source.crop(start_s - CONTEXT_S, end_s + CONTEXT_S), start_s, end_s, source.start_s)


def spans_of(source: Source) -> list[Span]:
    return [read_span(source, *limits) for limits in span_limits(source)]
