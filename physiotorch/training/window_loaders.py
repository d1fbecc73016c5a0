"""Splits and loaders of a `WindowDataset`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

from physiotorch.datasets.windows import WindowDataset, WindowsToSplit
from physiotorch.training.protocol import ResumableData


class WindowLoaders(ResumableData):
    """The implementation of `WindowDataModule`, which documents the arguments."""

    def __init__(
        self,
        *arguments: Any,
        batch_size: int = 64,
        workers: int = 0,
        validation_share: float = 0.2,
        test_share: float = 0.0,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        self._arguments = arguments
        self._options = options
        self._shares = validation_share, test_share
        self.batch_size = batch_size
        self.workers = workers
        self.seed = seed
        self.splits: dict[str, WindowDataset] = {}
        self.classes: list[str] = []

    def setup(self, stage: str = "fit") -> None:
        if self.splits:
            return
        device = {"device": self.trainer.strategy.root_device} if self.trainer else {}
        kind = WindowsToSplit if any(self._shares) else WindowDataset
        self.windows = kind(*self._arguments, **device | self._options)
        self.classes = self.windows.classes
        self.splits = self.windows.split(*self._shares, self.seed)
        if self.trainer is None or self.trainer.is_global_zero:
            for name, windows in self.splits.items():
                print(f"{name}: {self._describe(windows)}")

    def train_dataloader(self) -> DataLoader:
        windows = self.splits["train"]
        sampler: DistributedSampler = DistributedSampler(windows, *self._ranks(), seed=self.seed, drop_last=True)
        sampler.set_epoch(self.first_epoch)
        return self._loader(windows, sampler)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._in_order(self.splits["validation"]) if len(self.splits["validation"]) else []

    def test_dataloader(self) -> DataLoader:
        if not len(self.splits["test"]):
            raise ValueError(f"test_share must leave a subject to test on, got {self._shares[1]}")
        return self._in_order(self.splits["test"])

    def predict_dataloader(self) -> DataLoader:
        return self._in_order(self.windows)

    def _describe(self, windows: WindowDataset) -> str:
        counts = [f"{np.sum(windows.labels == place)} of {name!r}" for place, name in enumerate(self.classes)]
        return ", ".join([f"{len(windows.subjects)} subjects", f"{len(windows)} windows", *counts])

    def _ranks(self) -> tuple[int, int]:
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    def _windows_per_rank(self) -> int:
        return self.batch_size

    def _in_order(self, windows: WindowDataset) -> DataLoader:
        return self._loader(windows, UnpaddedSampler(windows, *self._ranks(), shuffle=False))

    def _loader(self, windows: WindowDataset, sampler: DistributedSampler) -> DataLoader:
        options: dict[str, Any] = {"pin_memory": torch.cuda.is_available(), "persistent_workers": self.workers > 0}
        return DataLoader(windows, self._windows_per_rank(), sampler=sampler, num_workers=self.workers, **options)


class UnpaddedSampler(DistributedSampler):
    """Divides the windows between ranks without repeats. Lightning would pad a sampler of any other class."""

    def __iter__(self) -> Iterator[int]:
        return iter(self._share())

    def __len__(self) -> int:
        return len(self._share())

    def _share(self) -> range:
        return range(self.rank, len(self.dataset), self.num_replicas)  # type: ignore[arg-type]
