"""What the three jobs share in training: a best model so far, a stopping flag, scores and figures."""

import copy
from typing import Any

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.models import Model
from physiotorch.training.data import RecordData


class Trainable(pl.LightningModule):
    """Trains `model`, and keeps `best`. All progress lies in the state dict, so resuming changes nothing."""

    best_loss: Tensor
    finished: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model: Any = model
        self.best: Any = copy.deepcopy(model).requires_grad_(False)
        self.register_buffer("best_loss", torch.tensor(torch.inf, dtype=torch.float64))
        self.register_buffer("finished", torch.tensor(False))

    @property
    def data(self) -> RecordData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def scores(self, rows: Table) -> dict[str, float]:
        """How well `best` does on `rows`."""
        raise NotImplementedError

    def figures(self, rows: Table) -> dict[str, Figure]:
        """Pictures of `best` on `rows`."""
        raise NotImplementedError

    def keep(self, loss: Tensor) -> None:
        self.best.load_state_dict(self.model.state_dict())
        self.best_loss.copy_(loss)

    def finish(self) -> None:
        self.finished.fill_(True)
        self.trainer.should_stop = True

    def total(self, values: Tensor) -> Tensor:
        """The sum over all ranks."""
        return self.trainer.strategy.reduce(values.clone(), reduce_op="sum")

    def record(self, **scalars: Tensor | float) -> None:
        """Log by epoch. A name's first underscore becomes TensorBoard's slash."""
        named = {name.replace("_", "/", 1): float(value) for name, value in scalars.items()}
        for logger in self.loggers:
            logger.log_metrics(named, step=self.current_epoch)
        self.trainer.progress_bar_metrics.update(
            {name: value for name, value in named.items() if name.startswith(("loss", "em/"))}
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= self.best.stored()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.trainer.should_stop = bool(checkpoint["state_dict"]["finished"])


class TrainableWithoutGradients(Trainable):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.unused = torch.nn.Parameter(torch.zeros(()))  # DDP refuses a module without parameters

    def configure_optimizers(self) -> None:
        return None
