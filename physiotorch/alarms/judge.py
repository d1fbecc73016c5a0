"""`judge_alarm`: from the signals before an alarm to a verdict."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self, cast, overload

import torch
from torch import Tensor

from physiotorch.alarms.evidence import COLUMNS, gather_evidence
from physiotorch.alarms.network import THRESHOLD, AlarmNetwork, refutable
from physiotorch.alarms.published import statistics as published
from physiotorch.alarms.published.rules import METHODS, ReportRules
from physiotorch.alarms.reasons import NO_SIGNAL, explain, observe
from physiotorch.alarms.result import Judgement
from physiotorch.alarms.strip import HISTORY_S, MOMENTS, StagedAlarms, Strip, history_span
from physiotorch.alarms.types import AlarmType, time_of, type_of
from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.analysis.spans import SpanRows, span_rows
from physiotorch.batching import Table, batch_size, map_alike
from physiotorch.devices import choose_device, full_precision
from physiotorch.dsp.padded import download_rows
from physiotorch.inputs import settle_kinds
from physiotorch.models import load_model, placed_on
from physiotorch.records import Record, Source
from physiotorch.records.record import cardiac_channels, view
from physiotorch.records.stored import stored_view
from physiotorch.signals.spans import Span

DEFAULT = "evidence"
MEMORY_FACTOR = 2  # a strip takes more memory per second than a plain analysis, so batches are smaller


class Alarm(NamedTuple):
    """Everything that a verdict may depend on."""

    signals: Record  # up to the alarm, with no name and no comments
    type: AlarmType

    @classmethod
    def of(
        cls, source: Source, alarm_type: str | None, alarm_time: float | None, history_s: float, stored: bool = False
    ) -> "Alarm":
        """Read the `history_s` before the alarm. The name and comments are dropped, as they can reveal the label.

        With `stored`, the signals may keep their file's integers, and are then good only for a strip.
        """
        source = settle_kinds(source)
        end_s = time_of(source, alarm_time)
        kind = type_of(source, alarm_type)
        signals = (stored_view if stored else view)(source, end_s - history_s, end_s)
        return cls(replace(signals, name="", comments=()), kind)

    def judged(self, p_true: float, verdict: bool, reason: str) -> Judgement:
        return Judgement(self.type, self.signals.end_s, p_true, verdict, reason, self.signals.start_time)


@dataclass(frozen=True)
class Examined:
    """(alarm, ...): all that the verdicts and the reasons of a batch are made from."""

    p_true: Tensor
    refutable: Tensor
    refutation: Tensor
    rows: SpanRows


@dataclass(frozen=True)
class Judge:
    """Only `examine` and `statistics` use the device, each for a whole batch."""

    method: str
    model: AlarmNetwork | ReportRules
    analyzer: Analyzer
    device: torch.device

    @classmethod
    def choose(cls, method: str, model: Any, analyzer: Analyzer, device: torch.device, **fields: Any) -> Self:
        """`fields` are those that a subclass adds."""
        if method not in (DEFAULT, *METHODS):
            raise ValueError(f"method must be one of {', '.join((DEFAULT, *METHODS))}, got {method!r}")
        loaded = load_model(AlarmNetwork, model) if method == DEFAULT else load_model(ReportRules, model)
        return cls(method=method, model=loaded, analyzer=analyzer, device=device, **fields)

    def read(self, source: Source, alarm_type: str | None, alarm_time: float | None) -> Alarm:
        return Alarm.of(source, alarm_type, alarm_time, history_s(self.method != DEFAULT), self.method == DEFAULT)

    def __call__(self, alarms: Sequence[Alarm]) -> list[Judgement]:
        if not isinstance(self.model, AlarmNetwork):
            return self._by_published(self.model, alarms)
        judgements = self._by_evidence(alarms, by_shipped=False)
        is_fitted = self.model.fits_shipped_networks and self.analyzer == Analyzer.choose()
        return judgements if is_fitted else self._with_second_opinion(judgements, alarms)

    @torch.no_grad()
    def examine(self, alarms: StagedAlarms, by_shipped: bool) -> Examined:
        """The result is on the CPU. `by_shipped` puts the shipped models in place of the judge's own."""
        network = load_model(AlarmNetwork, None) if by_shipped else cast(AlarmNetwork, self.model)
        with full_precision(self.device):
            strip = Strip.of(alarms, Analyzer.choose() if by_shipped else self.analyzer, self.device)
            inputs, refutation = gather_evidence(strip)
            p_true = placed_on(network, self.device).probability(inputs)
            rows = span_rows(strip.analysis, strip.times_s)
            return download_rows(Examined(p_true, refutable(inputs), refutation, rows))

    @torch.no_grad()
    def statistics(self, alarms: Sequence[Alarm]) -> Table:
        with full_precision(self.device):
            return statistics_of(alarms, self.device)

    def _by_evidence(self, alarms: Sequence[Alarm], by_shipped: bool) -> list[Judgement]:
        def judge(batch: list[Alarm], spans: list[Span], staged: StagedAlarms) -> Iterator[Judgement]:
            found = self.examine(staged, by_shipped)
            observations = observe(spans, found.rows, found.refutation)
            by_alarm = (values.tolist() for values in (found.p_true, found.p_true >= THRESHOLD, found.refutable))
            for alarm, seen, p_true, verdict, is_refutable in zip(batch, observations, *by_alarm, strict=True):
                yield alarm.judged(p_true, verdict, explain(seen, alarm.type, p_true, verdict, is_refutable))

        return _map_staged(judge, alarms, self.device)

    def _with_second_opinion(self, judgements: list[Judgement], alarms: Sequence[Alarm]) -> list[Judgement]:
        """A model fitted to other networks' evidence may silence only what the shipped models silence too."""
        silenced = [i for i, judgement in enumerate(judgements) if not judgement.verdict]
        opinions = self._by_evidence([alarms[i] for i in silenced], by_shipped=True)
        standing = {i: opinion for i, opinion in zip(silenced, opinions, strict=True) if opinion.verdict}
        return [standing.get(i, judgement) for i, judgement in enumerate(judgements)]

    def _by_published(self, rules: ReportRules, alarms: Sequence[Alarm]) -> list[Judgement]:
        obstacles = [_why_no_statistics(alarm.signals) for alarm in alarms]
        measurable = [alarm for alarm, obstacle in zip(alarms, obstacles, strict=True) if not obstacle]
        verdicts = iter(rules.verdicts(self.statistics(measurable))[self.method].tolist() if measurable else ())

        def judgement(alarm: Alarm, obstacle: str) -> Judgement:
            verdict = bool(obstacle) or next(verdicts)
            reason = f"The statistic of the method {self.method} is {'within' if verdict else 'beyond'} its threshold"
            return alarm.judged(float(verdict), verdict, obstacle or reason)

        return list(map(judgement, alarms, obstacles))


