"""Training the quality network."""

import textwrap
from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch import dtw
from physiotorch.batching import Table
from physiotorch.models import KEY
from physiotorch.quality import QualityNetwork
from physiotorch.quality.features import FEATURES
from physiotorch.signals.rate import WINDOW_S
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.data import RecordData
from physiotorch.training.figures import PANEL_IN, TITLE_CHARACTERS, WORST_WINDOWS
from physiotorch.training.quality.examples import CLASSES


class QualityTraining(ClassifierTraining):
    network_class = QualityNetwork
    classes = CLASSES

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run on all features resumes with the features that existed when it began."""
        settings = self.model.settings
        saved = checkpoint[KEY]["settings"].get("inputs")
        if type(self.model) is QualityNetwork and settings["inputs"] == list(FEATURES) and saved != list(FEATURES):
            self.use(QualityNetwork(**settings | {"inputs": saved}))
        super().on_load_checkpoint(checkpoint)

    def figures(self, rows: Table) -> dict[str, Figure]:
        assert isinstance(self.data, RecordData)
        worst = worst_window_figures(rows, self.best.probability(rows["inputs"]), self.data.table.names)
        return super().figures(rows) | worst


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
