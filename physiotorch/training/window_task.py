"""Training a classifier or regressor of windows on a user's own labels."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.evaluation.windows import subject_table, window_scores
from physiotorch.report.window_training import window_figures
from physiotorch.results.writing import write_table
from physiotorch.training.annealed import Annealed
from physiotorch.training.window_data import WindowData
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
        if not len(self.data.splits[split]):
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
