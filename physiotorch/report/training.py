"""Figures of models in training."""

import textwrap
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch import dtw
from physiotorch.alarms import AlarmNetwork, AlarmType
from physiotorch.alarms.evidence import EVIDENCE
from physiotorch.batching import Table
from physiotorch.beats.features import FRAME_S
from physiotorch.evaluation.class_metrics import auroc, confusion, curves
from physiotorch.forecast import TemporalNetwork
from physiotorch.signals.rate import FS, WINDOW_S

PANEL_IN = (4.2, 3.6)  # TensorBoard shows an image about 350 pixels wide, so a figure holds one thing
WORST_WINDOWS = 6
HEAVIEST = 10
TITLE_CHARACTERS = 45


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
    axes.plot(recall[1:], precision[1:])
    axes.set(xlim=(0, 1.02), ylim=(0, 1.02))

    counts = confusion(p >= threshold, label)
    matrix, axes = panel("Confusion", "predicted", "labelled")
    axes.imshow(counts.numpy(), cmap="Blues", vmin=0, vmax=1.6 * float(counts.max()))
    axes.set(xticks=[0, 1], yticks=[0, 1], xticklabels=classes, yticklabels=classes)
    for (row, column), count in np.ndenumerate(counts.numpy()):
        axes.text(column, row, str(count), ha="center", va="center", size=16)
    return {"curves/roc": roc, "curves/precision_recall": pr, "curves/confusion": matrix}


def worst_window_figures(rows: Table, p_good: Tensor, records: Sequence[str]) -> dict[str, Figure]:
    """The windows that are judged most wrongly, each above its worst pulse, the template and their warping path.

    The column `record` holds places in `records`.
    """
    worst = (p_good - rows["label"]).abs().argsort(descending=True)[:WORST_WINDOWS]
    trace, pulse, template = (rows[name][worst].float() for name in ("trace", "pulse", "template"))
    _, paths, lengths = dtw.align(template[:, None], pulse[:, None])
    figures = {}
    for i, row in enumerate(worst):
        figures[f"worst_windows/{i + 1}"] = figure = Figure(figsize=PANEL_IN, layout="constrained")
        window, shapes, warping = figure.subplot_mosaic("AAA;BBC").values()
        window.plot(torch.linspace(0, WINDOW_S, trace.shape[1]), trace[i], "k", lw=1)
        label = "good" if rows["label"][row] else "bad"
        verdict = f"labelled {label}, p(good) = {p_good[row]:.2f}"
        window.set_title(f"{_window_name(rows, row, records)}\n{verdict}", size=10, parse_math=False)
        window.set(xlabel="time in the window (s)", yticks=[])
        shapes.plot(template[i], lw=2, label="template")
        shapes.plot(pulse[i], label="worst pulse")
        shapes.set(xticks=[], yticks=[])
        shapes.legend(frameon=False)
        warping.plot(*paths[i, : lengths[i]].T, "C2")
        warping.set(title="path", xlabel="template", ylabel="pulse", xticks=[], yticks=[])
    return figures


def _window_name(rows: Table, row: Tensor, records: Sequence[str]) -> str:
    record = textwrap.fill(records[int(rows["record"][row])], TITLE_CHARACTERS)
    channel = "ABP" if rows["arterial"][row] else "PPG"
    copy = " of an augmented copy" if rows["augmented"][row] else ""
    return f"{record}\n{channel} at {rows['start_s'][row]:.0f} s{copy}"


def forecast_figures(network: TemporalNetwork, errors: dict[str, Tensor]) -> dict[str, Figure]:
    """Maps of the transitions and emissions, and each method's (lead,) `errors`."""
    transitions, axes = panel("Transitions", "to state", "from state")
    transitions.colorbar(axes.imshow(network.transition.numpy(force=True), cmap="Blues", vmin=0, aspect="auto"))
    axes.locator_params(integer=True)

    table, columns = network.emissions.summary()
    emissions, axes = panel("Emissions of the mean", "", "state")
    limit = float(table.abs().max())
    emissions.colorbar(axes.imshow(table.numpy(force=True), cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto"))
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor")
    axes.locator_params("y", integer=True)

    by_lead, axes = panel("Error by lead", "lead (min)", "mean absolute error (mmHg)")
    for name, error in errors.items():
        axes.plot(network.unit_min * np.arange(len(error)), error.numpy(), "o-", label=name)
    axes.legend()
    return {"network/transitions": transitions, "network/emissions": emissions, "error/by_lead": by_lead}


def evidence_figures(network: AlarmNetwork) -> dict[str, Figure]:
    """For each type, the evidence that weighs most."""
    figures = {}
    for alarm_type, weights, bears in zip(AlarmType, network.weights.cpu(), network.bears, strict=True):
        figures[f"weights/{alarm_type.lower()}"], axes = panel("", "weight", "")
        heaviest, index = weights.topk(min(HEAVIEST, int(bears.sum())))
        axes.barh([EVIDENCE[i].replace("_", " ") for i in index], heaviest.numpy())
        axes.invert_yaxis()
    return figures


def worst_beat_figures(
    signal: Tensor, names: Sequence[str], errors: Tensor, p_beat: Tensor, true: Tensor
) -> dict[str, Figure]:
    """The windows of `signal` (window, channel, time) with most `errors`. The rest is (window, frame)."""
    figures, time_s, frame_s = {}, np.arange(signal.shape[-1]) / FS, FRAME_S * (np.arange(p_beat.shape[-1]) + 0.5)
    for i, window in enumerate(errors.argsort(descending=True)[:WORST_WINDOWS].tolist()):
        figures[f"worst_windows/{i + 1}"], axes = panel("", "time (s), as augmented; lines are the labelled beats", "")
        waves = [wave for wave in signal[window].numpy() if np.isfinite(wave).any()]
        for row, wave in enumerate(waves):
            low, high = np.nanmin(wave), np.nanmax(wave)
            axes.plot(time_s, len(waves) - row + 0.9 * (wave - low) / max(high - low, 1e-9), "k", lw=0.6)
        axes.fill_between(frame_s, 0.9 * p_beat[window].numpy(), lw=0)
        axes.vlines(frame_s[true[window].numpy()], 0, len(waves) + 1, color="C3", lw=0.5, zorder=0)
        axes.set_title(textwrap.fill(names[window], TITLE_CHARACTERS), parse_math=False)
        axes.set_yticks([0.45], ["p(beat)"], rotation=90, va="center")
    return figures
