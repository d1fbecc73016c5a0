"""The job of `report`: all four jobs, and a page that shows them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from physiotorch.alarms import AlarmNetwork
from physiotorch.alarms.judge import DEFAULT, Judge
from physiotorch.alarms.log import ALARMS_AT_ONCE, AlarmRequest, Row, judge_rows
from physiotorch.alarms.types import type_in_header
from physiotorch.analysis import Analyzer
from physiotorch.analysis.sections import analyses
from physiotorch.archive.job import Computed, Outcome
from physiotorch.archive.judging import AlarmRequests
from physiotorch.archive.scoring import Scoring
from physiotorch.forecast import Forecast, TemporalNetwork
from physiotorch.forecast.channels import pressure_channels
from physiotorch.forecast.forecaster import Forecaster
from physiotorch.forecast.plan import Plan, fine_model
from physiotorch.models import load_model
from physiotorch.records import Found, RecordError, Source
from physiotorch.records.finding import fingerprint
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import start_time_of
from physiotorch.records.wfdb.annotations import BeatAnnotations, read_annotations
from physiotorch.report.pages import INDEX_PAGE, Findings, page_name, write_index, write_page
from physiotorch.report.traces import Detail, Tile, tiles_of
from physiotorch.signals.spans import Span, read_span

REFERENCE_SUFFIX = ".atr"
ROLLING_MIN = 5  # the step, lead and window of the rolling forecast; the shortest that the shipped models have
MOST_STEPS = 300  # a longer record gets longer steps
LEAST_ROLLING_S = 4000.0  # the first forecast needs an hour


class DrawnSpan(NamedTuple):
    span: Span
    tiles: list[Tile]


@dataclass(frozen=True)
class Reporting(Scoring):
    requests: AlarmRequests = field(default_factory=lambda: AlarmRequests([AlarmRequest(None, None)]))
    comments: bool = False  # whether a page shows the file's free text, which may name the patient

    command = "report"
    computes_outside_batches = True
    summary_columns = (*Scoring.summary_columns, "alarm")
    result_types = ()  # a page is made of the whole

    def settings(self) -> dict[str, Any]:
        shipped = load_model(TemporalNetwork, None), fine_model(), load_model(AlarmNetwork, None)
        return super().settings() | {"models": [model.identity() for model in shipped], "comments": self.comments}

    def own_settings(self, path: Path) -> dict[str, Any]:
        return {"alarms": self.requests.of(path), "reference": fingerprint(path.with_suffix(REFERENCE_SUFFIX))}

    def parts(self, source: Source, path: Path) -> Sequence[Any]:
        spans = super().parts(source, path)
        detail = Detail.of(source)
        with_samples = {*range(0, len(spans), detail.every), len(spans) - 1}
        return [(limits, detail, i in with_samples) for i, limits in enumerate(spans)]

    def load(self, source: Source, part: Any) -> Any:
        limits, detail, with_samples = part
        span = read_span(source, *limits)
        return DrawnSpan(span, tiles_of(span, detail, with_samples))

    def size(self, loaded: Any) -> int:
        return super().size(loaded.span)

    def compute(self, loaded: Sequence[Any]) -> Sequence[Any]:
        spans, tiles = zip(*loaded, strict=True)
        return list(zip(super().compute(spans), tiles, strict=True))

    def join(self, records: Sequence[Computed]) -> Sequence[Any]:
        return [record.results for record in records]

    def finish(self, found: Found, source: Source, results: Iterable[Any], drafts: Path) -> Outcome:
        spans, tiles = zip(*results, strict=True)
        (analysis,) = analyses([spans], self.device, [start_time_of(source)])
        alarms = self._judge(source, self.requests.of(found.path))
        findings = Findings(analysis, *self._forecasts(source), alarms, _reference_beats(found.path))
        write_page(drafts, found, source, findings, tiles, self.comments)
        judged = [row for row in alarms if row["status"] == "ok"]
        standing = f"{sum(row['verdict'] == 'true' for row in judged)} of {len(judged)} stand"
        alarm = standing if len(judged) > 1 else "".join(f"{row['alarm_type']}: {row['verdict']}" for row in judged)
        beats = analysis.beats
        cells = {"message": beats.message, "beats": len(beats), "heart_rate": beats.heart_rate}
        cells |= {"usable_share": beats.usable_share, "good_share": analysis.quality.good_share}
        cells |= {"fibrillation_s": float(beats.fibrillation_s.diff().sum()), "alarm": alarm}
        return Outcome(self.summarize(source, cells))

    def record_files(self, name: str) -> list[str]:
        return [page_name(name)]

    def common_files(self) -> list[str]:
        return [INDEX_PAGE]

    def close(self, summary: Sequence[Row], drafts: Path) -> None:
        write_index(drafts, summary)

    @property
    def _by_network(self) -> Analyzer:
        """Alarms and forecasts need beat types and fibrillation, which a classic method does not give."""
        return replace(self.analyzer, classic=None)

    def _forecasts(self, source: Source) -> tuple[Forecast | str | None, list[Forecast]]:
        """That from the record's end, or why there is none; and short ones along it."""
        if not pressure_channels(source).names:
            return None, []
        every_min = ROLLING_MIN * math.ceil(source.duration_s / MINUTE_S / ROLLING_MIN / MOST_STEPS)
        plan = Plan.of(None, ROLLING_MIN, None, ROLLING_MIN, analyzer=self._by_network)
        along = Forecaster(plan, self.device, every_min=every_min)
        steps = along([source])[0] if source.duration_s > LEAST_ROLLING_S else []
        rolling = [step for step in steps if isinstance(step, Forecast)]
        plan = Plan.of(None, None, None, None, analyzer=self._by_network)
        try:
            ((last,),) = Forecaster(plan, self.device)([source])
        except RecordError as error:
            return str(error), rolling
        return last if isinstance(last, Forecast) else str(last.error(source)), rolling

    def _judge(self, source: Source, requests: Sequence[AlarmRequest]) -> list[Row]:
        judge = Judge.choose(DEFAULT, None, self._by_network, self.device)
        typed = [request for request in requests if request != AlarmRequest(None, None) or type_in_header(source)]
        rows = []
        for first in range(0, len(typed), ALARMS_AT_ONCE):
            alarms = [request.read(judge, source) for request in typed[first : first + ALARMS_AT_ONCE]]
            rows += judge_rows(judge, alarms)
        return rows


def _reference_beats(path: Path) -> BeatAnnotations | str | None:
    """They are only drawn, so a damaged file does not fail the record."""
    if not path.with_suffix(REFERENCE_SUFFIX).is_file():
        return None
    try:
        return read_annotations(path.with_suffix("")).beats()
    except RecordError as error:
        return str(error)
