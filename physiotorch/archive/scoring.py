"""The job of `score`: beats and quality, a span at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from physiotorch.archive.job import Job, Outcome, sample_count
from physiotorch.beats import BeatNetwork, Beats
from physiotorch.beats.segmenter import check_duration, choose_method, join_pieces, needs_despiking, segment_spans
from physiotorch.files import write_table
from physiotorch.quality import Quality
from physiotorch.quality.assessor import Grader, assess_spans, join_graded
from physiotorch.records import Source, write_beat_annotations
from physiotorch.records.record import outline
from physiotorch.signals import Signals
from physiotorch.signals.spans import Span, map_spans, read_span, span_limits


@dataclass(frozen=True)
class Scoring(Job):
    method: str
    network: BeatNetwork | None  # of the default method
    grader: Grader

    command = "score"
    summary_columns: ClassVar[tuple[str, ...]] = (
        "duration_s",
        "beats",
        "heart_rate",
        "usable_share",
        "good_share",
        "fibrillation_s",
    )

    def settings(self) -> dict[str, Any]:
        models = {"beats.model": self.network and self.network.identity(), "quality.model": self.grader.identity()}
        return {"beats.method": self.method, **models}

    def parts(self, source: Source) -> Sequence[Any]:
        check_duration(source)
        return span_limits(source)

    def load(self, source: Source, part: tuple[float, float]) -> Span:
        return read_span(source, *part)

    def size(self, loaded: Span) -> int:
        return sample_count(loaded.record)

    def compute(self, loaded: Sequence[Span]) -> Sequence[Any]:
        return map_spans(
            self._score, loaded, self.device, despike=needs_despiking(choose_method(self.method, self.network))
        )

    def _score(self, spans: Sequence[Span], signals: Signals) -> Iterable[Any]:
        pieces = segment_spans(spans, signals, choose_method(self.method, self.network))
        return zip(pieces, assess_spans(spans, signals, self.grader), strict=True)

    def finish(self, name: str, source: Source, results: Sequence[Any]) -> Outcome:
        beats, quality = self.join(source, results)
        tables = {
            "beats": beats.to_pandas(),
            "stretches": beats.stretches(),
            "pulses": quality.pulses,
            "windows": quality.to_pandas(),
        }
        files = [f"{name}.{kind}.{self.table_format}" for kind in tables]
        for file, table in zip(files, tables.values(), strict=True):
            write_table(table, self.out / file)
        fastest_hz = max(channel.fs for channel in outline(source).channels)
        write_beat_annotations(self.out / f"{name}.wtw", beats.time_s, fastest_hz, beats.type)
        return Outcome(self.summarise(source, beats, quality), files=[*files, f"{name}.wtw"])

    def join(self, source: Source, results: Sequence[Any]) -> tuple[Beats, Quality]:
        pieces, graded = zip(*results, strict=True)
        return join_pieces(pieces, span_limits(source)), join_graded(graded, source.start_s)

    def summarise(self, source: Source, beats: Beats, quality: Quality) -> dict[str, Any]:
        fibrillation_s = float(beats.fibrillation_s.diff().sum()) if self.network else math.nan
        figures = (
            source.duration_s,
            len(beats),
            beats.heart_rate,
            beats.usable_share,
            quality.good_share,
            fibrillation_s,
        )
        return {"message": beats.message, **dict(zip(Scoring.summary_columns, figures, strict=True))}
