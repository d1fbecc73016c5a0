"""The analysis of spans: gridded and computed in batches, whose results stay batches."""

import enum
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.analysis.batch import Analyzer, BatchAnalysis
from physiotorch.analysis.usable import LONGEST_PAUSE_S
from physiotorch.beats import TRUSTED
from physiotorch.beats import rows as beat_rows
from physiotorch.beats.batch import trusted_between_beats
from physiotorch.beats.delays import LAGS
from physiotorch.beats.rows import BeatRows
from physiotorch.devices import full_precision, upload
from physiotorch.dsp.padded import map_tensors, upload_rows
from physiotorch.dsp.windows import moving_max
from physiotorch.quality import tables as quality_rows
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.tables import QualityRows
from physiotorch.records import Kind, Source
from physiotorch.records.kinds import CARDIAC
from physiotorch.signals import Signals
from physiotorch.signals.batch import Staged
from physiotorch.signals.rate import FS, WINDOW_S, samples
from physiotorch.signals.spans import Span, is_blank, map_staged, read_span, span_limits

SPANS_AT_ONCE = 16  # of a recording on disk: an hour and a half
PADDING = beat_rows.PADDING | quality_rows.PADDING | {"gaps_if_loud_s": torch.inf}


class Parts(enum.Flag):
    """What a job needs of the analysis."""

    BEATS = enum.auto()
    DOUBTFUL_QUALITY = enum.auto()  # only of spans where a pulse wave decides whether any channel is usable
    QUALITY = enum.auto()


WHOLE = Parts.BEATS | Parts.QUALITY


@dataclass(frozen=True, eq=False)
class SpanRows:
    """The results of a batch of spans, with what it takes to join each to its neighbors."""

    beats: BeatRows  # with the span's context; one gap, unless they were asked for
    quality: QualityRows
    delay_votes: Tensor  # (span, channel, LAGS)
    size: Tensor  # (span, channel) the usual size
    gaps_if_loud_s: Tensor  # of a span without beats, if it proves as loud as those with beats: noise, and no asystole


class SpanResult(NamedTuple):
    """A span's place in its batch. It holds only plain values besides, so it can be stored without pickling."""

    batch: SpanRows
    row: int
    start_s: float
    end_s: float
    channels: tuple[str, ...]
    kinds: tuple[str, ...]
    is_whole: bool  # it has samples, and no context


def analyze_spans(
    analyzer: Analyzer, spans: Sequence[Span], device: torch.device, parts: Parts = WHOLE
) -> list[SpanResult]:
    """The results stay on the device."""

    def analyze(staged: Staged, times_s: Tensor) -> SpanRows:
        return analyze_staged(analyzer, staged, times_s, device, parts)

    return map_cardiac(analyze, spans, device, analyzer.needs_despiking)


def analyze_source(
    analyzer: Analyzer, source: Source, device: torch.device, parts: Parts, names: Sequence[str] | None = None
) -> list[SpanResult]:
    """Each span of a recording, or of its channels `names`, with the samples of only a few in memory at a time."""
    limits = span_limits(source)
    results = []
    for first in range(0, len(limits), SPANS_AT_ONCE):
        spans = [read_span(source, *pair) for pair in limits[first : first + SPANS_AT_ONCE]]
        if names is not None:
            spans = [span._replace(record=span.record.select(names)) for span in spans]
        results += analyze_spans(analyzer, spans, device, parts)
    return results


def map_cardiac(
    analyze: Callable[[Staged, Tensor], SpanRows], spans: Sequence[Span], device: torch.device, despike: bool
) -> list[SpanResult]:
    """The host's part of `analyze_spans`. Spans without any sample are skipped, and get an empty result."""

    def work(alike: list[Span], staged: Staged) -> list[SpanResult]:
        return results_in(analyze(staged, span_times(alike)), alike)

    cardiac = [span._replace(record=span.record.only(*CARDIAC)) for span in spans]
    blank = [is_blank(span) for span in cardiac]
    with_samples = [span for span, is_empty in zip(cardiac, blank, strict=True) if not is_empty]
    computed = iter(map_staged(work, with_samples, device, despike))
    empty = iter(blank_results([span for span, is_empty in zip(cardiac, blank, strict=True) if is_empty]))
    return [next(empty if is_empty else computed) for is_empty in blank]


@torch.inference_mode()
def analyze_staged(analyzer: Analyzer, staged: Staged, times_s: Tensor, device: torch.device, parts: Parts) -> SpanRows:
    """The device's part of `analyze_spans`. `times_s` is from `span_times`."""
    with full_precision(device):
        return span_rows(BatchAnalysis(analyzer, staged.to(device), with_types=Parts.BEATS in parts), times_s, parts)


def span_times(spans: Sequence[Span]) -> Tensor:
    """(span, 4): the start and end of each with its context, and without."""
    times_s = [(span.record.start_s, span.record.end_s, span.start_s, span.end_s) for span in spans]
    return torch.tensor(times_s, dtype=torch.float64)


