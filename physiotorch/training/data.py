"""Rows of examples from a folder of records, split by subject and shared between ranks."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from physiotorch.batching import Table
from physiotorch.datasets.splits import split_subjects
from physiotorch.training.cache import Examples, FeatureCache, MappedTable

SAMPLE_ROWS = 50_000  # for scaling, pictures and final scores


class RecordData(pl.LightningDataModule):
    """The examples in the records under `path`, or without it in so many `simulated` ones. `cache` is a folder.

    A `batch_size` counts the rows of all ranks together, so the number of ranks does not change the result.
    `select` gives a mask of the rows to use.
    """

    def __init__(
        self,
        examples: Examples,
        path: str | None,
        simulated: int,
        cache: str,
        validation_share: float,
        test_share: float,
        batch_size: int | None,
        seed: int,
        select: Callable[[MappedTable], np.ndarray] | None = None,
    ) -> None:
        super().__init__()
        if not (min(validation_share, test_share) >= 0 and validation_share + test_share < 1):
            raise ValueError(f"the shares must leave some to train on, got {validation_share} and {test_share}")
        self.cache = FeatureCache(Path(cache).expanduser(), examples, Path(str(path)) if path else None, simulated)
        self.shares, self.batch_size, self.seed, self.select = (validation_share, test_share), batch_size, seed, select

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        strategy = self.trainer.strategy
        self.rank, self.ranks = self.trainer.global_rank, self.trainer.world_size
        self.cache.fill(self.rank, self.ranks, strategy.root_device)
        strategy.barrier()
        if self.trainer.is_global_zero:
            self.cache.join()
        strategy.barrier()
        self.table = self.cache.open()
        splits = split_subjects(self.table.subjects, *self.shares, self.seed)
        selected = self.select(self.table) if self.select else True
        self.rows = {name: np.flatnonzero(own.repeat(self.table.counts) & selected) for name, own in splits.items()}
        if not len(self.rows["train"]):
            raise ValueError(f"{self.cache.path}: data.select leaves no example to train on")

    def sample(self, split: str) -> Table:
        """All rows of a split, or an even choice of them if they are very many."""
        return self.table[self.rows[split][:: math.ceil(len(self.rows[split]) / SAMPLE_ROWS)]]

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self.seed)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader("validation", None) if len(self.rows["validation"]) else []

    def _loader(self, split: str, seed: int | None) -> DataLoader:
        batches = Batches(self.rows[split], self.batch_size or len(self.rows[split]), seed)
        share = RankShare(self.table, self.rank, self.ranks)
        return DataLoader(share, batch_size=None, sampler=batches, pin_memory=torch.cuda.is_available())


class Batches(Sampler[np.ndarray]):
    """Row numbers, the same on every rank. With a `seed` they are shuffled by it and the epoch alone."""

    def __init__(self, rows: np.ndarray, size: int, seed: int | None) -> None:
        self.rows, self.size, self.seed, self.epoch = rows, size, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(len(self.rows) / self.size)

    def __iter__(self) -> Iterator[np.ndarray]:
        rows = self.rows if self.seed is None else np.random.default_rng([self.seed, self.epoch]).permutation(self.rows)
        for first in range(0, len(rows), self.size):  # lazily: on resuming, Lightning sets the epoch after `iter`
            yield np.sort(rows[first : first + self.size])


class RankShare(Dataset[Table]):
    """One rank's part of each batch. It may be empty, but no row is repeated and no rank has fewer steps."""

    def __init__(self, table: MappedTable, rank: int, ranks: int) -> None:
        self.table, self.own = table, slice(rank, None, ranks)

    def __getitem__(self, rows: np.ndarray) -> Table:
        return self.table[rows[self.own]] | {"rows_on_all_ranks": torch.tensor(len(rows))}
