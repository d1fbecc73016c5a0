"""One training run, from settings to a model file."""

import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from physiotorch.training.callbacks import SeedEachEpoch
from physiotorch.training.checkpoints import RECORDS, LastCheckpoint, checkpoint_to_resume, require_own_files
from physiotorch.training.module import Trainable
from physiotorch.training.results import MODEL_FILE, Results
from physiotorch.training.trainer import make_trainer

# Lightning's advice that does not apply: batches are slices of mapped files, EM has no optimizer, and so on.
NEEDLESS_ADVICE = (
    r".*(many workers|logging interval|LeafSpec|no optimizer|Total length of `list`|exists and is not empty)"
)


def train(cfg: DictConfig, folder: Path, run_id: str) -> float:
    """Train, or go on training, in `folder`. Returns the best validation loss, for a sweeper to minimise.

    `cfg.model` makes a `Trainable`, and `cfg.data` a DataModule that is also `TrainingData`.
    """
    warnings.filterwarnings("ignore", NEEDLESS_ADVICE)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(lambda line: "Tip:" not in line.getMessage())
    init = cfg.get("init")
    init_file = None if not init or init == "shipped" else Path(str(init)).expanduser()
    require_own_files(folder, folder / MODEL_FILE, cfg.resume, init_file)
    pl.seed_everything(cfg.seed, verbose=False)
    data = instantiate(cfg.data, _convert_="all")
    module: Trainable = instantiate(cfg.model, _convert_="all")
    run = {"settings": run_id, RECORDS: data.identity()}
    if init:
        module.start_from(init_file)
        run["initial weights"] = module.model.identity()

    settings = {key: OmegaConf.to_container(cfg[key], resolve=True) for key in ("data", "model")}
    results = Results(folder, {"name": cfg.name, "seed": cfg.seed, "init": init, **settings})
    callbacks = [*_members(cfg, "callbacks"), SeedEachEpoch(cfg.seed), results, LastCheckpoint(folder, run)]
    loggers = [own(save_dir=str(folder)) if isinstance(own, partial) else own for own in _members(cfg, "logger")]
    trainer = make_trainer(instantiate(cfg.trainer, _convert_="all"), folder, callbacks, loggers)
    checkpoint = checkpoint_to_resume(cfg.resume, folder, run, trainer)
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    return module.best_loss


def _members(cfg: DictConfig, group: str) -> list[Any]:
    members = instantiate(cfg.get(group), _convert_="all") or {}
    return [member for member in members.values() if member is not None]
