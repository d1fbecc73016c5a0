"""What all tasks share in training: the logged losses, the best model so far, and checkpoints that hold a model."""

import copy
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.trainer.states import TrainerFn
from torch import Tensor
from torchmetrics import MeanMetric

from physiotorch.batching import Table
from physiotorch.datasets.splits import SPLITS
from physiotorch.devices import choose_device
from physiotorch.migrations import migrate_checkpoint
from physiotorch.models import KEY, Model, load_model, load_weights, read_stored
from physiotorch.training.muon import Muon

TRAIN_LOSS = "loss/train"
VALIDATION_LOSS = "loss/validation"

LEARNING_RATE = "learning_rate"
WARM_UP_STEPS = 50  # the learning rate rises linearly over these, while the optimizer's moments settle
DECAY_SHARE = 0.7  # over this last share of the steps it falls linearly to 0


class TrainingData(Protocol):
    """A run adds no `DistributedSampler`, so the loaders must divide their rows between the ranks themselves."""

    def identity(self) -> str:
        """A digest that changes with the records and their labels. It is called before `setup`."""

    def sample(self, split: str) -> Table | None:
        """Rows of one of SPLITS that fit in memory, on the CPU; None or empty if it has none. Rank 0 may ask alone."""


def has_rows(sample: Table | None) -> bool:
    return any(len(column) for column in (sample or {}).values())


