"""What a run adds to Lightning's own callbacks."""

import time
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import RichProgressBar
from pytorch_lightning.loggers import TensorBoardLogger

from physiotorch.files import digest
from physiotorch.training.module import Trainable, has_rows

SECONDS_BETWEEN_LINES = 30.0  # often enough to show progress, without flooding the log


class Figures(pl.Callback):
    """Draws the module's figures of the validation rows in TensorBoard, every `every_epochs` and at the end."""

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
        if not rows:
            return
        for name, figure in module.figures(rows).items():
            for board in boards:
                board.experiment.add_figure(name, figure, trainer.current_epoch)


class SeedEachEpoch(pl.Callback):
    """A checkpoint holds no random state, so dropout would otherwise draw differently after resuming."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, index: int) -> None:
        if index == 0:  # not at the epoch's start: the loader draws after that, unless it was resumed
            torch.manual_seed(int(digest(self.seed, trainer.current_epoch, trainer.global_rank), 16))


class ProgressLines(pl.callbacks.ProgressBar):
    """Progress for a log file, where a bar shows nothing until the end: a line after the first epoch, then by time."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.last_line_s = time.monotonic()
        self.losses: dict[str, float] = {}  # of the last epoch

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if time.monotonic() - self.last_line_s >= SECONDS_BETWEEN_LINES:
            self._write(trainer, index + 1)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.losses = dict(trainer.progress_bar_metrics)  # on every rank, since reading it reduces across ranks
        if trainer.current_epoch == 0:
            self._write(trainer, self.total_train_batches)

    def _write(self, trainer: pl.Trainer, batches: float) -> None:
        self.last_line_s = time.monotonic()
        if not self.enabled:
            return
        planned = f" of {trainer.max_epochs}" if (trainer.max_epochs or -1) > 0 else ""
        parts = [f"epoch {trainer.current_epoch + 1}{planned}", f"batch {batches} of {self.total_train_batches}"]
        parts += [f"{name} {loss:.4f}" for name, loss in self.losses.items()]
        if trainer.lr_scheduler_configs:
            parts.append(f"learning rate {trainer.optimizers[0].param_groups[0]['lr']:.2g}")
        print(", ".join(parts), flush=True)


class ProgressBar(RichProgressBar):
    """Lightning's bar, without the "/-2" of "Epoch 148/-2" in a run that has no limit of epochs."""

    def _get_train_description(self, current_epoch: int) -> str:
        return super()._get_train_description(current_epoch).replace("/-2", "   ")
