"""A DataModule over `WindowDataset`, for users' own models."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, DistributedSampler

from physiotorch.datasets import WindowDataset

__all__ = ["WindowDataModule"]


class WindowDataModule(pl.LightningDataModule):
    """Loaders for training, validation, test and prediction, with no subject in two splits.

    Under DDP the ranks share out the caching and the windows. No window is repeated to make their shares even: training
    leaves out up to one for each rank in an epoch, and the other loaders' shares may differ by one.

    Args:
        arguments, options: those of `WindowDataset`.
        batch_size: windows on each rank.
        workers: processes that read ahead, on each rank.
        validation_share, test_share: of the subjects.
        seed: of the split and the shuffling.

    Attributes:
        splits: after `setup`, the data sets "train", "validation" and "test". Prediction runs on all windows.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("bed.csv").write_text("time_s,II\\n" + "".join(f"{i / 125},{i % 7}\\n" for i in range(2500)))
        >>> data = WindowDataModule("bed.csv", ["ecg"], length_s=5, cache="cache", validation_share=0)
        >>> data.setup()
        train: 1 subjects, 4 windows
        validation: 0 subjects, 0 windows
        test: 0 subjects, 0 windows
    """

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
        self._arguments, self._options, self._shares = arguments, options, (validation_share, test_share)
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        self.splits: dict[str, WindowDataset] = {}

    def setup(self, stage: str = "fit") -> None:
        if self.splits:
            return
        device = {"device": self.trainer.strategy.root_device} if self.trainer else {}
        self._all = WindowDataset(*self._arguments, **device | self._options)
        self.splits = self._all.split(*self._shares, self.seed)
        if self.trainer is None or self.trainer.is_global_zero:
            for name, own in self.splits.items():
                print(f"{name}: {len(own.subjects)} subjects, {len(own)} windows")

    def train_dataloader(self) -> DataLoader:
        windows = self.splits["train"]
        return self._loader(windows, DistributedSampler(windows, *self._ranks(), seed=self.seed, drop_last=True))

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._in_order(self.splits["validation"]) if len(self.splits["validation"]) else []

    def test_dataloader(self) -> DataLoader:
        if not len(self.splits["test"]):
            raise ValueError(f"test_share must leave a subject to test on, got {self._shares[1]}")
        return self._in_order(self.splits["test"])

    def predict_dataloader(self) -> DataLoader:
        return self._in_order(self._all)

    def _ranks(self) -> tuple[int, int]:
        return (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)

    def _in_order(self, windows: WindowDataset) -> DataLoader:
        return self._loader(windows, UnpaddedSampler(windows, *self._ranks(), shuffle=False))

    def _loader(self, windows: WindowDataset, sampler: DistributedSampler) -> DataLoader:
        options: dict[str, Any] = {"pin_memory": torch.cuda.is_available(), "persistent_workers": self.workers > 0}
        return DataLoader(windows, self.batch_size, sampler=sampler, num_workers=self.workers, **options)


class UnpaddedSampler(DistributedSampler):
    """Lightning would replace any other class of sampler with one that pads the ranks' shares with repeats."""

    def __iter__(self) -> Iterator[int]:
        return iter(self._share())

    def __len__(self) -> int:
        return len(self._share())

    def _share(self) -> range:
        return range(self.rank, len(self.dataset), self.num_replicas)  # type: ignore[arg-type]
