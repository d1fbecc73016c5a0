"""What a run adds to Lightning's own callbacks."""

from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import RichProgressBar
from pytorch_lightning.loggers import TensorBoardLogger

from physiotorch.files import digest
from physiotorch.training.module import Trainable
from physiotorch.training.protocol import has_rows


class Figures(pl.Callback):
    """Draws the module's figures in TensorBoard, on the validation rows, every so many epochs and at the end."""

    def __init__(self, every_epochs: int) -> None:
        self.every_epochs = every_epochs

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.current_epoch and trainer.current_epoch % self.every_epochs == 0:
            self.on_train_end(trainer, module)

    @torch.no_grad()
    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not (trainer.is_global_zero and boards and isinstance(module, Trainable)):
            return
        rows = next(filter(has_rows, map(module.data.sample, ("validation", "train"))), None)
        for name, figure in module.figures(rows).items() if rows else ():
            for board in boards:
                board.experiment.add_figure(name, figure, trainer.current_epoch)


class SeedEachEpoch(pl.Callback):
    """A checkpoint holds no random state, so dropout would otherwise draw differently after resuming."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, index: int) -> None:
        if index == 0:  # not at the epoch's start: the loader draws after that, unless it was resumed
            torch.manual_seed(int(digest(self.seed, trainer.current_epoch, trainer.global_rank), 16))


class ProgressBar(RichProgressBar):
    """Lightning's would count the epochs of a run without a limit as "Epoch 148/-2"."""

    def _get_train_description(self, current_epoch: int) -> str:
        return super()._get_train_description(current_epoch).replace("/-2", "   ")
