"""Checkpoints of earlier format versions."""

from typing import Any

import torch
from pytorch_lightning.callbacks import EarlyStopping


def migrate(checkpoint: dict[str, Any], model: dict[str, Any]) -> None:
    """Bring a checkpoint to today's layout, in place. `model` is its entry that holds the model."""
    if model["format_version"] == 1:
        _from_version_1(checkpoint)
        model["format_version"] = 2  # version 3 differs only in the state of an alarm network


def _from_version_1(checkpoint: dict[str, Any]) -> None:
    """Release 0.1.0 stepped its optimizers by hand, and held all progress in buffers."""
    state = checkpoint["state_dict"]
    loop = checkpoint["loops"]["fit_loop"]
    steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
    loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    checkpoint["finished"] = bool(state.pop("finished"))

    best = {name.removeprefix("best."): state.pop(name) for name in list(state) if name.startswith("best.")}
    best_loss = state.pop("best_loss")
    validated = False
    if "stale_epochs" in state:  # a classifier
        stopping = EarlyStopping("loss/validation")
        stopping.wait_count = int(state.pop("stale_epochs"))
        validated = loop["epoch_loop.val_loop.batch_progress"]["total"]["completed"] > 0
        if validated:
            stopping.best_score = best_loss
            checkpoint["callbacks"][stopping.state_key] = stopping.state_dict()
    if "last_objective" in state:  # EM, which ends as it would have under that release
        state |= {"warm": torch.tensor(False), "by_objective": torch.tensor(True)}
    state["_extra_state"] = {"best": best, "best_loss": float(best_loss), "validated": validated}
