"""What a run asks of a DataModule, beyond Lightning's own hooks."""

from typing import Protocol

from physiotorch.batching import Table

SPLITS = ("train", "validation", "test")


class TrainingData(Protocol):
    """A run adds no `DistributedSampler`, so the loaders share their rows between the ranks themselves."""

    def identity(self) -> str:
        """Changes with the records and their labels. It is asked for before `setup`."""

    def sample(self, split: str) -> Table | None:
        """Rows of one of SPLITS that fit in memory, on the CPU; None or empty if it has none. Rank 0 may ask alone."""


def has_rows(sample: Table | None) -> bool:
    return any(len(column) for column in (sample or {}).values())
