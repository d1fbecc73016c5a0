"""Pictures for TensorBoard."""

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

from physiotorch.training.module import Trainable


class Figures(pl.Callback):
    """Draws the module's figures on the validation rows, every so many epochs and at the end."""

    def __init__(self, every_epochs: int) -> None:
        self.every_epochs = every_epochs

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.current_epoch and trainer.current_epoch % self.every_epochs == 0:
            self.on_train_end(trainer, module)

    @torch.no_grad()
    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero and isinstance(module, Trainable) and isinstance(trainer.logger, TensorBoardLogger):
            rows = module.data.sample("validation" if len(module.data.rows["validation"]) else "train")
            for name, figure in module.figures(rows).items():
                trainer.logger.experiment.add_figure(name, figure, trainer.current_epoch)
