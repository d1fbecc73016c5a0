"""Figures of a model of windows in training."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.report.training import (
    TITLE_CHARACTERS,
    WORST_WINDOWS,
    classifier_figures,
    confusion_figure,
    draw_stacked,
    panel,
)
from physiotorch.windows import WindowNetwork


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
