"""Training a binary classifier, by a gradient method or by Levenberg-Marquardt."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchmetrics import MetricCollection
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC, BinaryRecall, BinarySpecificity

from physiotorch.batching import Table
from physiotorch.models import Classifier, Model
from physiotorch.quality import LevenbergMarquardt
from physiotorch.training.data import origin_of
from physiotorch.training.figures import classifier_figures
from physiotorch.training.module import Trainable

AUROC_THRESHOLDS = 500  # binned, so that the metric's memory does not grow with the data
# The labels that must occur for each metric to be defined.
CLASSES_NEEDED = {"accuracy": set(), "sensitivity": {1}, "specificity": {0}, "auroc": {0, 1}}


class ClassifierTraining(Trainable):
    """Fits `network` to the columns `inputs` and `label`. `optimizer` is called with the network's parameters."""

    network_class: ClassVar[type[Model]] = Classifier
    classes = ("negative", "positive")
    threshold = 0.5

    def __init__(
        self,
        network: Classifier,
        optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer] = torch.optim.Adam,
        patience: int | None = None,
    ) -> None:
        super().__init__(network, patience)
        self.hparams.update(patience=patience)
        self.make_optimizer = optimizer
        self.least_squares = isinstance(self.configure_optimizers(), LevenbergMarquardt)
        if self.least_squares:  # it takes residuals, where Lightning's closure gives a loss
            self.automatic_optimization = False
            self.precisions = ("32-true", "64-true")
        self.metrics = torch.nn.ModuleDict({split: self._metrics(f"{split}/") for split in ("validation", "test")})

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.make_optimizer(self.model.parameters())

    def on_fit_start(self) -> None:
        several = self.trainer.world_size > 1
        if self.least_squares and (several or getattr(self.data, "batch_size", None)):
            raise ValueError("Levenberg-Marquardt needs one process and data.batch_size=null; use Adam otherwise")
        if several and isinstance(self.trainer.optimizers[0], torch.optim.LBFGS):
            raise ValueError("LBFGS needs one process, since each rank would follow its own loss; use Adam otherwise")
        super().on_fit_start()

    def prepare(self) -> None:
        rows = self.training_sample()
        # Pretrained weights must keep the input scaling that they were trained with.
        fit = self.model.weigh_classes if self.pretrained else self.model.prepare
        fit(rows["inputs"], rows["label"])

    def residuals(self, batch: Table) -> Tensor:
        return self.model(batch["inputs"]).sigmoid() - batch["label"]

    def losses(self, batch: Table) -> Tensor:
        if self.least_squares:
            return self.residuals(batch).square()
        return self.model.losses(batch["inputs"], batch["label"])

    def training_step(self, batch: Table) -> Tensor | None:
        loss = super().training_step(batch)
        if self.least_squares:
            optimizer: Any = self.optimizers()
            optimizer.step(lambda: self.residuals(batch))
            if optimizer.converged:
                self.finish()
        return loss

    def evaluate(self, split: str, batch: Table) -> None:
        super().evaluate(split, batch)
        metrics: Any = self.metrics[split]
        metrics.update(self.model.probability(batch["inputs"]).float(), batch["label"].long())
        self.log_dict(metrics)

    def predict_step(self, batch: Table) -> Table:
        return origin_of(batch) | {"probability": self.model.probability(batch["inputs"])}

    def scores(self, rows: Table) -> dict[str, float]:
        """The metrics that are defined for the classes present in `rows`."""
        label = rows["label"].long()
        metrics = self._metrics(sync_on_compute=False)(self.best.probability(rows["inputs"]), label)
        present = set(label.unique().tolist())
        return {name: float(value) for name, value in metrics.items() if CLASSES_NEEDED[name] <= present}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return classifier_figures(self.best.probability(rows["inputs"]), rows["label"], self.classes, self.threshold)

    def _metrics(self, prefix: str | None = None, sync_on_compute: bool = True) -> MetricCollection:
        options: dict[str, Any] = {"validate_args": False, "sync_on_compute": sync_on_compute}  # checks sync the host
        counted = {"accuracy": BinaryAccuracy, "sensitivity": BinaryRecall, "specificity": BinarySpecificity}
        metrics: dict[str, Any] = {name: metric(self.threshold, **options) for name, metric in counted.items()}
        metrics["auroc"] = BinaryAUROC(thresholds=AUROC_THRESHOLDS, **options)
        return MetricCollection(metrics, prefix=prefix, compute_groups=False)
