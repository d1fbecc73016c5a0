"""What a run leaves besides its checkpoint: its settings in the log, the model file and the final scores."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from physiotorch.models import Model
from physiotorch.training.module import Trainable
from physiotorch.training.protocol import has_rows

MODEL_FILE = "model.pt"


class Destination(NamedTuple):
    """Where the trained model goes: into a file of its own, or `beside` the model that it is a companion of."""

    path: Path
    beside: Model | None = None

    def write(self, model: Model) -> None:
        if self.beside is None:
            model.save(self.path)
        else:
            self.beside.save(self.path, companion=model)


class Results(pl.Callback):
    def __init__(self, destination: Destination, settings: dict[str, Any]) -> None:
        self.destination = destination
        (flat,) = pd.json_normalize(settings).to_dict("records")
        self.settings = {str(key): value for key, value in flat.items() if "._" not in str(key)}

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        for logger in trainer.loggers if trainer.is_global_zero else []:
            _log_settings(logger, self.settings)

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        """Not called after an error. By now the progress bar has ended, so the model's path is printed last."""
        assert isinstance(module, Trainable)
        if math.isnan(module.best_loss):
            raise ValueError(f"{self.destination.path} was not written: the loss is NaN. Try a lower learning rate")
        if not trainer.is_global_zero:
            return
        self.destination.write(module.best)
        scores = _final_scores(module)
        for logger in trainer.loggers:
            logger.log_metrics({f"final/{name}": score for name, score in scores.items()}, step=0)
        print(*(f"{name} {score:.4f}" for name, score in scores.items()), f"Model: {self.destination.path}", sep="\n")


@torch.no_grad()
def _final_scores(module: Trainable) -> dict[str, float]:
    scores: dict[str, float] = {}
    for split in ("validation", "test"):
        if (rows := module.data.sample(split)) and has_rows(rows):
            scores |= {f"{split}_{name}": score for name, score in module.scores(rows).items()}
    return scores


def _log_settings(logger: Logger, settings: dict[str, Any]) -> None:
    if not isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(settings)
        return
    # Lightning would declare this run's columns too, and TensorBoard shows only the first declaration that it finds.
    # Without one, it gathers the columns of all runs.
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
    _, session, _ = hparams(plain, {})
    logger.experiment.file_writer.add_summary(session)
    logger.hparams = settings
