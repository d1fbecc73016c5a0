"""Training the alarm network, and fitting the published methods' thresholds."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.alarms import AlarmNetwork, AlarmType, challenge_score
from physiotorch.alarms.evidence import EVIDENCE
from physiotorch.alarms.network import THRESHOLD, in_todays_order, stored_names
from physiotorch.alarms.published.rules import ReportRules
from physiotorch.batching import Table
from physiotorch.training.alarms.examples import CLASSES
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.data import origin_of
from physiotorch.training.figures import panel
from physiotorch.training.module import TrainableWithoutGradients

HEAVIEST = 10  # as many bars as a panel can label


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


def evidence_figures(network: AlarmNetwork) -> dict[str, Figure]:
    """For each type, the evidence that weighs most."""
    figures = {}
    for alarm_type, weights, bears in zip(AlarmType, network.weights.cpu(), network.bears, strict=True):
        figures[f"weights/{alarm_type.lower()}"], axes = panel("", "weight", "")
        heaviest, index = weights.topk(min(HEAVIEST, int(bears.sum())))
        axes.barh([EVIDENCE[i].replace("_", " ") for i in index], heaviest.numpy())
        axes.invert_yaxis()
    return figures
