"""The job of `score`: the analysis of each record, written a section at a time."""

import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physiotorch.analysis import Analysis, Analyzer
from physiotorch.analysis.functions import check_duration
from physiotorch.analysis.sections import join_stretches, sections
from physiotorch.analysis.spans import SpanAnalysis, analyze_spans
from physiotorch.analysis.usable import second_middles_s
from physiotorch.archive.annotations import write_wtw
from physiotorch.archive.device import on_device
from physiotorch.archive.job import Job, Outcome, sample_count
from physiotorch.archive.numerics import monitor_channels, numerics_columns
from physiotorch.batching import Table, concatenate
from physiotorch.beats import Beats
from physiotorch.beats.result import STRETCH_FIELDS, beat_columns, episode_columns, stretch_columns
from physiotorch.quality import LIKELY
from physiotorch.quality.grading import Grades
from physiotorch.quality.result import window_columns
from physiotorch.quality.tables import Graded
from physiotorch.records import Found, Source
from physiotorch.records.clock import Columns
from physiotorch.records.record import outline, start_time_of
from physiotorch.results.writing import table_writer, write_table
from physiotorch.signals.spans import Limits, Span, read_span, sparse_limits

TABLES = ("beats", "pulses", "windows", "trends")
STRETCH_TABLES = ("stretches", "artifacts", "episodes")
NUMERICS = "numerics"  # a table that only records with such channels have
KEPT_OF_A_BEAT = ("time_s", "confidence", "p_types", "p_supraventricular", "p_af")
BLANK_SAMPLES = 100_000  # what a gap counts as in a batch


@dataclass(frozen=True)
class Scoring(Job):
    method: str  # the name of the analyzer's method for beats
    analyzer: Analyzer

    command = "score"
    summary_columns: ClassVar[tuple[str, ...]] = (
        *("duration_s", "beats", "heart_rate"),
        *("usable_share", "good_share", "fibrillation_s"),
    )
    result_types: ClassVar[tuple[type, ...]] = (SpanAnalysis, Beats, Graded, Grades)

    def settings(self) -> dict[str, Any]:
        return {"beats.method": self.method, **self.analyzer.identity()}

    def parts(self, source: Source, path: Path) -> Sequence[Any]:
        check_duration(source)
        return sparse_limits(source)

    def load(self, source: Source, part: Limits) -> Span:
        return read_span(source, *part)

    def size(self, loaded: Span) -> int:
        return sample_count(loaded.record) or BLANK_SAMPLES

    @on_device
    @torch.inference_mode()
    def compute(self, loaded: Sequence[Span]) -> Sequence[Any]:
        return analyze_spans(self.analyzer, loaded, self.device)

    def record_files(self, name: str) -> list[str]:
        return [*(self._table_file(name, kind) for kind in (*TABLES, *STRETCH_TABLES, NUMERICS)), f"{name}.wtw"]

    @torch.inference_mode()
    def finish(self, found: Found, source: Source, results: Iterable[Any], drafts: Path) -> Outcome:
        channels = outline(source)
        numerics = monitor_channels(channels)
        numerics_file = self._table_file(found.name, NUMERICS)
        totals = Totals()
        with ExitStack() as stack:
            paths = (drafts / self._table_file(found.name, kind) for kind in TABLES)
            writers = [stack.enter_context(table_writer(path)) for path in paths]
            write_numerics = stack.enter_context(table_writer(drafts / numerics_file)) if numerics else None
            for section in sections(sparse_limits(source), results, start_time_of(source)):
                for write, table in zip(writers, _section_tables(section), strict=True):
                    write(table)
                if write_numerics:
                    write_numerics(numerics_columns(source, numerics, (section.start_s, section.end_s)))
                totals.add(section)

        stretches = join_stretches(totals.stretches, "kind")
        beats = totals.beats(source, stretches)
        episodes = episode_columns(beats)
        tables = stretches, join_stretches(totals.artifacts, "channel"), episodes
        for kind, table in zip(STRETCH_TABLES, tables, strict=True):
            write_table(table, drafts / self._table_file(found.name, kind))
        fastest_hz = max(channel.fs for channel in channels.channels)
        write_wtw(drafts / f"{found.name}.wtw", beats, episodes, fastest_hz)
        return Outcome(self.summarize(source, beats, totals.good_share))

    def summarize(self, source: Source, beats: Beats, good_share: float) -> dict[str, Any]:
        return {
            "message": beats.message,
            "duration_s": source.duration_s,
            "beats": len(beats),
            "heart_rate": beats.heart_rate,
            "usable_share": beats.usable_share,
            "good_share": good_share,
            "fibrillation_s": math.nan if self.analyzer.classic else float(beats.fibrillation_s.diff().sum()),
        }

    def _table_file(self, name: str, kind: str) -> str:
        return f"{name}.{kind}.{self.table_format}"


@dataclass
class Totals:
    """What is kept of each section, for the files and the summary that cover the whole record."""

    by_beat: list[Table] = field(default_factory=list)
    p_fibrillation: list[Tensor] = field(default_factory=list)
    good: list[Tensor] = field(default_factory=list)
    stretches: list[tuple[Limits, Columns]] = field(default_factory=list)
    artifacts: list[tuple[Limits, Columns]] = field(default_factory=list)

    def add(self, section: Analysis) -> None:
        start_s, end_s, beats, quality = section.start_s, section.end_s, section.beats, section.quality
        in_section = (beats.time_s >= start_s) & (beats.time_s < end_s)
        self.by_beat.append({name: getattr(beats, name)[in_section] for name in KEPT_OF_A_BEAT})
        second_s = second_middles_s(beats)
        self.p_fibrillation.append(beats.p_fibrillation[(second_s >= start_s) & (second_s < end_s)])

        windows = (quality.start_s >= start_s) & (quality.start_s < end_s)
        self.good.append(quality.p_good[:, windows].flatten() >= LIKELY)
        self.stretches.append(((start_s, end_s), stretch_columns(beats)))
        self.artifacts.append(((start_s, end_s), quality.artifact_columns))

    @property
    def good_share(self) -> float:
        return float(torch.cat(self.good).float().mean())

    def beats(self, source: Source, stretches: Columns) -> Beats:
        """The beats of the whole record, without the per-channel fields."""
        limits_s = np.c_[stretches["start_s"], stretches["end_s"]]
        kinds = np.asarray(stretches["kind"])
        fields: dict[str, Any] = {
            name: torch.from_numpy(limits_s[kinds == kind]) for kind, name in STRETCH_FIELDS.items()
        }
        fields |= concatenate(self.by_beat) | {"p_fibrillation": torch.cat(self.p_fibrillation)}
        return replace(Beats.none((), source.start_s, source.end_s), start_time=start_time_of(source), **fields)


def _section_tables(section: Analysis) -> list[Columns]:
    """A section's rows for each of `TABLES`."""
    return [
        section.rows(beat_columns(section.beats), "time_s"),
        section.rows(section.quality.pulse_columns | {"arrival_s": section.arrival_s}, "onset_s"),
        section.rows(window_columns(section.quality), "start_s"),
        section.trend_columns(),
    ]
