"""Training a classifier or regressor of windows on a user's own labels: the module, its scores and its figures."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.metrics import auroc
from physiotorch.results.writing import write_table
from physiotorch.training.figures import (
    TITLE_CHARACTERS,
    WORST_WINDOWS,
    classifier_figures,
    confusion_figure,
    draw_stacked,
    panel,
)
from physiotorch.training.module import Annealed
from physiotorch.training.windows.data import WindowData
from physiotorch.windows import WindowNetwork
from physiotorch.windows.prediction import WINDOWS_AT_ONCE, predict_batches, prediction_columns

DESCRIPTION = ("record", "subject", "start_s", "label")


class WindowTraining(Annealed):
    network_class = WindowNetwork

    def __init__(
        self,
        network: WindowNetwork,
        optimizer: Callable[[Iterable[Any]], torch.optim.Optimizer] = torch.optim.AdamW,
        patience: int | None = None,
    ) -> None:
        super().__init__(network, optimizer, patience)

    def parameter_groups(self) -> Iterable[Any]:
        return [weight for weight in self.model.parameters() if weight.requires_grad]

    def prepare(self) -> None:
        if not self.pretrained:  # pretrained weights must keep the scaling that they were trained with
            rows = self.training_sample()
            self.model.prepare(rows["signal"], rows["label"])

    def losses(self, batch: Table) -> Tensor:
        return self.model.losses(batch["signal"], batch["label"])

    def predict_step(self, batch: Table) -> Table:
        return {name: batch[name] for name in DESCRIPTION} | {"prediction": self.model.predict(batch["signal"])}

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        """The scores on all windows of the split. A table of the windows and one of the subjects go into `folder`."""
        assert isinstance(self.data, WindowData)
        if not self.data.has(split):
            return {}
        table = self._predictions(self.data.all_of(split))
        if folder is not None:
            write_table(table, folder / f"{split}_windows.csv")
            write_table(subject_table(table, self.best.classes), folder / f"{split}_subjects.csv")
        return window_scores(table, self.best.classes)

    def figures(self, rows: Table) -> dict[str, Figure]:
        device = self.trainer.strategy.root_device
        predicted = predict_batches(self.best, rows["signal"].split(WINDOWS_AT_ONCE), device)
        return window_figures(rows, predicted, self.best)

    def _predictions(self, batches: Iterable[dict[str, Any]]) -> pd.DataFrame:
        described = []

        def signals() -> Iterator[Tensor]:
            for batch in batches:
                described.append(pd.DataFrame({name: np.asarray(batch[name]).copy() for name in DESCRIPTION}))
                yield batch["signal"]

        predicted = predict_batches(self.best, signals(), self.trainer.strategy.root_device)
        table = pd.concat(described, ignore_index=True)
        if classes := self.best.classes:
            table["label"] = np.array(classes)[table.label]
        return table.assign(**prediction_columns(predicted.numpy(), classes))


# Scores, by window and by subject, since the windows of one patient are not independent.


def window_scores(table: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    """`table` has `subject`, `label`, `prediction` and `p_<class>`. A score that its rows do not define is left out."""
    scores = {f"window_{name}": score for name, score in _scores(table, classes).items()}
    subjects = subject_table(table, classes)
    metric = "accuracy" if classes else "mae"
    scores[f"mean_{metric}_within_subjects"] = subjects[metric].mean()
    if (table.groupby("subject").label.nunique() == 1).all():
        scores |= {f"subject_{name}": score for name, score in _scores(subjects, classes).items()}
    return {name: float(score) for name, score in scores.items() if np.isfinite(score)}


def subject_table(table: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """A row for each subject: its windows' scores, their commonest (or mean) label, and their mean prediction."""
    return pd.DataFrame(
        {"subject": subject, "windows": len(rows)} | _scores(rows, classes) | _pooled(rows, classes)
        for subject, rows in table.groupby("subject")
    )


def _pooled(rows: pd.DataFrame, classes: Sequence[str]) -> dict[str, object]:
    if not classes:
        return {"label": rows.label.mean(), "prediction": rows.prediction.mean()}
    p = rows[[f"p_{name}" for name in classes]].mean()
    return {"label": rows.label.mode()[0], "prediction": classes[p.argmax()]} | p.to_dict()


def _scores(rows: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    if not classes:
        error = rows.prediction - rows.label
        variance = rows.label.var(ddof=0) if rows.label.nunique() > 1 else np.nan
        return {
            "mae": error.abs().mean(),
            "rmse": np.sqrt(error.pow(2).mean()),
            "r2": 1 - error.pow(2).mean() / variance,
        }
    right = rows.prediction == rows.label
    present = rows.label.unique()
    areas = [_auroc(rows[f"p_{name}"], rows.label == name) for name in present] if len(present) > 1 else [np.nan]
    return {
        "accuracy": right.mean(),
        "balanced_accuracy": right.groupby(rows.label).mean().mean(),
        "auroc": float(np.mean(areas)),  # of each class against the rest
    }


def _auroc(p: pd.Series, is_positive: pd.Series) -> float:
    return auroc(torch.tensor(p.to_numpy(float)), torch.tensor(is_positive.to_numpy(float)))


# Figures.


def window_figures(rows: dict[str, Any], predicted: Tensor, network: WindowNetwork) -> dict[str, Figure]:
    """`rows` is a batch of a `WindowDataset`, and `predicted` (window, output) what the network makes of it."""
    label = rows["label"]
    classes = network.classes
    if classes:
        p_of_label = predicted.gather(1, label[:, None])[:, 0]
        error = 1 - p_of_label
        figures = _class_figures(predicted, label, classes)
    else:
        error = (predicted[:, 0] - label).abs()
        figures = {"curves/predicted_against_labelled": _scatter(predicted[:, 0], label)}

    time_s = np.arange(rows["signal"].shape[-1]) / network.fs
    for rank, row in enumerate(error.argsort(descending=True)[:WORST_WINDOWS].tolist(), 1):
        if classes:
            said = classes[int(predicted[row].argmax())]
            verdict = f"labelled {classes[label[row]]}; predicted {said}, p = {predicted[row].max():.2f}"
        else:
            verdict = f"labelled {label[row]:.4g}; predicted {predicted[row, 0]:.4g}"
        figures[f"worst_windows/{rank}"], axes = panel("", "time (s)", "")
        draw_stacked(axes, float(rows["start_s"][row]) + time_s, rows["signal"][row].numpy(), network.channels)
        axes.set_title(f"{textwrap.fill(rows['record'][row], TITLE_CHARACTERS)}\n{verdict}", size=10, parse_math=False)
    return figures


def _class_figures(p: Tensor, label: Tensor, classes: list[str]) -> dict[str, Figure]:
    if len(classes) == 2:
        return classifier_figures(p[:, 1], label, classes, threshold=0.5)
    return {"curves/confusion": confusion_figure(p.argmax(1), label, classes)}


def _scatter(predicted: Tensor, label: Tensor) -> Figure:
    figure, axes = panel("Each window", "labelled", "predicted")
    axes.plot(label, predicted, ".", alpha=0.4)
    axes.axline((float(label[0]), float(label[0])), slope=1, ls=":", color="0.6")
    return figure
