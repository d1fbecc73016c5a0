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
from physiotorch.evaluation.class_metrics import auroc, confusion, curves
from physiotorch.forecast import TemporalNetwork
from physiotorch.records import Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import cardiac_channels
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, WINDOW_S

PANEL_IN = (4.2, 3.6)  # TensorBoard shows an image about 350 pixels wide, so a figure holds one thing
WORST_WINDOWS = 6  # two rows of images
HEAVIEST = 10  # as many bars as a panel can label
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


def beat_error_figure(record: Record, labelled_s: np.ndarray, found_s: np.ndarray, errors: int) -> Figure:
    """A few seconds of a record, with its labelled beats as lines and the found ones as marks."""
    figure, axes = panel("", "time (s); lines are labelled beats, marks found ones", "")
    channels = cardiac_channels(record)
    samples = Signals.from_records(record.only(*CARDIAC), "cpu").samples[0].numpy()
    draw_stacked(axes, record.start_s + np.arange(samples.shape[1]) / FS, samples, [wave.name for wave in channels])
    axes.vlines(labelled_s, 0, len(channels), color="C3", lw=0.5, zorder=0)
    axes.plot(found_s, np.full(len(found_s), len(channels)), "v", color="C0")
    axes.set_xlim(record.start_s, record.end_s)
    axes.set_title(
        f"{textwrap.fill(record.name, TITLE_CHARACTERS)}\n{errors} missed or false", size=10, parse_math=False
    )
    return figure
