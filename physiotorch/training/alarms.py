"""Training the alarm network, and fitting the report's thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

from physiotorch.alarms import AlarmType, challenge_score
from physiotorch.alarms.judge import labelled_alarms
from physiotorch.alarms.network import THRESHOLD
from physiotorch.alarms.rules import ReportRules
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.batching import Table
from physiotorch.records import Record, Source
from physiotorch.report.training import evidence_figures
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.module import TrainableWithoutGradients


@dataclass(frozen=True)
class AlarmExamples:
    """A row for each record, whose header's comments give the type and "True alarm" or "False alarm"."""

    for_report: bool

    def annotations(self, folder: Path, names: Sequence[str]) -> list[None]:
        return [None] * len(names)

    def simulate(self, seed: int) -> tuple[Record, None]:
        alarm_type, true = list(AlarmType)[seed % len(AlarmType)], seed % 2 == 0
        return replace(simulate_alarm(alarm_type, true, seed=seed), comments=(alarm_type, f"{true} alarm")), None

    def tables(self, sources: Sequence[Source], annotations: Sequence[None], device: torch.device) -> list[Table]:
        table = labelled_alarms(sources, device, self.for_report)
        return [{name: column[i, None] for name, column in table.items()} for i in range(len(sources))]


class AlarmTraining(ClassifierTraining):
    classes = ("false", "true")
    threshold = THRESHOLD

    def scores(self, rows: Table) -> dict[str, float]:
        verdict = self.best.probability(rows["inputs"]) >= THRESHOLD
        return super().scores(rows) | {"score": float(challenge_score(verdict, rows["label"]))}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return super().figures(rows) | evidence_figures(self.best)


class ReportTraining(TrainableWithoutGradients):
    """The thresholds are searched, not descended to, so one epoch of one batch fits them."""

    def __init__(self) -> None:
        super().__init__(ReportRules())

    def training_step(self, batch: Table) -> None:
        rows = self.data.sample("train")
        rules = ReportRules().fit(rows)
        self.model.load_state_dict(rules.state_dict())
        self.keep(-challenge_score(rules.verdicts(rows)["best_per_type"], rows["label"]))
        self.finish()

    def validation_step(self, batch: Table) -> None:
        """`scores` does this at the end."""

    def scores(self, rows: Table) -> dict[str, float]:
        return {method: float(challenge_score(own, rows["label"])) for method, own in self.best.verdicts(rows).items()}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return {}
