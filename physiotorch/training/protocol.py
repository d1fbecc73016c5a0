"""What a run asks of a DataModule, beyond Lightning's own hooks."""

from typing import Any, Protocol

import pytorch_lightning as pl

from physiotorch.batching import Table

SPLITS = ("train", "validation", "test")


class TrainingData(Protocol):
    """A run adds no `DistributedSampler`, so the loaders must divide their rows between the ranks themselves."""

    def identity(self) -> str:
        """A digest that changes with the records and their labels. It is called before `setup`."""

    def sample(self, split: str) -> Table | None:
        """Rows of one of SPLITS that fit in memory, on the CPU; None or empty if it has none. Rank 0 may ask alone."""


class ResumableData(pl.LightningDataModule):
    """Remembers the epoch at which a run resumes, since workers read ahead before Lightning tells the sampler."""

    first_epoch = 0

    def state_dict(self) -> dict[str, Any]:
        return {"first_epoch": self.trainer.current_epoch + 1} if self.trainer else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.first_epoch = state["first_epoch"]


def has_rows(sample: Table | None) -> bool:
    return any(len(column) for column in (sample or {}).values())
