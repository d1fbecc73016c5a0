"""From the spans of many records to their results, as one batch.

A record of over six hours is instead derived a section at a time, so that memory does not grow with its length.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice
from operator import length_hint

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.analysis.joining import Neighbors, Seams, Traits, adapted
from physiotorch.analysis.result import Analysis
from physiotorch.analysis.spans import SpanResult, SpanRows, gather
from physiotorch.analysis.tables import EVERYTHING, Course, Extents, Joined, Trends, flat, record_tables, section_tables
from physiotorch.analysis.usable import ROUNDING_S, usable_seconds, with_unusable
from physiotorch.batching import Table
from physiotorch.beats.delays import USUAL_DELAY_S
from physiotorch.beats.episodes import atrial_rhythm
from physiotorch.beats.result import Beats, beats_in_row
from physiotorch.beats.rows import BY_BEAT, BY_SECOND
from physiotorch.devices import CPU, upload
from physiotorch.dsp.padded import download_rows, map_tensors, merged, only, upload_rows
from physiotorch.quality.result import quality_in_row
from physiotorch.quality.tables import NO_CHANNEL
from physiotorch.records import Kind
from physiotorch.records.limits import DAY_S
from physiotorch.signals.spans import Limits

SPANS = 64  # of a section: six hours
# Records share a batch while its padded length is at most this many times their own, plus FREE_PADDING_S.
PADDING_FACTOR = 2
FREE_PADDING_S = 3600.0  # costs a CPU about as much as another batch does
LONGEST_BATCH_S = 3 * DAY_S  # over its rows. A gap is not computed, but each of its seconds is derived

Spanned = Sequence[SpanResult]  # consecutive spans of one record


@dataclass(frozen=True, eq=False)
class Sections:
    """A batch of records or of sections, as the few tensors that the device needs to derive their results."""

    spans: SpanRows
    seams: Seams
    extents: Extents
    usual_delay_s: Tensor  # (row, channel)
    neighbors: Neighbors | None = None  # of a section, since they depend on its whole record

    @classmethod
    def of(
        cls, rows: Sequence[Spanned], device: torch.device, record: Limits | None = None, own: Limits = EVERYTHING
    ) -> "Sections":
        """The spans are gathered on `device`. A section also has the limits of its `record`, and its `own`."""
        spans, seams = Seams.gather(rows, device)
        width = spans.size.shape[1]
        kinds = [row[0].kinds for row in rows]
        extents = Extents.of(kinds, width, [record or limits_of(row) for row in rows], own)
        return cls(spans, seams, extents, _usual_delay_s(kinds, width))

    def joined(self, device: torch.device) -> Joined:
        spans, seams, neighbors = upload_rows((self.spans, self.seams, self.neighbors), device)
        if not neighbors and seams.limits_s.shape[1] > 1:
            neighbors = Neighbors.among(Traits.of(spans), upload(self.usual_delay_s, device), seams.exist)
        spans = adapted(spans, neighbors) if neighbors else spans
        beats, quality = seams.join_beats(spans.beats), seams.join_quality(spans.quality)
        usable = usable_seconds(beats, quality)
        return Joined(with_unusable(beats, usable), quality, usable)


def analyses(
    records: Sequence[Spanned],
    device: torch.device,
    start_times: Sequence[datetime | None] | None = None,
    with_trends: bool = False,
) -> list[Analysis]:
    """The whole of each record, however long. Without `with_trends`, each derives its own if they are asked for."""

    @torch.inference_mode()
    def derive(sections: Sections) -> tuple[Joined, Tensor, Trends | None]:
        rows = sections.joined(device)
        trends = Trends.of(rows, sections.extents, atrial_rhythm(rows.beats)) if with_trends else None
        return download_rows((rows, rows.quality.artifacts_s(), trends))

    results = {}
    for members in of_similar_length(records):
        rows, artifacts_s, trends = derive(Sections.of([records[i] for i in members], device))
        for row, i in enumerate(members):
            names = records[i][0].channels
            kinds = dict(zip(names, map(Kind, records[i][0].kinds), strict=True))
            start_time = start_times[i] if start_times else None
            beats = beats_in_row(rows.beats, row, names, start_time)
            quality = quality_in_row(rows.quality, artifacts_s, row, names, start_time)
            usable = rows.usable.numpy()[row, : len(names), : beats.trust.shape[1]].copy()
            derived = trends.in_row(row, rows.quality, kinds) if trends else None
            results[i] = Analysis(beats, quality, usable, kinds, derived)
    return [results[i] for i in range(len(records))]


def segmentations(
    records: Sequence[Spanned], device: torch.device, start_times: Sequence[datetime | None]
) -> list[Beats]:
    """Only the beats of `analyses`."""
    results = {}
    for members in of_similar_length(records):
        with torch.inference_mode():
            beats = download_rows(Sections.of([records[i] for i in members], device).joined(device).beats)
        for row, i in enumerate(members):
            results[i] = beats_in_row(beats, row, records[i][0].channels, start_times[i])
    return [results[i] for i in range(len(records))]


@torch.inference_mode()
def derive_tables(sections: Sections, device: torch.device) -> tuple[dict[str, Table], Course | None]:
    """Flat tables on the CPU. A section lacks those of `record_tables`, and gives its part of the course instead."""
    joined = sections.joined(device)
    extents = upload_rows(sections.extents, device)
    atrial = atrial_rhythm(joined.beats)
    tables = section_tables(joined, extents, atrial)
    course = Course.of(joined, extents)
    if sections.neighbors:
        return download_rows((flat(tables), course))
    return download_rows(flat(tables | record_tables(course, atrial))), None


def of_similar_length(records: Sequence[Spanned]) -> Iterator[list[int]]:
    """Batches of the records' numbers, so that one long record does not pad many short ones."""
    durations_s = [end_s - start_s for start_s, end_s in map(limits_of, records)]
    members: list[int] = []
    sum_s = 0.0
    for i in sorted(range(len(records)), key=lambda i: -durations_s[i]):
        sum_s += durations_s[i]
        most_s = min(PADDING_FACTOR * sum_s + FREE_PADDING_S, LONGEST_BATCH_S)
        if members and (len(members) + 1) * durations_s[members[0]] > most_s:
            yield sorted(members)
            members, sum_s = [], durations_s[i]
        members.append(i)
    if members:
        yield sorted(members)


