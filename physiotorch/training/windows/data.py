"""DataModules over a `WindowDataset`: for users' own models, and for `experiment=windows`."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, DistributedSampler, default_collate

from physiotorch.batching import Table
from physiotorch.datasets.outcomes import Outcomes
from physiotorch.datasets.windows import WindowDataset
from physiotorch.files import digest
from physiotorch.records import find_records
from physiotorch.records.finding import fingerprint, without_lists
from physiotorch.records.layout import load_layout
from physiotorch.records.lists.subjects import Subjects
from physiotorch.training.data import SplitData, is_irregular, simulated_folder

# Lightning comes as two packages, and the `Trainer` of each knows only its own classes.
try:
    from lightning.pytorch import LightningDataModule
except ImportError:
    from pytorch_lightning import LightningDataModule  # type: ignore[assignment]

SAMPLE_WINDOWS = 2000  # the most windows held in memory for scaling and pictures
YES_OR_NO = [0.0, 1.0]  # labels with just these values are classes, unless `as_classes` says otherwise


class WindowDataModule(SplitData, LightningDataModule):  # type: ignore[misc]
    """Loaders for training, validation, test and prediction, with no subject in two splits.

    It works with the `Trainer` of both `lightning` and `pytorch_lightning`.

    Under DDP, the ranks divide the caching and the windows between them. No window is repeated to even out their
    shares: training drops up to one window per rank in each epoch, and the other loaders' shares may differ by one.

    Args:
        arguments, options: passed on to `WindowDataset`.
        batch_size: the number of windows in a batch, on each rank.
        workers: the number of DataLoader workers, on each rank.
        validation_share, test_share: the shares of the subjects that are held out. The subjects must then be known.
        seed: the seed of the split and of the shuffling.

    Attributes:
        splits: after `setup`, the data sets "train", "validation" and "test". Prediction runs on all windows.
        classes: after `setup`, the data set's class names.

    Examples:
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
        super().__init__(validation_share, test_share, seed)
        self._arguments = arguments
        self._options = options
        self.batch_size = batch_size
        self.workers = workers
        self.splits: dict[str, WindowDataset] = {}
        self.classes: list[str] = []

    def setup(self, stage: str = "fit") -> None:
        if self.splits:
            return
        chosen: dict[str, Any] = {"device": self.device if self.trainer else "auto", "holds_out": any(self.shares)}
        self.windows = WindowDataset(*self._arguments, **chosen | self._options)
        self.classes = self.windows.classes
        self.splits = self.windows.split(*self.shares, self.seed)
        if self.rank == 0:
            for name, windows in self.splits.items():
                print(f"{name}: {self._describe(windows)}")

    def has(self, split: str) -> bool:
        return len(self.splits[split]) > 0

    def loader(self, split: str) -> DataLoader:
        windows = self.splits[split]
        if split != "train":
            return self._in_order(windows)
        sampler: DistributedSampler = DistributedSampler(windows, self.ranks, self.rank, seed=self.seed, drop_last=True)
        sampler.set_epoch(self.first_epoch)
        return self._loader(windows, sampler)

    def predict_dataloader(self) -> DataLoader:
        return self._in_order(self.windows)

    def _describe(self, windows: WindowDataset) -> str:
        counts = [f"{np.sum(windows.labels == place)} of {name!r}" for place, name in enumerate(self.classes)]
        return ", ".join([f"{len(windows.subjects)} subjects", f"{len(windows)} windows", *counts])

    def _windows_per_rank(self) -> int:
        return self.batch_size

    def _in_order(self, windows: WindowDataset) -> DataLoader:
        return self._loader(windows, UnpaddedSampler(windows, self.ranks, self.rank, shuffle=False))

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


class WindowData(WindowDataModule):
    """The windows under `path` with their `labels`. conf/data/windows.yaml explains the rest."""

    def __init__(
        self,
        path: str | Sequence[str] | None,
        labels: str | None,
        subjects: str | None,
        simulated: int,
        as_classes: bool | None,
        channels: Sequence[str],
        length_s: float,
        fs: float,
        cache: str,
        **options: Any,
    ) -> None:
        if (path is None) != (labels is None):
            raise ValueError("give both data.path and data.labels, or neither to train on simulated records")
        if path is None:
            inputs: Any = simulated_folder(Path(cache).expanduser(), simulated)
            table: Any = _simulated_labels(simulated)
        else:
            inputs = [str(folder) for folder in path] if isinstance(path, list | tuple) else str(path)
            table = str(labels)

        records = without_lists(find_records(inputs), table, subjects)
        if as_classes is None:
            as_classes = Outcomes(table, records).values == YES_OR_NO
        outcomes = Outcomes(table, records, as_classes)
        with warnings.catch_warnings(action="ignore"):  # `setup` reports the same
            listed = Subjects(subjects, records).listed
        files = [(found.name, fingerprint(found.path), listed.get(found.path)) for found in records]
        layout = load_layout(options.get("layout"))
        self._identity = digest(simulated if path is None else files, outcomes.identity(), *filter(None, [layout]))

        windows: dict[str, Any] = {"channels": list(channels), "length_s": length_s, "fs": fs}
        self.network_settings = windows | {"classes": outcomes.classes}
        labelled: dict[str, Any] = {"labels": table, "subjects": subjects, "as_classes": as_classes}
        super().__init__(inputs, cache=cache, **windows, **labelled, **options)

    def identity(self) -> str:
        return self._identity

    def setup(self, stage: str = "fit") -> None:
        if self.splits:
            return
        with warnings.catch_warnings(record=True, action="always") as remarks:
            super().setup(stage)
        if self.rank == 0:
            for remark in dict.fromkeys(str(remark.message) for remark in remarks or []):
                print(f"warning: {remark}", file=sys.stderr)
            if skipped := list(self.windows.skipped.values()):
                print(f"warning: {len(skipped)} records give no window, such as {skipped[0]}", file=sys.stderr)
        labels = self.splits["train"].labels
        if absent := [name for place, name in enumerate(self.classes) if not np.any(labels == place)]:
            raise ValueError(f"no window to train on is of the class {absent[0]!r}; add subjects, or drop its rows")

    def sample(self, split: str) -> Table | None:
        windows = self.splits[split]
        if not len(windows):
            return None
        step = math.ceil(len(windows) / SAMPLE_WINDOWS)
        return default_collate([windows[i] for i in range(0, len(windows), step)])

    def all_of(self, split: str) -> DataLoader:
        """A loader of the whole split, not divided between ranks."""
        return DataLoader(self.splits[split], self.batch_size, num_workers=self.workers)

    def _windows_per_rank(self) -> int:
        """As in the other experiments, `batch_size` counts the windows of all ranks together."""
        return max(self.batch_size // self.ranks, 1)


def _simulated_labels(count: int) -> pd.DataFrame:
    names = [f"simulated-{seed}" for seed in range(count)]
    rhythms = ["AF" if is_irregular(seed) else "sinus" for seed in range(count)]
    return pd.DataFrame({"record": names, "subject": names, "label": rhythms})
