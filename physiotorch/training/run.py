"""One training run, from settings to a model file."""

import logging
import warnings
from pathlib import Path

import pandas as pd
import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import TensorBoardLogger

from physiotorch.training.checkpoints import LAST_CHECKPOINT, AtomicFiles, EveryEpoch, checkpoint_to_resume
from physiotorch.training.module import Trainable

MODEL_FILE = "model.pt"
# Lightning's advice that does not apply: batches are slices of mapped files, EM has no optimizer, and so on.
NEEDLESS_ADVICE = r".*(many workers|logging interval|LeafSpec|no optimizer|Total length of `list`|in eval mode)"


def train(cfg: DictConfig, folder: Path, run_id: str) -> float:
    """Train, or go on training, in `folder`. Returns the best validation loss, for a sweeper to minimise."""
    warnings.filterwarnings("ignore", NEEDLESS_ADVICE)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").addFilter(lambda line: "Tip:" not in line.getMessage())
    pl.seed_everything(cfg.seed, verbose=False)
    data = instantiate(cfg.data, _convert_="all")
    module: Trainable = instantiate(cfg.model, _convert_="all")
    run = {"settings": run_id, "records or labels": data.cache.identity()}
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    trainer = pl.Trainer(
        **instantiate(cfg.trainer, _convert_="all"),
        callbacks=[*instantiate(cfg.callbacks, _convert_="all").values(), EveryEpoch(folder / LAST_CHECKPOINT, run)],
        logger=logger,
        plugins=[AtomicFiles()],
        default_root_dir=folder,
        use_distributed_sampler=False,  # it would pad with repeats
        num_sanity_val_steps=0,
        enable_model_summary=False,
    )
    trainer.fit(module, data, ckpt_path=checkpoint_to_resume(cfg.resume, folder, run), weights_only=True)

    if trainer.is_global_zero:
        module.best.save(folder / MODEL_FILE)
        with torch.no_grad():
            scores = {
                f"final/{split}_{name}": score
                for split in ("validation", "test")
                if len(data.rows[split])
                for name, score in module.cpu().scores(data.sample(split)).items()
            }
        settings = {key: OmegaConf.to_container(cfg[key], resolve=True) for key in ("data", "model")}
        flat = pd.json_normalize({"seed": cfg.seed, **settings}).to_dict("records")[0]
        logger.log_hyperparams({key: value for key, value in flat.items() if "._" not in str(key)}, scores)
        logger.finalize("success")
        print(*(f"{name.removeprefix('final/')} {score:.4f}" for name, score in scores.items()), sep="\n")
        print(f"Model: {folder / MODEL_FILE}")
    return float(module.best_loss)
