"""Training the alarm network, and fitting the report's thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.alarms import AlarmNetwork, AlarmType, challenge_score
from physiotorch.alarms.judge import labelled_alarms
from physiotorch.alarms.network import THRESHOLD
from physiotorch.alarms.rules import ReportRules
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.batching import Table
from physiotorch.records import Record, Source
from physiotorch.report.training import evidence_figures
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.data import origin_of
from physiotorch.training.examples import Examples
from physiotorch.training.module import TrainableWithoutGradients

CLASSES = ("false", "true")


@dataclass(frozen=True)
class AlarmExamples(Examples):
    """A row for each record, whose header's comments give the type and "True alarm" or "False alarm"."""

    for_report: bool

    @property
    def revision(self) -> int:
        """The evidence comes from the segmenter, and the report's statistics do not."""
        return 0 if self.for_report else 1

    classes = CLASSES

    def simulate(self, seed: int) -> tuple[Record, None]:
        alarm_type, true = list(AlarmType)[seed % len(AlarmType)], seed % 2 == 0
        return replace(simulate_alarm(alarm_type, true, seed=seed), comments=(alarm_type, f"{true} alarm")), None

    def tables(self, sources: Sequence[Source], annotations: Sequence[None], device: torch.device) -> list[Table]:
        table = labelled_alarms(sources, device, self.for_report)
        return [{name: column[i, None] for name, column in table.items()} for i in range(len(sources))]


class AlarmTraining(ClassifierTraining):
    network_class = AlarmNetwork
    classes = CLASSES
    threshold = THRESHOLD

    def scores(self, rows: Table) -> dict[str, float]:
        verdict = self.best.probability(rows["inputs"]) >= THRESHOLD
        return super().scores(rows) | {"score": float(challenge_score(verdict, rows["label"]))}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return super().figures(rows) | evidence_figures(self.best)


class ReportTraining(TrainableWithoutGradients):
    """The thresholds are searched, not descended to, so one step fits them. The loss is the negative score."""

    network_class = ReportRules

    def __init__(self, network: ReportRules | None = None) -> None:
        super().__init__(network or ReportRules())

    def start_from(self, source: str | Path | None) -> None:
        raise ValueError("init does not apply to the report's thresholds, which are searched from nothing")

    def losses(self, batch: Table) -> Tensor:
        score = challenge_score(self.model.verdicts(batch)["best_per_type"], batch["label"])
        return -score.expand(len(batch["label"]))

    def training_step(self, batch: Table) -> None:
        rows = self.data.sample("train")
        assert rows is not None
        self.model.load_state_dict(ReportRules().fit(rows).state_dict())
        self.log_loss("train", self.losses(self.training_sample()))
        self.count_step()
        self.finish()

    def predict_step(self, batch: Table) -> Table:
        return origin_of(batch) | self.model.verdicts(batch)

    def scores(self, rows: Table) -> dict[str, float]:
        return {method: float(challenge_score(own, rows["label"])) for method, own in self.best.verdicts(rows).items()}
