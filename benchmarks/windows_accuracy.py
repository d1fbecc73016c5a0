"""Atrial fibrillation against all other rhythms in ppg-rhythm, by `experiment=windows`, in folds by subject.

python -m benchmarks.windows_accuracy DATA/ppg-rhythm
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

from physiotorch.files import conf_folder
from physiotorch.metrics import auroc
from physiotorch.training.windows.data import WindowData
from physiotorch.windows.prediction import predict_batches

FOLDS = 5  # by subject
STEPS = 1200  # for every variant: about four passes over all labels, and forty over a tenth
VARIANTS = {
    "shipped features": [],
    "shipped features, frozen": ["model.network.frozen=true"],
    "from scratch": ["model.network.features=scratch"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    rhythms = pd.read_csv(folder / "rhythms.csv")
    with tempfile.TemporaryDirectory() as work:
        labels = Path(work, "labels.csv")
        rhythms.assign(label=(rhythms.rhythm == "AF").astype(int)).to_csv(labels)
        given = [f"data.path={folder}", f"data.labels={labels}", f"data.cache={work}", "data.channels=[ppg]"]
        for share in (0.1, 1.0):
            for variant, overrides in VARIANTS.items():
                pooled, by_fold = cross_validate([*given, *overrides], share)
                spread = f"{min(by_fold):.3f} to {max(by_fold):.3f}"
                print(f"{variant}, {share:.0%} of the labels: AUROC {pooled:.3f} (folds {spread})", flush=True)


def cross_validate(overrides: list[str], share: float) -> tuple[float, list[float]]:
    """The AUROC over the held-out windows of all folds, and that of each. These never choose a model."""
    with initialize_config_dir(str(conf_folder()), version_base="1.3"):
        cfg = compose("train", ["experiment=windows", *overrides])
    data: WindowData = instantiate(cfg.data, _convert_="all")
    data.setup()
    held_out = []
    for number, fold in enumerate(data.windows.folds(FOLDS)):
        pl.seed_everything(number, verbose=False)
        training = fold["train"]
        chosen = np.random.default_rng(number).permutation(len(training))[: round(share * len(training))]
        data.splits = {
            "train": training.subset(chosen),
            "validation": training.of_subjects([]),
            "test": fold["validation"],
        }

        module = instantiate(cfg.model, network=data.network_settings, _convert_="all")
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        trainer = pl.Trainer(max_steps=STEPS, devices=1, gradient_clip_val=cfg.trainer.gradient_clip_val, **quiet)
        trainer.fit(module, data)
        signals = (batch["signal"] for batch in data.all_of("test"))
        p_af = predict_batches(module.model, signals, trainer.strategy.root_device)[:, 1]
        held_out.append((p_af, torch.tensor(fold["validation"].labels)))
    return auroc(*map(torch.cat, zip(*held_out, strict=True))), [auroc(*pair) for pair in held_out]


if __name__ == "__main__":
    main()
