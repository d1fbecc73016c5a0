"""Checkpoints that survive a kill at any moment, and hold no pickled code."""

import math
import os
import signal
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from physiotorch.files import atomically, real_path
from physiotorch.migrations import migrate_checkpoint
from physiotorch.models import KEY, read_stored
from physiotorch.ranks import patient_ranks

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
RECORDS = "records or labels"
TERMINATED = 128 + signal.SIGTERM  # the exit status, as a shell reports that signal


class AtomicFiles(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, from where a move to another disk is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        with atomically(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)


class LastCheckpoint(ModelCheckpoint):
    """Saves the run's checkpoint after each whole epoch. Loaded as a model file, it gives the best model so far.

    An epoch that SIGTERM or a limit of time cuts short is trained again on resuming. Only the first such epoch is
    saved, since there is nothing else to resume from. A later one leaves the checkpoint as it was.

    `run` names what is trained on what, and goes into all of the run's checkpoints.
    """

    def __init__(self, folder: Path, run: dict[str, str]) -> None:
        self.path = folder / LAST_CHECKPOINT
        super().__init__(self.path.parent, self.path.stem, save_on_train_epoch_end=True, enable_version_counter=False)
        self.run = run
        self.saving_epoch = False
        self.saving_part = False
        self.terminated = False
        self.joined = ExitStack()

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """Replace Lightning's handler, which exits with 0, and calls the other ranks in the middle of their step."""
        super().on_train_start(trainer, module)
        self.ranks = self.joined.enter_context(patient_ranks())
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note_sigterm)  # Lightning puts the original one back in the end

    def on_train_batch_start(self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, index: int) -> None:
        self._exit_if_terminated(trainer)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        with self.joined:
            self._exit_if_terminated(trainer)

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, exception: BaseException) -> None:
        """After SIGTERM it may also be the error of a loader, whose workers got the signal too."""
        self.joined.close()
        if self.terminated:
            self._save_part(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.is_last_batch or module.finished or 0 <= trainer.max_steps <= trainer.global_step:
            self.saving_epoch = True
            super().on_train_epoch_end(trainer, module)
            self.saving_epoch = False
        else:
            self._save_part(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {}  # it would hold only paths, and a run's folder may move

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["run"] = self.run
        if self.saving_epoch:
            checkpoint |= module.best.stored()
        if self.saving_part:  # keep what was learned, and forget the place in the data and in the schedule
            checkpoint["lr_schedulers"] = []
            del checkpoint["loops"]
            checkpoint.pop(type(module.data).__qualname__, None)

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        if RECORDS in _changed(checkpoint, self.run):  # losses on other records are not comparable
            module.best_loss = math.inf
            module.validated = False
            checkpoint["callbacks"].clear()

    def _note_sigterm(self, *_: object) -> None:
        self.terminated = True
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # or torch raises when a worker ends, even amid a step or a save

    def _exit_if_terminated(self, trainer: pl.Trainer) -> None:
        """All ranks stop at the same step, whichever of them got the signal."""
        if self.ranks.any(self.terminated or trainer.received_sigterm):
            self.terminated = True
            sys.exit(TERMINATED)

    def _save_part(self, trainer: pl.Trainer) -> None:
        if trainer.current_epoch == 0:
            self.saving_part = True
            trainer.save_checkpoint(self.path)
            self.saving_part = False
        if trainer.is_global_zero:
            print(f"Stopped. The run resumes at the start of epoch {trainer.current_epoch + 1}.", file=sys.stderr)


def checkpoint_to_resume(resume: bool | str, folder: Path, run: dict[str, str], trainer: pl.Trainer) -> Path | None:
    """`resume` is a checkpoint, False, or True for the folder's checkpoint if there is one, which must match `run`."""
    path = Path(resume).expanduser() if isinstance(resume, str) else folder / LAST_CHECKPOINT
    if not resume or (resume is True and not path.exists()):
        return None
    checkpoint = read_stored(path)
    if "optimizer_states" not in checkpoint:
        raise ValueError(f"{path}: resume takes a checkpoint, got a model file. To fine-tune it, give init={path}")
    migrate_checkpoint(checkpoint, checkpoint[KEY])
    changed = " and ".join(_changed(checkpoint, run))
    if changed and resume is True:
        raise ValueError(
            f"{path} is of a run with other {changed}. "
            "Start afresh with another `out` or with resume=false, or go on all the same with resume=FILE"
        )
    if changed and _nothing_left(checkpoint, trainer):
        raise ValueError(
            f"{path} is of a finished run with other {changed}, so resuming it would train nothing. "
            f"To fine-tune its model, give init={path} in place of resume"
        )
    return path


def is_complete(folder: Path, trainer: pl.Trainer) -> bool:
    """Whether the run has reached its planned end, rather than being interrupted, as by a time limit."""
    trainer.strategy.barrier()  # the first rank writes the checkpoint
    path = folder / LAST_CHECKPOINT
    return path.exists() and _nothing_left(read_stored(path), trainer)


def require_own_files(folder: Path, model_file: Path, resume: bool | str, init: Path | None) -> None:
    """Refuse a folder in which the run would replace a model file or a checkpoint that no run wrote there."""
    checkpoint = folder / LAST_CHECKPOINT
    for path in (model_file, checkpoint):
        if not os.path.lexists(path):
            continue
        if init is not None and real_path(init) == real_path(path):
            raise ValueError(f"{path} is the `init` of this run, which would replace it; choose another `out`")
        try:
            read_stored(path)
        except ValueError as error:
            raise ValueError(f"{error}. The run would replace it; move it, or choose another `out`") from None
        if resume is not False and not checkpoint.exists():  # a run writes its checkpoint before its model
            raise ValueError(
                f"{path} has no checkpoint beside it, and so may be of another run. "
                "Move it, choose another `out`, or have it set aside with resume=false"
            )


def _changed(checkpoint: dict[str, Any], run: dict[str, str]) -> list[str]:
    return [part for part in run if checkpoint.get("run", {}).get(part) != run[part]]


def _nothing_left(checkpoint: dict[str, Any], trainer: pl.Trainer) -> bool:
    if "loops" not in checkpoint:  # its first epoch was cut short
        return False
    epochs_done = 0 <= (trainer.max_epochs or -1) <= checkpoint["epoch"] + 1
    steps_done = 0 <= trainer.max_steps <= checkpoint["global_step"]
    return checkpoint["finished"] or epochs_done or steps_done
