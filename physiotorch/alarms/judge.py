"""`judge_alarm`: from the signals before an alarm to a verdict."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from physiotorch.alarms.evidence import COLUMNS, gather_evidence
from physiotorch.alarms.network import THRESHOLD, AlarmNetwork, refutable
from physiotorch.alarms.published import statistics as published
from physiotorch.alarms.published.rules import METHODS, ReportRules
from physiotorch.alarms.reasons import NO_SIGNAL, explain, observe
from physiotorch.alarms.result import Judgement
from physiotorch.alarms.strip import HISTORY_S, MOMENTS, Strip
from physiotorch.alarms.types import AlarmType, time_of, type_of
from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.batching import Table, batch_size, map_alike
from physiotorch.devices import choose_device, download, full_precision
from physiotorch.inputs import settle_kinds
from physiotorch.models import load_model, on_device
from physiotorch.records import Record, Source
from physiotorch.records.record import cardiac_channels, view

DEFAULT = "evidence"
MEMORY_FACTOR = 2  # a strip takes more memory per second than a plain analysis, so batches are smaller


class Alarm(NamedTuple):
    """Everything that a verdict may depend on."""

    signals: Record  # up to the alarm, with no name and no comments
    type: AlarmType

    @classmethod
    def of(cls, source: Source, alarm_type: str | None, alarm_time: float | None, history_s: float) -> "Alarm":
        """Read the `history_s` before the alarm. The name and comments are dropped, as they can reveal the label."""
        source = settle_kinds(source)
        end_s = time_of(source, alarm_time)
        kind = type_of(source, alarm_type)
        signals = view(source, end_s - history_s, end_s)
        return cls(replace(signals, name="", comments=()), kind)


class Judge(NamedTuple):
    method: str
    model: AlarmNetwork | ReportRules
    analyzer: Analyzer

    @classmethod
    def choose(cls, method: str, model: Any, analyzer: Analyzer) -> "Judge":
        if method not in (DEFAULT, *METHODS):
            raise ValueError(f"method must be one of {', '.join((DEFAULT, *METHODS))}, got {method!r}")
        if method == DEFAULT:
            return cls(method, load_model(AlarmNetwork, model), analyzer)
        return cls(method, load_model(ReportRules, model), analyzer)

    def read(self, source: Source, alarm_type: str | None, alarm_time: float | None) -> Alarm:
        return Alarm.of(source, alarm_type, alarm_time, history_s(self.method != DEFAULT))

    @torch.no_grad()
    def __call__(self, alarms: Sequence[Alarm], device: torch.device) -> list[Judgement]:
        if isinstance(self.model, AlarmNetwork):
            judgements = _by_strip(partial(_judge_strip, self.model), alarms, device, self.analyzer)
            is_fitted = self.model.fits_shipped_networks and self.analyzer == Analyzer.choose()
            return judgements if is_fitted else _with_second_opinion(judgements, alarms, device)
        with full_precision(device):
            return [self._by_published(self.model, alarm, device) for alarm in alarms]

    def _by_published(self, rules: ReportRules, alarm: Alarm, device: torch.device) -> Judgement:
        if alarm.signals.duration_s < published.LEAST_S:
            verdict = True
            reason = f"The method needs {published.LEAST_S:g} s of signal, so the alarm stands"
        elif not any(channel.samples.nan_to_num().diff().any() for channel in cardiac_channels(alarm.signals)):
            verdict = True
            reason = NO_SIGNAL
        else:
            verdict = bool(rules.verdicts(statistics_of([alarm], device))[self.method])
            reason = f"The statistic of the method {self.method} is {'within' if verdict else 'beyond'} its threshold"
        return Judgement(alarm.type, alarm.signals.end_s, float(verdict), verdict, reason, alarm.signals.start_time)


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
    judge = Judge.choose(method, model, Analyzer.choose(beat_model, quality_model))
    sources = [records] if isinstance(records, Source) else records
    judgements = judge([judge.read(source, alarm_type, alarm_time) for source in sources], choose_device(device))
    return judgements[0] if isinstance(records, Source) else judgements


@torch.no_grad()
def alarm_rows(alarms: Sequence[Alarm], device: torch.device, for_report: bool) -> Table:
    """A row for each alarm: the published methods' statistics if `for_report`, otherwise the network's `inputs`."""
    if for_report:
        return statistics_of(alarms, device)

    def rows(strip: Strip, _: list[Alarm]) -> Sequence[Tensor]:
        return gather_evidence(strip).inputs.cpu().split(1)

    inputs = _by_strip(rows, alarms, device, Analyzer.choose())
    return {"inputs": torch.cat([torch.empty(0, MOMENTS, len(COLUMNS)), *inputs])}


def history_s(for_report: bool) -> float:
    return published.HISTORY_S if for_report else HISTORY_S


def statistics_of(alarms: Sequence[Alarm], device: torch.device) -> Table:
    numbers = torch.tensor([list(AlarmType).index(alarm.type) for alarm in alarms])
    return published.published_statistics([alarm.signals for alarm in alarms], device) | {"type": numbers}


def _by_strip(
    work: Callable[[Strip, list[Alarm]], Iterable[Any]],
    alarms: Sequence[Alarm],
    device: torch.device,
    analyzer: Analyzer,
) -> list[Any]:
    """Call `work` on the strip of each batch of alarms, and return its results in the order of `alarms`."""

    def run(_: int, batch: list[Alarm]) -> list[Any]:
        with full_precision(device):
            return list(work(Strip.before(batch, device, analyzer), batch))

    def channel_count(alarm: Alarm) -> int:
        return max(len(cardiac_channels(alarm.signals)), 1)

    # As in `map_spans`, the CPU batches alarms by their number of channels, and a GPU pads them all to the widest.
    widest = max(map(channel_count, alarms), default=1)
    width = channel_count if device.type == "cpu" else lambda _: widest
    return map_alike(run, alarms, width, lambda count: batch_size(MEMORY_FACTOR * count * HISTORY_S, device))


def _with_second_opinion(judgements: list[Judgement], alarms: Sequence[Alarm], device: torch.device) -> list[Judgement]:
    """A model that was fitted to other networks' evidence may silence only what the shipped models silence too."""
    silenced = [i for i, judgement in enumerate(judgements) if not judgement.verdict]
    shipped = partial(_judge_strip, load_model(AlarmNetwork, None))
    opinions = _by_strip(shipped, [alarms[i] for i in silenced], device, Analyzer.choose())
    standing = {i: opinion for i, opinion in zip(silenced, opinions, strict=True) if opinion.verdict}
    return [standing.get(i, judgement) for i, judgement in enumerate(judgements)]


def _judge_strip(network: AlarmNetwork, strip: Strip, alarms: list[Alarm]) -> Iterator[Judgement]:
    inputs, refutation = gather_evidence(strip)
    p_true = on_device(network, inputs.device).probability(inputs)
    refutations, *by_alarm = download([refutation, p_true, refutable(inputs)])
    for alarm, seen, probability, is_refutable in zip(alarms, observe(strip, refutations), *by_alarm, strict=True):
        verdict = bool(probability >= THRESHOLD)
        reason = explain(seen, alarm.type, float(probability), verdict, bool(is_refutable))
        yield Judgement(alarm.type, alarm.signals.end_s, float(probability), verdict, reason, alarm.signals.start_time)
