"""Training the alarm network, and fitting the published methods' thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.alarms import AlarmNetwork, challenge_score
from physiotorch.alarms.evidence import COLUMNS
from physiotorch.alarms.network import THRESHOLD, in_todays_order, stored_names
from physiotorch.alarms.published.rules import WIDTHS, ReportRules
from physiotorch.analysis import Analyzer
from physiotorch.batching import Table
from physiotorch.datasets.alarm_examples import alarm_tables, simulated_example
from physiotorch.datasets.alarm_labels import LabelledAlarm, implied_alarms
from physiotorch.datasets.recorded_noise import find_noise
from physiotorch.records import Found, Record, Source
from physiotorch.records.finding import cache_key
from physiotorch.report.training import evidence_figures
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.data import origin_of
from physiotorch.training.examples import Examples
from physiotorch.training.module import TrainableWithoutGradients

CLASSES = ("false", "true")

Labels = list[LabelledAlarm] | None


@dataclass(frozen=True)
class AlarmExamples(Examples):
    """The alarms that a record's annotations imply, or else the one whose type and verdict its header gives.

    With a folder of recorded `noise`, stretches without a ventricular run also become false alarms.
    """

    for_report: bool
    noise: str | None = None

    classes = CLASSES

    def __repr__(self) -> str:
        noise = f", noise={self.noise}" if self.noise else ""
        return f"AlarmExamples(for_report={self.for_report}{noise})"

    def recipe(self) -> dict[str, Any]:
        recipe: dict[str, Any] = {"features": tuple(WIDTHS) if self.for_report else COLUMNS}
        if not self.for_report:
            recipe["models"] = list(Analyzer.choose().identity().values())
        if self.noise:
            recipe["files"] = [cache_key(found.path) for found in find_noise(self.noise)]
        return recipe

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Labels]:
        return implied_alarms(folder, records)

    def simulate(self, seed: int) -> tuple[Record, Labels]:
        return simulated_example(seed)

    def tables(self, sources: Sequence[Source], annotations: Sequence[Labels], device: torch.device) -> list[Table]:
        return alarm_tables(sources, annotations, device, self.for_report, self.noise)


class AlarmTraining(ClassifierTraining):
    network_class = AlarmNetwork
    classes = CLASSES
    threshold = THRESHOLD

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if type(self.model) is not AlarmNetwork:  # a subclass's matrices need not be indexed by evidence
            return
        names = stored_names(checkpoint["state_dict"], "model.")
        for optimizer in checkpoint.get("optimizer_states", []):  # the run may have begun with other evidence columns
            for state in optimizer["state"].values():
                matrices = {key: value for key, value in state.items() if getattr(value, "ndim", 0) == 2}
                state |= {key: in_todays_order(matrix, names) for key, matrix in matrices.items()}

    def scores(self, rows: Table) -> dict[str, float]:
        verdict = self.best.probability(rows["inputs"]) >= THRESHOLD
        return super().scores(rows) | {"score": float(challenge_score(verdict, rows["label"]))}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return super().figures(rows) | evidence_figures(self.best)


class ReportTraining(TrainableWithoutGradients):
    """The thresholds come from a search, not from gradients, so one step fits them. The loss is the negative score."""

    network_class = ReportRules

    def __init__(self, network: ReportRules | None = None) -> None:
        super().__init__(network or ReportRules())

    def start_from(self, source: str | Path | None) -> None:
        raise ValueError("init does not apply to the published methods' thresholds, which are searched from nothing")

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
        verdicts = self.best.verdicts(rows)
        return {method: float(challenge_score(verdict, rows["label"])) for method, verdict in verdicts.items()}
