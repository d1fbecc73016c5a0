"""The job of `score`: beats, quality and trends, a span at a time."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physiotorch.archive.job import Job, Outcome, sample_count
from physiotorch.archive.sections import Scored, Section, join_stretches, sections
from physiotorch.archive.tables import table_writer, write_table
from physiotorch.beats import BeatNetwork, Beats
from physiotorch.beats.result import beat_columns, stretch_columns
from physiotorch.beats.segmenter import (
    Method,
    check_duration,
    choose_method,
    needs_despiking,
    segment_blank,
    segment_spans,
)
from physiotorch.beats.stitching import Piece
from physiotorch.quality import LIKELY
from physiotorch.quality.assessor import Graded, assess_blank, assess_spans
from physiotorch.quality.grading import Grader, Grades
from physiotorch.quality.result import window_columns
from physiotorch.records import Found, Record, Source
from physiotorch.records.clock import Columns
from physiotorch.records.record import outline
from physiotorch.records.wfdb.annotations import encode_beats, write_encoded
from physiotorch.signals import Signals
from physiotorch.signals.spans import Span, map_spans, read_span, sparse_limits
from physiotorch.trends.arrival import arrival_times
from physiotorch.trends.minutes import Minutes, trend_columns

TABLES = ("beats", "pulses", "windows", "trends")
STRETCH_TABLES = {"stretches": "kind", "artifacts": "channel"}
BLANK_SAMPLES = 100_000  # what a gap counts as in a batch


@dataclass(frozen=True)
class Scoring(Job):
    method: str
    network: BeatNetwork | None  # of the default method
    grader: Grader

    command = "score"
    summary_columns: ClassVar[tuple[str, ...]] = (
        *("duration_s", "beats", "heart_rate"),
        *("usable_share", "good_share", "fibrillation_s"),
    )
    result_types: ClassVar[tuple[type, ...]] = (Piece, Beats, Graded, Grades)

    def settings(self) -> dict[str, Any]:
        models = {"beats.model": self.network and self.network.identity(), "quality.model": self.grader.identity()}
        return {"beats.method": self.method, **models}

    def parts(self, source: Source, path: Path) -> Sequence[Any]:
        check_duration(source)
        return sparse_limits(source)

    def load(self, source: Source, part: tuple[float, float]) -> Span:
        span = read_span(source, *part)
        return span._replace(record=replace(span.record, start_time=None))  # a checkpoint holds plain values

    def size(self, loaded: Span) -> int:
        return sample_count(loaded.record) or BLANK_SAMPLES

    @torch.inference_mode()
    def compute(self, loaded: Sequence[Span]) -> Sequence[Any]:
        return map_spans(self._score, loaded, self.device, despike=needs_despiking(self._method), blank=_score_blank)

    def record_files(self, name: str) -> list[str]:
        return [*(f"{name}.{kind}.{self.table_format}" for kind in (*TABLES, *STRETCH_TABLES)), f"{name}.wtw"]

    @torch.inference_mode()
    def finish(self, found: Found, source: Source, results: Iterable[Any]) -> Outcome:
        files = {kind: f"{found.name}.{kind}.{self.table_format}" for kind in (*TABLES, *STRETCH_TABLES)}
        channels, totals, marks, stretches = outline(source), Totals(), [], []
        fastest_hz, last_s = max(channel.fs for channel in channels.channels), 0.0
        with ExitStack() as stack:
            writers = [stack.enter_context(table_writer(self.out / files[kind])) for kind in TABLES]
            for section in sections(source, sparse_limits(source), results):
                for write, table in zip(writers, section_tables(source, channels, section), strict=True):
                    write(table)
                own = totals.add(section)
                time_s = section.beats.time_s[own].numpy()
                marks.append(encode_beats(time_s, section.beats.type[own.numpy()], fastest_hz, last_s))
                last_s = time_s[-1] if len(time_s) else last_s
                stretches.append(
                    (section.start_s, section.end_s, stretch_columns(section.beats), section.quality.artifacts)
                )
        joined = {}
        for i, (kind, by) in enumerate(STRETCH_TABLES.items()):
            joined[kind] = join_stretches([(start_s, end_s, both[i]) for start_s, end_s, *both in stretches], by)
            write_table(joined[kind], self.out / files[kind])
        write_encoded(self.out / f"{found.name}.wtw", marks, fastest_hz)
        summary = self.summarise(source, totals.beats(source, joined["stretches"]), totals.good_share)
        return Outcome(summary, files=[*files.values(), f"{found.name}.wtw"])

    def summarise(self, source: Source, beats: Beats, good_share: float) -> dict[str, Any]:
        fibrillation_s = float(beats.fibrillation_s.diff().sum()) if self.network else math.nan
        figures = source.duration_s, len(beats), beats.heart_rate, beats.usable_share, good_share, fibrillation_s
        return {"message": beats.message, **dict(zip(Scoring.summary_columns, figures, strict=True))}

    @cached_property
    def _method(self) -> Method:
        return choose_method(self.method, self.network)

    def _score(self, spans: Sequence[Span], signals: Signals) -> Iterable[Scored]:
        return zip(segment_spans(spans, signals, self._method), assess_spans(spans, signals, self.grader), strict=True)


@dataclass
class Totals:
    """The little that the summary needs of each section."""

    time_s: list[Tensor] = field(default_factory=list)
    confidence: list[Tensor] = field(default_factory=list)
    good: list[Tensor] = field(default_factory=list)

    def add(self, section: Section) -> Tensor:
        """Returns which of its beats are the section's own."""
        start_s, end_s, beats, quality = section
        own, windows = ((time_s >= start_s) & (time_s < end_s) for time_s in (beats.time_s, quality.start_s))
        self.time_s.append(beats.time_s[own])
        self.confidence.append(beats.confidence[own])
        self.good.append(quality.p_good[:, windows].flatten() >= LIKELY)
        return own

    @property
    def good_share(self) -> float:
        return float(torch.cat(self.good).float().mean())

    def beats(self, source: Source, stretches: Columns) -> Beats:
        """Without their channels and types."""
        limits_s = torch.from_numpy(np.c_[stretches["start_s"], stretches["end_s"]])
        is_gap, time_s = torch.tensor(np.asarray(stretches["kind"]) == "gap"), torch.cat(self.time_s)
        by_beat = time_s, torch.cat(self.confidence), torch.empty(len(time_s), 0)
        return Beats(*by_beat, (), limits_s[is_gap], source.start_s, source.end_s, fibrillation_s=limits_s[~is_gap])


def section_tables(source: Source, channels: Record, section: Section) -> list[Columns]:
    """Those of `TABLES`. `channels` is the source's outline."""
    start_s, end_s, beats, quality = section
    record = replace(channels, start_s=source.start_s)
    arrival_s = arrival_times(record, beats, quality.pulses)
    minutes = Minutes(source.start_s, max(start_s, source.start_s), min(end_s, source.end_s))
    return [
        section.rows(beat_columns(beats), "time_s"),
        section.rows(quality.pulses | {"arrival_s": arrival_s}, "onset_s"),
        section.rows(window_columns(quality), "start_s"),
        trend_columns(record, minutes, beats, quality, arrival_s),
    ]


def _score_blank(span: Span) -> Scored:
    return segment_blank(span), assess_blank(span)
