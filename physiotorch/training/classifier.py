"""Training a binary classifier, by a gradient method or by Levenberg-Marquardt."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics import MetricCollection
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC, BinaryRecall, BinarySpecificity

from physiotorch.batching import Table
from physiotorch.models import Classifier
from physiotorch.quality import LevenbergMarquardt
from physiotorch.report.training import classifier_figures
from physiotorch.training.module import Trainable

AUROC_THRESHOLDS = 500  # binned, so that the metric's memory does not grow with the data


class ClassifierTraining(Trainable):
    """Fits `network` to the columns `inputs` and `label`, and keeps the epoch with the lowest validation loss.

    Args:
        patience: stop after this many epochs without a lower one.
    """

    classes = ("negative", "positive")
    threshold = 0.5
    stale_epochs: Tensor

    def __init__(
        self, network: Classifier, optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer], patience: int
    ) -> None:
        super().__init__(network)
        self.optimizer, self.patience = optimizer(network.parameters()), patience
        self.register_buffer("stale_epochs", torch.tensor(0))
        self.metrics = self._metrics()
        self.sums: dict[str, Tensor] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def on_fit_start(self) -> None:
        if isinstance(self.optimizer, LevenbergMarquardt) and (self.trainer.world_size > 1 or self.data.batch_size):
            raise ValueError("Levenberg-Marquardt needs one process and data.batch_size=null; use Adam otherwise")
        if self.trainer.ckpt_path is None:
            rows = self.data.sample("train")
            self.model.prepare(rows["inputs"].to(self.device), rows["label"].to(self.device))

    def on_train_epoch_start(self) -> None:
        self.metrics.reset()
        self.sums = {split: torch.zeros(2, device=self.device) for split in ("train", "validation")}

    def residuals(self, batch: Table) -> Tensor:
        return self.model(batch["inputs"]).sigmoid() - batch["label"]

    def losses(self, batch: Table) -> Tensor:
        if isinstance(self.optimizer, LevenbergMarquardt):
            return self.residuals(batch).square()
        return self.model.losses(batch["inputs"], batch["label"])

    def training_step(self, batch: Table) -> None:
        optimizer: Any = self.optimizers()
        losses = self.losses(batch)
        self._count("train", losses)
        if isinstance(self.optimizer, LevenbergMarquardt):
            optimizer.step(lambda: self.residuals(batch))
        else:
            optimizer.zero_grad()
            # DDP averages over the ranks, whose shares of a batch may differ in size.
            self.manual_backward(losses.sum() * self.trainer.world_size / batch["rows_on_all_ranks"])
            optimizer.step()

    def validation_step(self, batch: Table) -> None:
        self._count("validation", self.losses(batch))
        self.metrics.update(self.model.probability(batch["inputs"]), batch["label"].long())

    def on_train_epoch_end(self) -> None:
        losses = {split: torch.div(*self.total(sums)) for split, sums in self.sums.items()}
        loss = losses["train"]
        self.record(loss_train=loss)
        if validated := losses["validation"].isfinite():
            loss = losses["validation"]
            self.record(loss_validation=loss, **{f"validation_{k}": v for k, v in self.metrics.compute().items()})
        self.stale_epochs += 1
        if loss < self.best_loss or not validated:
            self.keep(loss)
            self.stale_epochs.zero_()
        if self.stale_epochs >= self.patience or getattr(self.optimizer, "converged", False):
            self.finish()

    def scores(self, rows: Table) -> dict[str, float]:
        metrics = self._metrics(sync_on_compute=False)(self.best.probability(rows["inputs"]), rows["label"].long())
        return {name: float(value) for name, value in metrics.items()}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return classifier_figures(self.best.probability(rows["inputs"]), rows["label"], self.classes, self.threshold)

    def _count(self, split: str, losses: Tensor) -> None:
        self.sums[split][0] += losses.detach().sum()
        self.sums[split][1] += len(losses)

    def _metrics(self, sync_on_compute: bool = True) -> MetricCollection:
        options: dict[str, Any] = {"validate_args": False, "sync_on_compute": sync_on_compute}  # checks sync the host
        counted = {"accuracy": BinaryAccuracy, "sensitivity": BinaryRecall, "specificity": BinarySpecificity}
        metrics: dict[str, Any] = {name: metric(self.threshold, **options) for name, metric in counted.items()}
        return MetricCollection(metrics | {"auroc": BinaryAUROC(thresholds=AUROC_THRESHOLDS, **options)})