class Trainable(pl.LightningModule):
    """Trains `model`, and keeps as `best` its state at the lowest validation loss, or the latest until there is one.

    A task sets `network_class` and defines `losses` and `configure_optimizers`. It may add `prepare`, `predict_step`,
    `scores` and `figures`. What it puts into `hparams` must be plain values, and comes back in `load_from_checkpoint`.

    Args:
        patience: stop after this many epochs without a lower validation loss; None never stops early.
    """

    network_class: ClassVar[type[Model]] = Model
    precisions: tuple[str, ...] = ("32-true", "64-true", "16-mixed", "bf16-mixed")
    best: Any

    def __init__(self, network: Model, patience: int | None = None) -> None:
        super().__init__()
        if not isinstance(network, self.network_class):
            base = f"{self.network_class.__module__}.{self.network_class.__name__}"
            raise ValueError(f"network must be a subclass of {base} (docs/training.md), got {type(network).__name__}")
        network.require_storable()
        self.use(network)
        self.best_loss = math.inf
        self.validated = False
        self.patience = patience
        self.pretrained = False
        self.converged = False
        means = {f"loss/{split}": MeanMetric(nan_strategy="disable") for split in SPLITS}  # a check syncs the host
        self.mean_losses = torch.nn.ModuleDict(means)

    def use(self, network: Model) -> None:
        self.model: Any = network
        # Not a submodule, so it stays on the CPU, in its own precision and in eval mode, as scoring will load it.
        self.__dict__["best"] = copy.deepcopy(network).cpu().eval().requires_grad_(False)

    def losses(self, batch: Table) -> Tensor:
        """The loss of each row (row,), or their mean."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Called before the first epoch, and not on resuming. `pretrained` tells whether the weights were given."""

    def scores(self, rows: Table) -> dict[str, float]:
        """How well `best` does on `rows`, on the CPU."""
        return {}

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        """How well `best` does on a split. A task may write details into `folder`."""
        rows = self.data.sample(split)
        return self.scores(rows) if rows and has_rows(rows) else {}

    def figures(self, rows: Table) -> dict[str, Figure]:
        """Pictures of `best` on `rows`, on the CPU."""
        return {}

    def start_from(self, source: str | Path | None) -> None:
        """Fine-tune the weights of a model file or checkpoint, or for None the shipped ones."""
        load_weights(self.model, source)
        self.keep(math.inf)
        self.pretrained = True

    @property
    def data(self) -> TrainingData:
        if (data := self.trainer.datamodule) is None:  # type: ignore[attr-defined]
            raise ValueError(f"{type(self).__name__} needs a datamodule to fit, got data loaders")
        return data

    @property
    def fitting(self) -> bool:
        return self.trainer.state.fn == TrainerFn.FITTING and not self.trainer.sanity_checking

    @property
    def finished(self) -> bool:
        """Whether the run has ended for good. A limit of time or epochs is not final."""
        return self.converged or any(stop.stopping_reason_message for stop in self.trainer.early_stopping_callbacks)

    def training_sample(self) -> Table:
        """A sample of the training rows, on the module's device and in its precision."""
        rows = self.trainer.precision_plugin.convert_input(self.data.sample("train"))
        return self.trainer.strategy.batch_to_device(rows)

    def forward(self, *inputs: Any, **options: Any) -> Any:
        return self.model(*inputs, **options)

    def training_step(self, batch: Table) -> Tensor | None:
        losses = self.losses(batch)
        self.log_loss("train", losses)
        if "rows_on_all_ranks" in batch:  # DDP averages over the ranks, whose shares of a batch may differ in size
            return losses.sum() * self.trainer.world_size / batch["rows_on_all_ranks"]
        return losses.mean()

    def validation_step(self, batch: Table) -> None:
        self.evaluate("validation", batch)

    def test_step(self, batch: Table) -> None:
        self.evaluate("test", batch)

    def evaluate(self, split: str, batch: Table) -> None:
        self.log_loss(split, self.losses(batch))

    def log_loss(self, split: str, losses: Tensor, logger: bool | None = None) -> None:
        """Log the mean over the epoch's rows on all ranks. With `logger` False, only callbacks see it."""
        mean: Any = self.mean_losses[f"loss/{split}"]
        mean.update(losses.detach())
        self.log(f"loss/{split}", mean, on_step=False, on_epoch=True, prog_bar=True, logger=logger)

    def keep(self, loss: float) -> None:
        """Make the current weights the best so far."""
        self.best.load_state_dict(self.model.state_dict())
        self.best_loss = loss

    def finish(self) -> None:
        """End the run for good: resuming it trains no further."""
        self.converged = self.trainer.should_stop = True

    def configure_callbacks(self) -> list[pl.Callback]:
        if self.patience is None or self.trainer.early_stopping_callbacks:  # Lightning would drop the user's for ours
            return []
        epochs = self.trainer.check_val_every_n_epoch
        checks = math.ceil(self.patience / (epochs or 1))
        return [EarlyStopping(VALIDATION_LOSS, patience=checks, strict=False, check_on_train_epoch_end=epochs == 1)]

    def setup(self, stage: str) -> None:
        choose_device(self.trainer.strategy.root_device)
        precision = self.trainer.precision
        if precision not in self.precisions:
            raise ValueError(f"trainer.precision must be one of {', '.join(self.precisions)} here, got {precision}")

    def on_fit_start(self) -> None:
        if self.trainer.ckpt_path is None and self.trainer.current_epoch == 0:
            self.best_loss = math.inf
            self.validated = False
            self.converged = False
            self.prepare()
        self.pretrained = True

    def on_train_epoch_start(self) -> None:
        self._log_by_epoch()

    def on_validation_epoch_start(self) -> None:
        if self.fitting:
            self._log_by_epoch()

    def on_validation_epoch_end(self) -> None:
        if not self.fitting:
            return
        loss = float(self.trainer.callback_metrics[VALIDATION_LOSS])
        if loss < (self.best_loss if self.validated else math.inf):
            self.keep(loss)
            self.validated = True

    def on_train_epoch_end(self) -> None:
        if not self.validated:
            self.keep(float(self.trainer.callback_metrics[TRAIN_LOSS]))

    def get_extra_state(self) -> dict[str, Any]:
        return {"best": self.best.state_dict(), "best_loss": self.best_loss, "validated": self.validated}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.best.load_state_dict(state["best"])
        self.best_loss = state["best_loss"]
        self.validated = state["validated"]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(KEY, self.model.stored()[KEY])
        checkpoint["finished"] = self.finished  # Lightning would resume after an early stop

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint, checkpoint[KEY])
        self.model.require_own(checkpoint[KEY], self.trainer.ckpt_path)
        if not self.fitting:
            return
        if checkpoint["finished"]:
            self.finish()
        for callback in self.trainer.early_stopping_callbacks:
            if state := checkpoint.get("callbacks", {}).get(callback.state_key):
                state["patience"] = callback.patience  # Lightning would take the checkpoint's over the settings'

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: str | torch.device | None = None,
        *,
        strict: bool = True,
        weights_only: bool = True,
        **arguments: Any,
    ) -> Self:
        """As Lightning's, but no pickle is loaded, whatever `weights_only` says.

        `arguments` go to the constructor. A checkpoint holds no code, so give the `optimizer` again, and the
        `network` if its class is your own.
        """
        checkpoint = read_stored(Path(checkpoint_path))
        if "state_dict" not in checkpoint:
            raise ValueError(f"{checkpoint_path}: expected a checkpoint, got a model file")
        migrate_checkpoint(checkpoint, checkpoint[KEY])
        if "network" not in arguments:
            arguments["network"] = load_model(cls.network_class, checkpoint_path).train().requires_grad_()
        module = cls(**checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {}) | arguments)
        module.model.require_own(checkpoint[KEY], checkpoint_path)
        module.load_state_dict(checkpoint["state_dict"], strict=strict)
        module.pretrained = True
        return module.to(map_location or "cpu")

    def _log_by_epoch(self) -> None:
        self.log("step", float(self.current_epoch), sync_dist=True)  # loggers take this name for the x axis


class TrainableWithoutGradients(Trainable):
    precisions = ("32-true", "64-true", "bf16-mixed")  # 16-mixed scales gradients

    def __init__(self, network: Model) -> None:
        super().__init__(network)
        self.automatic_optimization = False
        self.unused = torch.nn.Parameter(torch.zeros(()))  # DDP refuses a module without parameters

    def configure_optimizers(self) -> None:
        return None

    def count_step(self) -> None:
        """Step Lightning's stand-in for an optimizer, since `ModelCheckpoint` saves only after a step."""
        self.optimizers().step()  # type: ignore[union-attr]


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
