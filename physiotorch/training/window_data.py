"""The data of `experiment=windows`."""

import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import DataLoader, default_collate

from physiotorch.batching import Table
from physiotorch.datasets.beat_windows import is_irregular, simulated_folder
from physiotorch.datasets.outcomes import Outcomes
from physiotorch.files import digest
from physiotorch.records import find_records
from physiotorch.records.finding import fingerprint, without_lists
from physiotorch.records.layout import load_layout
from physiotorch.records.lists.subjects import Subjects
from physiotorch.training.window_loaders import WindowLoaders

SAMPLE_WINDOWS = 2000  # the most windows held in memory for scaling and pictures
YES_OR_NO = [0.0, 1.0]  # labels with just these values are classes, unless `as_classes` says otherwise


class WindowData(WindowLoaders):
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
        if self.trainer is None or self.trainer.is_global_zero:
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
        ranks, _ = self._ranks()
        return max(self.batch_size // ranks, 1)


def _simulated_labels(count: int) -> pd.DataFrame:
    names = [f"simulated-{seed}" for seed in range(count)]
    rhythms = ["AF" if is_irregular(seed) else "sinus" for seed in range(count)]
    return pd.DataFrame({"record": names, "subject": names, "label": rhythms})
