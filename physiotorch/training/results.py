"""What a run leaves besides its checkpoint: its settings in the log, the model file and the final scores."""

import math
from itertools import count
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pandas as pd
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from physiotorch.files import atomically
from physiotorch.models import Model
from physiotorch.training.checkpoints import LAST_CHECKPOINT
from physiotorch.training.module import Trainable

MODEL_FILE = "model.pt"
SETTINGS_FILE = Path(".hydra", "config.yaml")
TABLES = [f"{split}_{rows}.csv" for split in ("validation", "test") for rows in ("windows", "subjects")]
# What a run that starts afresh would replace.
REPLACED = (LAST_CHECKPOINT, SETTINGS_FILE.parent, *map(Path, [MODEL_FILE, "hparams.yaml", *TABLES]))


class ModelFile(NamedTuple):
    """Where the trained model goes: alone into `path`, or into the same file as the model `beside`."""

    path: Path
    beside: Model | None = None

    def write(self, model: Model) -> None:
        if self.beside is None:
            model.save(self.path)
        else:
            self.beside.save(self.path, companion=model)


class RunFolder(pl.Callback):
    """Writes the settings. A run that does not continue the folder's own first moves that one into `earlier/N`.

    Both wait until the data are set up, so that a call that is refused changes nothing.
    """

    def __init__(self, folder: Path, settings: str, continues: bool) -> None:
        self.folder = folder
        self.settings = settings
        self.earlier = [] if continues else [folder / name for name in REPLACED if (folder / name).exists()]
        if self.earlier:  # listed now, before this run's log lies among them
            self.earlier += folder.glob("events.out.tfevents.*")

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        if self.earlier:
            aside = next(path for n in count(1) if not (path := self.folder / "earlier" / str(n)).exists())
            for path in self.earlier:
                target = aside / path.relative_to(self.folder)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
            print(f"The earlier run is now in {aside}")
        with atomically(self.folder / SETTINGS_FILE) as partial:
            partial.write_text(self.settings, "utf-8")


class FinalScores(pl.Callback):
    """Logs the settings and any initial scores. At the end, it writes the model file and reports its scores."""

    def __init__(self, model_file: ModelFile, settings: dict[str, Any]) -> None:
        self.model_file = model_file
        (flat,) = pd.json_normalize(settings).to_dict("records")
        self.settings = {str(key): _without_folders(value) for key, value in flat.items() if "._" not in str(key)}

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                _log_settings(logger, self.settings)
        assert isinstance(module, Trainable)
        if trainer.is_global_zero and module.pretrained and trainer.ckpt_path is None:
            _report(trainer, "initial", _scores(module, "validation", None), prefix="before fine-tuning: ")
            if rate := self.settings.get("model.optimizer.lr"):
                print(f"fine-tuning with a learning rate of {rate:g}")

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        """Not called after an error. By now the progress bar has ended, so the model's path is printed last."""
        assert isinstance(module, Trainable)
        if math.isnan(module.best_loss):
            raise ValueError(f"{self.model_file.path} was not written: the loss is NaN. Try a lower learning rate")
        if not trainer.is_global_zero:
            return
        self.model_file.write(module.best)
        folder = self.model_file.path.parent
        _report(trainer, "final", _scores(module, "validation", folder) | _scores(module, "test", folder))
        print(f"Model: {self.model_file.path}")


def _without_folders(setting: Any) -> Any:
    """Logs are shared, and a path may name its user or a patient."""
    if isinstance(setting, list):
        return list(map(_without_folders, setting))
    return PurePath(setting).name if isinstance(setting, str) else setting


@torch.no_grad()
def _scores(module: Trainable, split: str, folder: Path | None) -> dict[str, float]:
    return {f"{split}_{name}": score for name, score in module.final_scores(split, folder).items()}


def _report(trainer: pl.Trainer, stage: str, scores: dict[str, float], prefix: str = "") -> None:
    for logger in trainer.loggers:
        logger.log_metrics({f"{stage}/{name}": score for name, score in scores.items()}, step=0)
    for name, score in scores.items():
        print(f"{prefix}{name} {score:.4f}")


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
