"""The analysis of spans: gridded and computed in batches, and then brought to the CPU in one copy."""

import enum
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.analysis.batch import Analyzer, BatchAnalysis, GradedRows
from physiotorch.batching import Table
from physiotorch.beats import TRUSTED, Beats
from physiotorch.beats.batch import BeatBatch
from physiotorch.beats.delays import LAGS
from physiotorch.devices import download_tables
from physiotorch.quality.grading import Grades
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.tables import Graded, pulses_in_span, ungraded, windows_in_span
from physiotorch.records import Kind, Source
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import view
from physiotorch.signals import Signals
from physiotorch.signals.batch import Place
from physiotorch.signals.rate import FS
from physiotorch.signals.spans import Span, is_blank, map_spans, read_span, span_limits

SPANS_AT_ONCE = 16  # of a recording on disk: an hour and a half


class Parts(enum.Flag):
    """What a job needs of the analysis."""

    BEATS = enum.auto()
    DOUBTFUL_QUALITY = enum.auto()  # only of spans where a pulse wave decides whether any channel is usable
    QUALITY = enum.auto()


WHOLE = Parts.BEATS | Parts.QUALITY


class SpanAnalysis(NamedTuple):
    """A span's result, with what it takes to join it to its neighbors. It can be stored without pickling."""

    beats: Beats  # with the span's context; none, unless they were asked for
    graded: list[Graded]  # each pulse wave; one that was not graded counts as missing
    kinds: list[str]  # (channel,)
    delay_votes: Tensor  # (channel, LAGS)
    size: Tensor  # (channel,) the usual size
    gaps_if_loud_s: Tensor  # of a span without beats, if it proves as loud as those with beats: noise, and no asystole


def analyze_spans(
    analyzer: Analyzer, spans: Sequence[Span], device: torch.device, parts: Parts = WHOLE
) -> list[SpanAnalysis]:
    """Analyze the spans in batches. Those without any sample are skipped, and get an empty result."""

    def work(alike: list[Span], signals: Signals) -> list[SpanAnalysis]:
        return unbatch(BatchAnalysis(analyzer, signals, with_types=Parts.BEATS in parts), alike, parts)

    cardiac = [_cardiac(span) for span in spans]
    blank = [is_blank(span) for span in cardiac]
    with_samples = [span for span, is_empty in zip(cardiac, blank, strict=True) if not is_empty]
    results = iter(map_spans(work, with_samples, device, analyzer.needs_despiking))
    return [_nothing(span) if is_empty else next(results) for span, is_empty in zip(cardiac, blank, strict=True)]


def analyze_source(
    analyzer: Analyzer, source: Source, device: torch.device, parts: Parts, names: Sequence[str] | None = None
) -> list[SpanAnalysis]:
    """Each span of a recording, or of its channels `names`, with the samples of only a few in memory at a time."""
    limits = span_limits(source)
    results = []
    for first in range(0, len(limits), SPANS_AT_ONCE):
        spans = [read_span(source, *pair) for pair in limits[first : first + SPANS_AT_ONCE]]
        if names is not None:
            spans = [span._replace(record=span.record.select(names)) for span in spans]
        results += analyze_spans(analyzer, spans, device, parts)
    return results


def unbatch(batch: BatchAnalysis, spans: Sequence[Span], parts: Parts = WHOLE) -> list[SpanAnalysis]:
    """`spans` are those whose records the batch's signals were stacked from."""
    beats = batch.beats(with_delays=Parts.QUALITY in parts)._asdict() if Parts.BEATS in parts else {}
    beats, graded = _download(batch, spans, beats, batch.quality if Parts.QUALITY in parts else [])
    results = [_of_item(BeatBatch(**beats), item, span) if beats else _nothing(span) for item, span in enumerate(spans)]

    if Parts.DOUBTFUL_QUALITY in parts:
        doubtful = {item for item, result in enumerate(results) if not _leads_suffice(result)}
        _, graded = _download(batch, spans, {}, batch.quality_of(doubtful))

    def graded_of(item: int) -> list[Graded]:
        places = _pulse_places(item, spans[item])
        return [graded[place] for place in places] if graded.keys() >= set(places) else ungraded(spans[item])

    return [result._replace(graded=graded_of(item)) for item, result in enumerate(results)]


def _download(
    batch: BatchAnalysis, spans: Sequence[Span], beats: Table, kinds: Sequence[GradedRows]
) -> tuple[Table, dict[Place, Graded]]:
    tables = [table for rows in kinds for table in (rows.grades._asdict(), rows.pulses)]
    beats, *tables = download_tables([beats, *tables])
    graded: dict[Place, Graded] = {}
    for rows, grades, pulses in zip(kinds, tables[::2], tables[1::2], strict=True):
        graded.update(_by_channel(GradedRows(rows.places, Grades(**grades), pulses), spans, batch.pulses_from / FS))
    return beats, graded


def _of_item(batch: BeatBatch, item: int, span: Span) -> SpanAnalysis:
    """Without its grades."""
    kinds = [str(channel.kind) for channel in span.record.channels]
    beats = batch.beats_of(item, span.record)
    gaps_if_loud_s = beats.gaps_s if len(beats) else batch.gaps_and_noise_s(item, span.record)
    channels = slice(len(kinds))
    return SpanAnalysis(beats, [], kinds, batch.delay_votes[item, channels], batch.size[item, channels], gaps_if_loud_s)


def _by_channel(rows: GradedRows, spans: Sequence[Span], pulses_from_s: float) -> Iterator[tuple[Place, Graded]]:
    for row, (item, channel) in enumerate(rows.places):
        span = spans[item]
        row_start_s = span.record.start_s + pulses_from_s
        windows = windows_in_span(row_start_s, span)
        grades = Grades._make(field[row, windows] for field in rows.grades)
        pulses = pulses_in_span(rows.pulses, row, row_start_s, span)
        yield (item, channel), Graded(span.record.channels[channel].name, pulses, grades)


def _leads_suffice(result: SpanAnalysis) -> bool:
    """Whether a lead is usable in every second, whatever the pulse waves are like."""
    leads = [i for i, kind in enumerate(result.kinds) if kind == Kind.ECG]
    return bool((result.beats.trust[leads] >= TRUSTED).any(0).all())


def _pulse_places(item: int, span: Span) -> list[Place]:
    return [(item, i) for i, channel in enumerate(span.record.channels) if channel.kind in PULSATILE]


def _cardiac(span: Span) -> Span:
    """Keep the cardiac channels. The start time is dropped too, since results cached on disk hold only plain values."""
    return span._replace(record=replace(span.record.only(*CARDIAC), start_time=None))


def _nothing(span: Span) -> SpanAnalysis:
    """The result of a span without any samples: one gap."""
    record = view(span.record, span.start_s, span.end_s)
    names = tuple(channel.name for channel in record.channels)
    kinds = [str(channel.kind) for channel in record.channels]
    whole_s = torch.tensor([[record.start_s, record.end_s]], dtype=torch.float64)
    beats = replace(Beats.none(names, record.start_s, record.end_s), gaps_s=whole_s)
    return SpanAnalysis(beats, ungraded(span), kinds, torch.zeros(len(names), LAGS), torch.zeros(len(names)), whole_s)
