"""`judge_alarm`: from the signals before an alarm to a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, overload

import torch

from physiotorch.alarms import published
from physiotorch.alarms.evidence import gather_evidence
from physiotorch.alarms.network import THRESHOLD, AlarmNetwork, usable
from physiotorch.alarms.reasons import NO_SIGNAL, explain, observe
from physiotorch.alarms.result import Judgement
from physiotorch.alarms.rules import METHODS, ReportRules
from physiotorch.alarms.scene import HISTORY_S, Scene
from physiotorch.alarms.types import AlarmType, experts_verdict, time_of, type_of
from physiotorch.batching import Table, batch_size, concatenate, map_alike
from physiotorch.devices import choose_device
from physiotorch.models import load_model
from physiotorch.records import Record, Source
from physiotorch.records.record import cardiac_channels, require_source, view

DEFAULT = "evidence"
MEMORY_FACTOR = 2  # an alarm's scene holds more than a span of the segmenter does


class Alarm(NamedTuple):
    """All that a verdict may depend on."""

    signals: Record  # up to the alarm, with no name and no comments
    type: AlarmType

    @classmethod
    def of(cls, source: Source, alarm_type: str | None = None, alarm_time: float | None = None) -> "Alarm":
        require_source(source)
        end_s = time_of(source, alarm_time)
        signals = replace(view(source, end_s - published.HISTORY_S, end_s), name="", comments=())
        return cls(signals, type_of(source, alarm_type))


class Judge(NamedTuple):
    method: str
    model: AlarmNetwork | ReportRules

    @classmethod
    def choose(cls, method: str, model: Any) -> "Judge":
        if method not in (DEFAULT, *METHODS):
            raise ValueError(f"method must be one of {', '.join((DEFAULT, *METHODS))}, got {method!r}")
        return cls(method, load_model(AlarmNetwork, model) if method == DEFAULT else load_model(ReportRules, model))

    @torch.no_grad()
    def __call__(self, alarms: Sequence[Alarm], device: torch.device) -> list[Judgement]:
        if isinstance(model := self.model, AlarmNetwork):
            return _by_scene(lambda scene, own: _weigh(model, scene, own), alarms, device)
        return [self._by_report(model, alarm, device) for alarm in alarms]

    def _by_report(self, rules: ReportRules, alarm: Alarm, device: torch.device) -> Judgement:
        if alarm.signals.duration_s < published.LEAST_S:
            verdict, reason = True, f"The method needs {published.LEAST_S:g} s of signal, so the alarm stands"
        elif not any(channel.samples.nan_to_num().diff().any() for channel in cardiac_channels(alarm.signals)):
            verdict, reason = True, NO_SIGNAL
        else:
            verdict = bool(rules.verdicts(statistics_of([alarm], device))[self.method])
            reason = f"The statistic of the method {self.method} is {'within' if verdict else 'beyond'} its threshold"
        return Judgement(alarm.type, alarm.signals.end_s, float(verdict), verdict, reason)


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
) -> Judgement | list[Judgement]:
    """Judge the arrhythmia alarm of a record, or of each in a list as one batch. Nothing after the alarm is used.

    Args:
        alarm_type: an `AlarmType`, in any case or as "vt" or "vf"; by default the one that the header's comments name.
        alarm_time: in seconds; by default 300 for a record in the form of the 2015 challenge, and else its end.
        method: "evidence", or one of the report's: "arima2", "best_per_type" and so on.
        model: None for the shipped one, or a model file or checkpoint for that method.
    """
    if isinstance(records, Source):
        return judge_alarm([records], alarm_type, alarm_time, method=method, model=model, device=device)[0]
    judge, target = Judge.choose(method, model), choose_device(device)
    return judge([Alarm.of(record, alarm_type, alarm_time) for record in records], target)


@torch.no_grad()
def labelled_alarms(sources: Sequence[Source], device: torch.device, for_report: bool) -> Table:
    """A row for each record: its `label`, and the network's `inputs` or else the report's statistics."""
    alarms = [Alarm.of(source) for source in sources]
    label = {"label": torch.tensor([float(experts_verdict(source)) for source in sources])}
    if for_report:
        return statistics_of(alarms, device) | label

    def rows(scene: Scene, own: list[Alarm]) -> list[Table]:
        return [{"inputs": row} for row in gather_evidence(scene, [alarm.type for alarm in own]).cpu().split(1)]

    return concatenate(_by_scene(rows, alarms, device)) | label


def statistics_of(alarms: Sequence[Alarm], device: torch.device) -> Table:
    numbers = torch.tensor([list(AlarmType).index(alarm.type) for alarm in alarms])
    return published.report_statistics([alarm.signals for alarm in alarms], device) | {"type": numbers}


def _by_scene(work: Any, alarms: Sequence[Alarm], device: torch.device) -> list[Any]:
    def run(_: int, own: list[Alarm]) -> Any:
        return work(Scene.before([alarm.signals for alarm in own], device), own)

    def channels(alarm: Alarm) -> int:
        return max(len(cardiac_channels(alarm.signals)), 1)

    return map_alike(run, alarms, channels, lambda count: batch_size(MEMORY_FACTOR * count * HISTORY_S, device))


def _weigh(network: AlarmNetwork, scene: Scene, alarms: list[Alarm]) -> Iterator[Judgement]:
    inputs = gather_evidence(scene, [alarm.type for alarm in alarms]).to(network.bias.device)
    found = network.probability(inputs), network.by_moment(inputs).argmax(-1), usable(inputs)
    for alarm, seen, p_true, moment, readable in zip(alarms, observe(scene), *(x.tolist() for x in found), strict=True):
        names, verdict = [channel.name for channel in cardiac_channels(alarm.signals)], p_true >= THRESHOLD
        reason = explain(seen, names, alarm.type, p_true, verdict, moment) if readable else NO_SIGNAL
        yield Judgement(alarm.type, alarm.signals.end_s, p_true, verdict, reason)