@overload
def judge_alarm(
    records: Source, alarm_type: str | None = ..., alarm_time: float | None = ..., **options: Any
) -> Judgement: ...
@overload
def judge_alarm(
    records: Sequence[Source], alarm_type: str | None = ..., alarm_time: float | None = ..., **options: Any
) -> list[Judgement]: ...
def judge_alarm(  # type: ignore[misc]
    records: Source | Sequence[Source],
    alarm_type: str | None = None,
    alarm_time: float | None = None,
    *,
    method: str = DEFAULT,
    model: AlarmNetwork | ReportRules | str | Path | None = None,
    device: str | torch.device = "auto",
    beat_model: BeatChoice = None,
    quality_model: QualityChoice = None,
) -> Judgement | list[Judgement]:
    """Judge the arrhythmia alarm of a record, or of each in a list as one batch. Nothing after the alarm is used.

    Args:
        records: a record, or a list of them. Of one from `open_record`, only the minutes before the alarm are read.
        alarm_type: an `AlarmType`, in any case or as "vt" or "vf"; by default the one that the header's comments name.
        alarm_time: in seconds; by default 300 for a record of the 2015 challenge, and otherwise the record's end.
        method: "evidence", or a published one: "arima2", "best_per_type" and so on.
        model: None for the shipped one, or a model file or checkpoint for that method.
        device: where to compute; "auto" is CUDA if there is one.
        beat_model, quality_model: as for `analyze`. The method "evidence" takes its beats and quality from them.

    Returns:
        A `Judgement`, or a list of them.

    Examples:
        >>> import physiotorch as pt
        >>> pt.judge_alarm(pt.simulate(60, pauses=[(52, 60)]).record, "asystole").verdict
        True
    """
    judge = Judge.choose(method, model, Analyzer.choose(beat_model, quality_model), choose_device(device))
    sources = [records] if isinstance(records, Source) else records
    judgements = judge([judge.read(source, alarm_type, alarm_time) for source in sources])
    return judgements[0] if isinstance(records, Source) else judgements


@torch.no_grad()
def alarm_rows(alarms: Sequence[Alarm], device: torch.device, for_report: bool) -> Table:
    """A row for each alarm: the published methods' statistics if `for_report`, otherwise the network's `inputs`."""
    if for_report:
        return statistics_of(alarms, device)

    def rows(_: list[Alarm], __: list[Span], staged: StagedAlarms) -> Sequence[Tensor]:
        with full_precision(device):
            return gather_evidence(Strip.of(staged, Analyzer.choose(), device)).inputs.cpu().split(1)

    inputs = _map_staged(rows, alarms, device)
    return {"inputs": torch.cat([torch.empty(0, MOMENTS, len(COLUMNS)), *inputs])}


def history_s(for_report: bool) -> float:
    return published.HISTORY_S if for_report else HISTORY_S


def statistics_of(alarms: Sequence[Alarm], device: torch.device) -> Table:
    numbers = torch.tensor([list(AlarmType).index(alarm.type) for alarm in alarms])
    return published.published_statistics([alarm.signals for alarm in alarms], device) | {"type": numbers}


def _why_no_statistics(signals: Record) -> str:
    """The reason for letting an alarm stand without a published method, or "" if it applies."""
    if signals.duration_s < published.LEAST_S:
        return f"The method needs {published.LEAST_S:g} s of signal, so the alarm stands"
    return "" if any(channel.samples.nan_to_num().diff().any() for channel in cardiac_channels(signals)) else NO_SIGNAL


def _map_staged(
    work: Callable[[list[Alarm], list[Span], StagedAlarms], Iterable[Any]],
    alarms: Sequence[Alarm],
    device: torch.device,
) -> list[Any]:
    """Call `work` on each batch of alarms, and return its results in the order of `alarms`."""

    def run(_: int, batch: list[Alarm]) -> Iterable[Any]:
        spans = [history_span(alarm.signals) for alarm in batch]
        return work(batch, spans, StagedAlarms.of(spans, [alarm.type for alarm in batch], device))

    def channel_count(alarm: Alarm) -> int:
        return max(len(cardiac_channels(alarm.signals)), 1)

    # As in `map_spans`, the CPU batches alarms by their number of channels, and a GPU pads them all to the widest.
    widest = max(map(channel_count, alarms), default=1)
    width = channel_count if device.type == "cpu" else lambda _: widest
    return map_alike(run, alarms, width, lambda count: batch_size(MEMORY_FACTOR * count * HISTORY_S, device))
