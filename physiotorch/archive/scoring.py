"""The job of `score`: the analysis of each record, as its own files or as rows of a dataset."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from physiotorch.analysis import Analyzer
from physiotorch.analysis.functions import check_duration
from physiotorch.analysis.sections import (
    LongCourse,
    Sections,
    derive_tables,
    is_long,
    of_similar_length,
    sections_of,
)
from physiotorch.analysis.spans import WHOLE, SpanResult, SpanRows, analyze_staged, map_cardiac
from physiotorch.analysis.tables import Course
from physiotorch.archive import numerics
from physiotorch.archive.annotations import write_wtw
from physiotorch.archive.device import on_device
from physiotorch.archive.job import Append, Computed, Job, Outcome, Row, sample_count
from physiotorch.archive.score_tables import ScoreTables
from physiotorch.batching import Table
from physiotorch.beats.rows import BeatRows
from physiotorch.devices import CPU
from physiotorch.dsp.padded import download_rows
from physiotorch.quality.tables import QualityRows
from physiotorch.records import Found, Source
from physiotorch.records.clock import Columns, timed
from physiotorch.records.record import outline, start_time_of
from physiotorch.results.dataset import seconds_column
from physiotorch.results.writing import Writer, draft_writer
from physiotorch.signals.batch import Staged
from physiotorch.signals.spans import Limits, Span, read_span, sparse_limits

TABLES = ("beats", "pulses", "windows", "trends", "stretches", "artifacts", "episodes")
NUMERICS = "numerics"  # a table that only records with such channels have
BLANK_SAMPLES = 100_000  # what a gap counts as in a batch

Share = tuple[ScoreTables, int]  # a record's tables, or some of a long one's: those of its batch, and its row in them


@dataclass(frozen=True)
class Scoring(Job):
    method: str  # the name of the analyzer's method for beats
    analyzer: Analyzer

    command = "score"
    summary_columns: ClassVar[tuple[str, ...]] = (
        *("duration_s", "beats", "heart_rate"),
        *("usable_share", "good_share", "fibrillation_s"),
    )
    result_types: ClassVar[tuple[type, ...]] = (SpanResult, SpanRows, BeatRows, QualityRows)

    def settings(self) -> dict[str, Any]:
        return {"beats.method": self.method, **self.analyzer.identity()}

    def parts(self, source: Source, path: Path) -> Sequence[Any]:
        check_duration(source)
        return sparse_limits(source)

    def load(self, source: Source, part: Limits) -> Span:
        return read_span(source, *part, stored=True)

    def size(self, loaded: Span) -> int:
        return sample_count(loaded.record) or BLANK_SAMPLES

    def compute(self, loaded: Sequence[Span]) -> Sequence[Any]:
        return map_cardiac(self._analyze, loaded, self.device, self.analyzer.needs_despiking)

    def record_files(self, name: str) -> list[str]:
        return [*(self._table_file(name, kind) for kind in (*TABLES, NUMERICS)), f"{name}.wtw"]

    def join(self, records: Sequence[Computed]) -> Sequence[Any]:
        """A record's `Share` of each batch. The sections of a long one are derived only as they are written."""
        shares: dict[int, Iterable[Share]] = {}
        for members, batches in self._batches(records):
            if is_long(records[members[0]].results):
                shares[members[0]] = ((tables, 0) for tables in batches)
            else:
                (tables,) = batches
                shares |= {member: [(tables, row)] for row, member in enumerate(members)}
        return [shares[i] for i in range(len(records))]

    def finish(self, found: Found, source: Source, results: Any, drafts: Path) -> Outcome:
        channels = outline(source)
        monitored = numerics.monitor_channels(channels)
        (drafts / found.name).parent.mkdir(parents=True, exist_ok=True)
        writers: dict[str, Writer] = {}
        with ExitStack() as stack:
            for batch, row in results:
                tables = batch.of_record(row)
                if monitored and batch.limits:
                    tables[NUMERICS] = numerics.numerics_columns(source, monitored, batch.limits)
                if annotations := tables.pop("annotations", None):
                    fastest_hz = max(channel.fs for channel in channels.channels)
                    write_wtw(drafts / f"{found.name}.wtw", annotations, tables["episodes"], fastest_hz)
                for kind, table in tables.items():
                    if kind not in writers:
                        writers[kind] = stack.enter_context(draft_writer(drafts / self._table_file(found.name, kind)))
                    writers[kind](_with_time(table, seconds_column(kind), source))
        return Outcome(self.summarize(source, batch.summary(row)))

    def finish_part(self, records: Sequence[Computed], append: Append) -> list[Outcome]:
        monitored = [numerics.monitor_channels(outline(record.source)) for record in records]
        # A part has a file in every table, even if none of its records has numerics.
        append(NUMERICS, dict.fromkeys(("record", "start_s", *numerics.COLUMNS), np.empty(0)))
        outcomes = {}
        for members, batches in self._batches(records):
            for batch in batches:
                for kind, table in batch.of_dataset(members).items():
                    append(kind, table)
                for i in members:
                    if monitored[i] and batch.limits:
                        columns = numerics.numerics_columns(records[i].source, monitored[i], batch.limits)
                        unknown = np.full(len(columns["start_s"]), np.nan)
                        every = {name: columns.get(name, unknown) for name in ("start_s", *numerics.COLUMNS)}
                        append(NUMERICS, {"record": np.full(len(unknown), i), **every})
            for row, i in enumerate(members):
                outcomes[i] = Outcome(self.summarize(records[i].source, batch.summary(row)))
        return [outcomes[i] for i in range(len(records))]

    def summarize(self, source: Source, cells: Row) -> Row:
        summary = {"message": cells["message"], "duration_s": source.duration_s} | cells
        return summary | {"fibrillation_s": math.nan} if self.analyzer.classic else summary

    @on_device
    @torch.inference_mode()
    def _analyze(self, staged: Staged, times_s: Tensor) -> SpanRows:
        return download_rows(analyze_staged(self.analyzer, staged, times_s, self.device, WHOLE))

    @on_device
    def _derive(self, sections: Sections) -> tuple[dict[str, Table], Course | None]:
        return derive_tables(sections, self.device)

    def _batches(self, records: Sequence[Computed]) -> Iterator[tuple[list[int], Iterable[ScoreTables]]]:
        """The numbers of the records that are derived together, and their tables. The last ones have the summary."""
        short = {i: list(record.results) for i, record in enumerate(records) if not is_long(record.results)}
        numbers = list(short)
        for places in of_similar_length(list(short.values())):
            members = [numbers[place] for place in places]
            tables, _ = self._derive(Sections.of([short[i] for i in members], CPU))
            yield members, [ScoreTables(tables, [short[i][0] for i in members])]
        yield from (([i], self._by_section(record)) for i, record in enumerate(records) if i not in short)

    def _by_section(self, record: Computed) -> Iterator[ScoreTables]:
        first = [next(iter(record.results))]
        course = LongCourse()
        for section in sections_of(record.results, (record.source.start_s, record.source.end_s)):
            tables, part = self._derive(section)
            assert part is not None
            course.add(part, section.extents)
            yield ScoreTables(tables, first, tuple(section.extents.own_s[0].tolist()))
        yield ScoreTables(course.tables(), first, None)

    def _table_file(self, name: str, kind: str) -> str:
        return f"{name}.{kind}.{self.table_format}"


def _with_time(table: Columns, seconds: str, source: Source) -> Columns:
    """The clock's time of the column `seconds`. It comes last, but for a pulse's `arrival_s`."""
    columns = timed({name: table[name] for name in table if name != "arrival_s"}, seconds, start_time_of(source))
    return columns | table
