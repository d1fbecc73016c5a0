"""Checkpoints that survive a kill at any moment, and hold no pickled code."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import TorchCheckpointIO

from physiotorch.files import atomically
from physiotorch.models import read_stored

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")


class AtomicFiles(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, from where a move to another disk is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        with atomically(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)


class EveryEpoch(pl.callbacks.Checkpoint):
    """Saves after each epoch. `ModelCheckpoint` would not, where no optimizer has stepped."""

    def __init__(self, path: Path, run: dict[str, str]) -> None:
        self.path, self.run = path, run

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # to Lightning this means "with the optimizer"

    def on_save_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = self.run


def checkpoint_to_resume(resume: bool | str, folder: Path, run: dict[str, str]) -> Path | None:
    """`resume` is a checkpoint, True for the folder's own if it has one, or False. `run` must match its own."""
    path = Path(resume) if isinstance(resume, str) else folder / LAST_CHECKPOINT
    if not resume or (resume is True and not path.exists()):
        return None
    saved = read_stored(path).get("run")
    if saved is None:
        raise ValueError(f"{path}: resume takes a checkpoint, got a model file")
    if resume is True and (changed := [part for part in run if saved.get(part) != run[part]]):
        raise ValueError(
            f"{path} is of a run with other {' and '.join(changed)}. "
            "Start afresh with resume=false or another `out`, or go on all the same with resume=FILE"
        )
    return path
