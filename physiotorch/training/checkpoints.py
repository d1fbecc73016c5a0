"""Checkpoints that survive a kill at any moment, and hold no pickled code."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import TorchCheckpointIO

from physiotorch.files import atomically
from physiotorch.models import read_stored

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
RUN_KEY = "run_id"


class AtomicFiles(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, from where a move to another disk is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        with atomically(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)


class EveryEpoch(pl.callbacks.Checkpoint):
    """Saves after each epoch. `ModelCheckpoint` would not, where no optimizer has stepped."""

    def __init__(self, path: Path, run_id: str) -> None:
        self.path, self.run_id = path, run_id

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # to Lightning this means "with the optimizer"

    def on_save_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[RUN_KEY] = self.run_id


def checkpoint_to_resume(resume: bool | str, folder: Path, run_id: str) -> Path | None:
    """`resume` is a checkpoint, True for the folder's own if it has one, or False."""
    path = Path(resume) if isinstance(resume, str) else folder / LAST_CHECKPOINT
    if not resume or (resume is True and not path.exists()):
        return None
    saved_id = read_stored(path).get(RUN_KEY)
    if saved_id is None:
        raise ValueError(f"{path}: resume takes a checkpoint, got a model file")
    if resume is True and saved_id != run_id:
        raise ValueError(f"{path} is of a run with other data, model or seed: set another `out`, or resume=false")
    return path
