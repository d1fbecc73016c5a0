"""What the tasks' figures for TensorBoard share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.metrics import auroc, confusion, curves

PANEL_IN = (4.2, 3.6)  # TensorBoard shows an image about 350 pixels wide, so a figure holds one thing
WORST_WINDOWS = 6  # two rows of images
TITLE_CHARACTERS = 45  # as many as fit across a panel


def panel(title: str, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=PANEL_IN, layout="constrained")
    return figure, figure.add_subplot(title=title, xlabel=xlabel, ylabel=ylabel)


def classifier_figures(p: Tensor, label: Tensor, classes: Sequence[str], threshold: float) -> dict[str, Figure]:
    """ROC and precision-recall curves and the confusion matrix, for the probability `p` of the second class."""
    false_rate, recall, precision = (curve.numpy() for curve in curves(p, label))
    roc, axes = panel(f"ROC, area {auroc(p, label):.3f}", "1 - specificity", "sensitivity")
    axes.plot(false_rate, recall)
    axes.plot([0, 1], [0, 1], ":", color="0.6")
    pr, axes = panel(f"Precision and recall of “{classes[1]}”", "recall", "precision")
    axes.title.set_parse_math(False)
    axes.plot(recall[1:], precision[1:])
    axes.set(xlim=(0, 1.02), ylim=(0, 1.02))

    matrix = confusion_figure(p >= threshold, label, classes)
    return {"curves/roc": roc, "curves/precision_recall": pr, "curves/confusion": matrix}


def confusion_figure(decided: Tensor, label: Tensor, classes: Sequence[str]) -> Figure:
    counts = confusion(decided, label, len(classes)).numpy()
    figure, axes = panel("Confusion", "predicted", "labelled")
    axes.imshow(counts, cmap="Blues", vmin=0, vmax=1.6 * counts.max())
    axes.set_xticks(range(len(classes)), classes, parse_math=False)
    axes.set_yticks(range(len(classes)), classes, parse_math=False)
    for (row, column), count in np.ndenumerate(counts):
        axes.text(column, row, str(count), ha="center", va="center", size=4 + 24 / len(classes))
    return figure


def draw_stacked(axes: Axes, time_s: np.ndarray, waves: np.ndarray, names: Sequence[str]) -> None:
    """The rows of `waves`, each scaled to a height of nearly 1, from 0 upwards."""
    floors = np.arange(len(waves))[::-1]
    for floor, wave in zip(floors, waves, strict=True):
        if np.isfinite(wave).any():
            low = np.nanmin(wave)
            high = np.nanmax(wave)
            axes.plot(time_s, floor + 0.9 * (wave - low) / max(high - low, 1e-9), "k", lw=0.6)
    axes.set_yticks(floors + 0.45, names, rotation=90, va="center", parse_math=False)