def is_long(results: Iterable[SpanResult]) -> bool:
    """Whether a record has several sections. Results that are on the disk are not read for that."""
    return length_hint(results) > SPANS


def limits_of(spans: Spanned) -> Limits:
    return spans[0].start_s, spans[-1].end_s


def sections_of(results: Iterable[SpanResult], record: Limits) -> Iterator[Sections]:
    """The sections of a long record, each with a span of context on either side. `results` is iterated twice."""
    neighbors = _neighbors_in(results)
    count = len(neighbors.size)
    spans = iter(results)
    held = [next(spans)]
    for first in range(0, count, SPANS):
        held = [*held[-2:], *islice(spans, SPANS)]
        before = min(first, 1)
        own = held[before].start_s if first else -math.inf, held[-1].start_s if first + SPANS < count else math.inf
        section = Sections.of([held], CPU, record, own)
        rows = slice(first - before, first - before + len(held))
        padding = 0, section.spans.size.shape[1] - neighbors.size.shape[1]
        yield replace(section, neighbors=Neighbors(*(F.pad(each[rows], padding) for each in vars(neighbors).values())))


class LongCourse:
    """What is kept of each section, for the tables that cover the whole record."""

    def __init__(self) -> None:
        self._parts: list[Course] = []

    def add(self, course: Course, extents: Extents) -> None:
        beats = course.beats
        is_own_beat, is_own_second = extents.holds(beats.time_s)[0], extents.holds(beats.second_s)[0]
        start_s, end_s = extents.own_s[0]
        waves = course.channel[0] != NO_CHANNEL

        def reaching_in(stretches_s: Tensor) -> Tensor:
            return only(stretches_s, (stretches_s[..., 1] > start_s) & (stretches_s[..., 0] < end_s))

        nothing = torch.empty(1, 0)
        kept = {name: getattr(beats, name)[:, is_own_beat] for name in BY_BEAT}
        kept |= dict.fromkeys((*BY_SECOND, "weights", "time_error_s"), nothing)
        kept |= {
            "p_fibrillation": beats.p_fibrillation[:, is_own_second],
            "stretches_s": reaching_in(beats.stretches_s),
        }
        artifacts_s = reaching_in(course.artifacts_s[:, waves])
        self._parts.append(Course(replace(beats, **kept), course.channel[:, waves], artifacts_s, course.windows))

    @torch.inference_mode()
    def tables(self) -> dict[str, Table]:
        """The flat `record_tables`. A stretch that crosses a seam becomes one row."""

        def joined(name: str, *parts: Tensor) -> Tensor:
            match name:
                case "start_s" | "channel":
                    return parts[0]
                case "end_s":
                    return parts[-1]
                case "windows":
                    return torch.stack(parts).sum(0)
                case "stretches_s" | "artifacts_s":
                    return merged(torch.cat(parts, -2), ROUNDING_S)
            return torch.cat(parts, 1)

        course = map_tensors(joined, *self._parts)
        tables = flat(record_tables(course, atrial_rhythm(course.beats)))
        in_time = tables["artifacts"]["start_s"].argsort(stable=True)
        return tables | {"artifacts": {name: column[in_time] for name, column in tables["artifacts"].items()}}


def _neighbors_in(results: Iterable[SpanResult]) -> Neighbors:
    spans = iter(results)
    parts = []
    while some := list(islice(spans, SPANS)):
        kinds = some[0].kinds
        traits = Traits.of(gather(some, CPU))
        channels = slice(max(len(kinds), 1))  # other records of their batches may have more
        by_channel = traits.size, traits.delay_s, traits.delay_votes
        parts.append(Traits(traits.has_size, *(each[:, channels] for each in by_channel)))
    traits = map_tensors(lambda _, *tensors: torch.cat(tensors), *parts)
    return Neighbors.among(traits, _usual_delay_s([kinds], traits.size.shape[1]), torch.tensor([True]))


def _usual_delay_s(kinds: Sequence[Sequence[str]], width: int) -> Tensor:
    return torch.tensor([[USUAL_DELAY_S[Kind(kind)] for kind in row] + [0.0] * (width - len(row)) for row in kinds])
