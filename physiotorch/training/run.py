"""One training run, from settings to a model file."""

import logging
import os
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from physiotorch.devices import choose_device
from physiotorch.files import digest, holding, real_path
from physiotorch.models import Model
from physiotorch.ranks import patient_ranks
from physiotorch.training.callbacks import ProgressBar, ProgressLines, SeedEachEpoch
from physiotorch.training.checkpoints import (
    LAST_CHECKPOINT,
    RECORDS,
    TERMINATED,
    AtomicFiles,
    LastCheckpoint,
    checkpoint_to_resume,
    is_complete,
    require_own_files,
)
from physiotorch.training.module import Trainable
from physiotorch.training.results import MODEL_FILE, FinalScores, ModelFile, RunFolder

RANK_VARIABLES = ("RANK", "SLURM_PROCID", "LOCAL_RANK", "NODE_RANK")
# Lightning's advice that does not apply: batches are slices of mapped files, EM has no optimizer, and so on.
NEEDLESS_ADVICE = (
    r".*(many workers|logging interval|LeafSpec|no optimizer|Total length of `list`|exists and is not empty"
    r"|Grad strides)"
)

DEFAULTS: dict[str, Any] = {
    "accelerator": "auto",
    "enable_progress_bar": True,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # it would pad with repeats
}


def train(cfg: DictConfig, folder: Path, run_id: str) -> float:
    """Train, or resume training, in `folder`. Returns the best validation loss, for a sweeper to minimize.

    `cfg.model` makes a `Trainable`, and `cfg.data` a DataModule that is also `TrainingData`.
    """
    warnings.filterwarnings("ignore", NEEDLESS_ADVICE)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(lambda line: "Tip:" not in line.getMessage())
    is_first_rank = all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)  # no process group exists yet
    with holding(folder) if is_first_rank else nullcontext():
        require_own_files(folder, folder / MODEL_FILE, cfg.resume, _init_file(cfg))
        pl.seed_everything(cfg.seed, verbose=False)
        data = instantiate(cfg.data, _convert_="all")
        module = _fit(cfg, data, folder, run_id, ModelFile(folder / MODEL_FILE))
        if cfg.get("rhythm") and is_complete(folder, module.trainer):
            _fit_rhythm_network(cfg, data, module.best, folder)
    # gloo's threads free the last tensors a little later, and abort a rank that has begun to exit by then.
    with patient_ranks() as ranks:
        ranks.wait()
    return module.best_loss


def _fit(cfg: DictConfig, data: Any, folder: Path, run_id: str, model_file: ModelFile) -> Trainable:
    from_data = {"network": data.network_settings} if hasattr(data, "network_settings") else {}
    module: Trainable = instantiate(cfg.model, _convert_="all", **from_data)
    run = {"settings": run_id, RECORDS: data.identity()}
    init = cfg.get("init")
    if init:
        module.start_from(_init_file(cfg))
        run["initial weights"] = module.model.identity()

    settings = {key: OmegaConf.to_container(cfg[key], resolve=True) for key in ("data", "model")}
    results = FinalScores(model_file, {"name": cfg.name, "seed": cfg.seed, "init": init, **settings})
    run_folder = RunFolder(folder, OmegaConf.to_yaml(cfg), _continues(cfg.resume, folder / LAST_CHECKPOINT))
    last = LastCheckpoint(folder, run)
    callbacks = [run_folder, *_members(cfg, "callbacks"), SeedEachEpoch(cfg.seed), results, last]
    loggers = [
        logger(save_dir=str(folder)) if isinstance(logger, partial) else logger for logger in _members(cfg, "logger")
    ]
    trainer = make_trainer(instantiate(cfg.trainer, _convert_="all"), folder, callbacks, loggers)
    checkpoint = checkpoint_to_resume(cfg.resume, folder, run, trainer)
    # Without a checkpoint, Lightning would look for one of its own under SLURM, unless the choice counts as the user's.
    trainer._checkpoint_connector._user_managed = checkpoint is None
    try:
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    except Exception:
        if last.terminated:  # the signal has also ended a loader's workers
            sys.exit(TERMINATED)
        raise
    return module


def _continues(resume: bool | str, checkpoint: Path) -> bool:
    """Whether the run goes on from its folder's own checkpoint."""
    if isinstance(resume, str):
        return real_path(Path(resume).expanduser()) == real_path(checkpoint)
    return bool(resume) and checkpoint.exists()


def _fit_rhythm_network(cfg: DictConfig, beat_data: Any, beat_network: Model, folder: Path) -> None:
    """A second run in a subfolder, on what the finished beat network finds. The model file then holds both."""
    settings: Any = OmegaConf.to_container(cfg.rhythm, resolve=True)
    trainer: Any = OmegaConf.to_container(cfg.trainer, resolve=True)
    stage = cfg.copy()
    with open_dict(stage):
        stage.update(settings, trainer=trainer | settings["trainer"], resume=cfg.resume is not False)

    pl.seed_everything(cfg.seed, verbose=False)
    data = instantiate(stage.data, _partial_=True, _convert_="all")(beat_data, beat_network)
    run_id = digest(settings, beat_network.identity(), data.identity())[:8]
    _fit(stage, data, folder / "rhythm" / run_id, run_id, ModelFile(folder / MODEL_FILE, beside=beat_network))


def _init_file(cfg: DictConfig) -> Path | None:
    init = cfg.get("init")
    return None if not init or init == "shipped" else Path(str(init)).expanduser()


def _members(cfg: DictConfig, group: str) -> list[Any]:
    members = instantiate(cfg.get(group), _convert_="all") or {}
    return [member for member in members.values() if member is not None]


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
