"""The job of `report`: all four jobs, and a page that shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from physiotorch.alarms import AlarmNetwork, Judgement, judge_alarm
from physiotorch.alarms.types import type_in_header
from physiotorch.archive.job import Outcome
from physiotorch.archive.scoring import Scoring
from physiotorch.forecast import Forecast, TemporalNetwork, predict_pressure
from physiotorch.forecast.series import pressure_channels
from physiotorch.models import load_model
from physiotorch.records import RecordError, Source
from physiotorch.report.pages import Findings, page_name, write_index, write_page
from physiotorch.report.traces import Detail, Tile, tiles_of
from physiotorch.signals.spans import Span


class Drawn(NamedTuple):
    span: Span
    tiles: list[Tile]


@dataclass(frozen=True)
class Reporting(Scoring):
    alarm_type: str | None = None
    alarm_time_s: float | None = None

    command = "report"
    summary_columns = (*Scoring.summary_columns, "alarm")

    def settings(self) -> dict[str, Any]:
        shipped = [load_model(TemporalNetwork, None).identity(), load_model(AlarmNetwork, None).identity()]
        return super().settings() | {"type": self.alarm_type, "alarm_time": self.alarm_time_s, "models": shipped}

    def parts(self, source: Source) -> Sequence[Any]:
        limits, detail = super().parts(source), Detail.of(source)
        return [(own, detail, i % detail.every == 0 or own == limits[-1]) for i, own in enumerate(limits)]

    def load(self, source: Source, part: Any) -> Any:
        limits, *how = part
        return Drawn(span := super().load(source, limits), tiles_of(span, *how))

    def size(self, loaded: Any) -> int:
        return super().size(loaded.span)

    def compute(self, loaded: Sequence[Any]) -> Sequence[Any]:
        spans, tiles = zip(*loaded, strict=True)
        return list(zip(super().compute(spans), tiles, strict=True))

    def finish(self, name: str, source: Source, results: Sequence[Any]) -> Outcome:
        scored, tiles = zip(*results, strict=True)
        beats, quality = self.join(source, scored)
        verdict = self._judge(source)
        write_page(self.out, name, source, Findings(beats, quality, self._forecast(source), verdict), tiles)
        alarm = f"{verdict.alarm_type}: {str(verdict.verdict).lower()}" if isinstance(verdict, Judgement) else ""
        return Outcome(self.summarise(source, beats, quality) | {"alarm": alarm}, files=[page_name(name)])

    def close(self, summary: Sequence[dict[str, Any]]) -> None:
        write_index(self.out, summary)

    def _forecast(self, source: Source) -> Forecast | str | None:
        try:
            return predict_pressure(source, device=self.device) if any(pressure_channels(source)) else None
        except RecordError as error:
            return str(error)

    def _judge(self, source: Source) -> Judgement | str | None:
        if not (self.alarm_type or type_in_header(source)):
            return None
        try:
            return judge_alarm(source, self.alarm_type, self.alarm_time_s, device=self.device)
        except RecordError as error:
            return str(error)
