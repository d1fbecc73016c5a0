"""The job of `alarms`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from physiotorch.alarms import Judgement
from physiotorch.alarms.judge import Alarm, Judge
from physiotorch.archive.job import Job, Outcome, sample_count
from physiotorch.beats import BeatNetwork
from physiotorch.models import load_model
from physiotorch.quality import QualityNetwork
from physiotorch.records import Source


@dataclass(frozen=True)
class Judging(Job):
    judge: Judge
    alarm_type: str | None
    alarm_time_s: float | None

    command = "alarms"
    summary_columns = ("duration_s",)
    table_columns = ("alarm_type", "alarm_time_s", "p_true", "verdict", "reason")

    def settings(self) -> dict[str, Any]:
        method, model = self.judge
        evidence = [load_model(kind, None) for kind in (QualityNetwork, BeatNetwork)]
        models = [own.identity() for own in (model, *evidence)]
        return {"method": method, "models": models, "type": self.alarm_type, "alarm_time": self.alarm_time_s}

    def load(self, source: Source, part: None) -> Alarm:
        return Alarm.of(source, self.alarm_type, self.alarm_time_s)

    def size(self, loaded: Alarm) -> int:
        return sample_count(loaded.signals)

    def compute(self, loaded: Sequence[Alarm]) -> list[Judgement]:
        return self.judge(loaded, self.device)

    def finish(self, name: str, source: Source, results: Sequence[Judgement]) -> Outcome:
        return Outcome({"duration_s": source.duration_s}, results[0].to_pandas().to_dict("records"))
