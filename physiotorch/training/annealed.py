"""Training for a planned number of steps, over which the learning rate falls."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from physiotorch.models import Model
from physiotorch.training.module import Trainable
from physiotorch.training.muon import Muon

LEARNING_RATE = "learning_rate"
WARM_UP_STEPS = 50  # the learning rate rises linearly over these, while the optimizer's moments settle
DECAY_SHARE = 0.7  # over this last share of the steps it falls linearly to 0


class Annealed(Trainable):
    precisions = ("32-true", "16-mixed", "bf16-mixed")

    def __init__(
        self,
        network: Model,
        optimizer: Callable[[Iterable[Any]], torch.optim.Optimizer] = Muon,
        patience: int | None = None,
    ) -> None:
        super().__init__(network, patience)
        self.hparams.update(patience=patience)
        self.make_optimizer = optimizer

    def parameter_groups(self) -> Iterable[Any]:
        return self.model.parameters()

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        if index == 0:
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self.log(LEARNING_RATE, rate, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < float("inf"):
            raise ValueError("the learning rate falls until the end, so give trainer.max_epochs or trainer.max_steps")
        optimizer = self.make_optimizer(self.parameter_groups())
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _learning_rate_factor(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _learning_rate_factor(step: int, steps: float) -> float:
    warm_up = (step + 1) / WARM_UP_STEPS
    decay = (steps - step) / (DECAY_SHARE * steps)
    return max(min(warm_up, 1, decay), 0)
