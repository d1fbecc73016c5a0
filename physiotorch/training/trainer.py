"""Builds Lightning's Trainer from the settings, and refuses at the start those that cannot work."""

import os
import sys
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from physiotorch.devices import choose_device
from physiotorch.training.callbacks import ProgressBar, ProgressLines
from physiotorch.training.checkpoints import AtomicFiles

DEFAULTS: dict[str, Any] = {
    "accelerator": "auto",
    "enable_progress_bar": True,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # it would pad with repeats
}


def make_trainer(options: dict[str, Any], folder: Path, callbacks: list[pl.Callback], loggers: list[Any]) -> pl.Trainer:
    """`options` are the Trainer's arguments. Callbacks and plugins among them add to the run's own."""
    options = DEFAULTS | {"default_root_dir": folder, "logger": loggers} | options
    options["accelerator"] = _accelerator(options["accelerator"])
    options["plugins"] = [*_as_list(options.get("plugins")), AtomicFiles()]
    options["callbacks"] = [*_as_list(options.get("callbacks")), *callbacks]
    has_bar = any(isinstance(callback, pl.callbacks.ProgressBar) for callback in options["callbacks"])
    if options["enable_progress_bar"] and not has_bar:
        options["callbacks"].insert(0, ProgressBar() if sys.stdout.isatty() else ProgressLines())

    tasks = _slurm_tasks()
    trainer = pl.Trainer(**options)
    if tasks not in (None, trainer.num_devices * trainer.num_nodes):
        raise ValueError(
            f"SLURM started {tasks} tasks, but trainer.devices={trainer.num_devices} and "
            f"trainer.num_nodes={trainer.num_nodes}. They must equal --ntasks-per-node and --nodes"
        )
    return trainer


def _accelerator(name: Any) -> Any:
    """On a Mac, Lightning would take "auto" and "gpu" for MPS."""
    if name in ("auto", "gpu", "mps"):
        return choose_device("cuda" if name == "gpu" else name).type
    return name


def _slurm_tasks() -> int | None:
    """How many ranks SLURM has started; None if that is left to Lightning or torchrun."""
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return None
    tasks = int(os.environ["SLURM_NTASKS"])
    if tasks > 1 and "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise ValueError(f"SLURM started {tasks} tasks by --ntasks. Give --ntasks-per-node, equal to trainer.devices")
    return tasks


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return given if isinstance(given, list) else [given]