def span_rows(batch: BatchAnalysis, times_s: Tensor, parts: Parts = WHOLE) -> SpanRows:
    """`times_s` are the `span_times` of the spans that the batch's signals were stacked from."""
    signals = batch.signals
    times_s = upload(times_s, signals.device)
    start_s, end_s, limits_s = times_s[:, 0], times_s[:, 1], times_s[:, 2:]
    graded = batch.quality if Parts.QUALITY in parts else []
    windows = (signals.samples.shape[-1] - batch.pulses_from) // samples(WINDOW_S)
    if Parts.BEATS not in parts:
        quality = QualityRows.of(signals.kinds, graded, start_s, limits_s, windows)
        return _without_beats(quality, limits_s, signals.kinds)

    found = batch.beats(with_delays=Parts.QUALITY in parts)
    beats, gaps_if_loud_s = found.rows(start_s, end_s)
    if batch.analyzer.classic:
        beats = trusted_between_beats(beats)
    if Parts.DOUBTFUL_QUALITY in parts and signals.places(*PULSATILE):
        graded = batch.quality_of({item for item, suffice in enumerate(_leads_suffice(beats, signals)) if not suffice})
    quality = QualityRows.of(signals.kinds, graded, start_s + batch.pulses_from / FS, limits_s, windows)
    return SpanRows(beats, quality, found.delay_votes, found.size, gaps_if_loud_s)


def results_in(batch: SpanRows, spans: Sequence[Span]) -> list[SpanResult]:
    def result(row: int, span: Span) -> SpanResult:
        names = tuple(channel.name for channel in span.record.channels)
        kinds = tuple(str(channel.kind) for channel in span.record.channels)
        is_whole = has_seconds and (span.start_s, span.end_s) == (span.record.start_s, span.record.end_s)
        return SpanResult(batch, row, float(span.start_s), float(span.end_s), names, kinds, bool(is_whole))

    has_seconds = batch.beats.trust.shape[-1] > 0
    return [result(row, span) for row, span in enumerate(spans)]


def blank_results(spans: Sequence[Span]) -> list[SpanResult]:
    """Each span is one gap. They are on the CPU."""
    if not spans:
        return []
    limits_s = span_times(spans)[:, 2:]
    kinds = [tuple(channel.kind for channel in span.record.channels) for span in spans]
    return results_in(_without_beats(QualityRows.of(kinds, [], limits_s[:, 0], limits_s, 0), limits_s, kinds), spans)


def gather(results: Sequence[SpanResult | None], device: torch.device) -> SpanRows:
    """One batch on `device`, with a row for each result, whichever batch it is in. None gives a row of padding."""
    moves: dict[SpanRows, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for row, result in enumerate(results):
        if result:
            targets, sources = moves[result.batch]
            targets.append(row)
            sources.append(result.row)
    first, *others = (upload_rows(batch, device) for batch in moves)
    indices = [[_as_index(rows, device) for rows in move] for move in moves.values()]
    every_row = list(range(len(results)))
    if len(first.size) == len(results) and [*moves.values()] == [(every_row, every_row)]:
        return first

    def gathered(name: str, *tensors: Tensor) -> Tensor:
        widths = map(max, zip(*(tensor.shape[1:] for tensor in tensors), strict=True))
        rows = tensors[0].new_full((len(results), *widths), PADDING.get(name, 0))
        for tensor, (target, source) in zip(tensors, indices, strict=True):
            if tensor.numel():
                rows[target, *map(slice, tensor.shape[1:])] = tensor[source]
        return rows

    return map_tensors(gathered, first, *others)


def _as_index(rows: list[int], device: torch.device) -> slice | Tensor:
    """A slice is copied much faster."""
    stop = rows[0] + len(rows)
    return slice(rows[0], stop) if rows == list(range(rows[0], stop)) else upload(rows, device)


def _leads_suffice(beats: BeatRows, signals: Signals) -> list[bool]:
    """For each span, whether a lead is usable in every second in which a pulse wave could be."""
    is_trusted = ((beats.trust >= TRUSTED) & signals.is_kind(Kind.ECG)[..., None]).any(1)
    has_wave = ((beats.trust > 0) & signals.is_kind(*PULSATILE)[..., None]).any(1)
    had_wave = moving_max(has_wave, round(LONGEST_PAUSE_S), 0)  # a pressure that runs off confirms the whole pause
    return (is_trusted | ~had_wave | beats.second_s.isinf()).all(-1).tolist()


def _without_beats(quality: QualityRows, limits_s: Tensor, kinds: Sequence[tuple[Kind, ...]]) -> SpanRows:
    channels = max(1, *map(len, kinds))
    beats = BeatRows.missing(limits_s[:, 0], limits_s[:, 1], channels)
    votes = beats.trust.new_zeros(len(kinds), channels, LAGS)
    return SpanRows(beats, quality, votes, votes[..., 0], beats.stretches_of("gap"))
