"""Recorded windows with their beat labels, as the augmentation takes them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from physiotorch._version import __version__
from physiotorch.beats.augmentation.recorded import RECORDED_CHANNELS, RECORDED_S, STRIDE_S
from physiotorch.cache import Cache
from physiotorch.datasets.beat_labels import BeatLabels
from physiotorch.datasets.store import Stored
from physiotorch.datasets.targets import Target
from physiotorch.datasets.windows import WindowDataset
from physiotorch.records import Found, find_records, simulate, write_beat_annotations
from physiotorch.records.finding import fingerprint
from physiotorch.records.layout import GivenLayout
from physiotorch.records.lists.subjects import GivenSubjects
from physiotorch.records.wfdb.writing import write_record
from physiotorch.signals.rate import FS, samples

SIMULATED_S = 120.0  # the length of each simulated record
LEAST_S = 8.0  # a window holds at least this much signal, unless the record is shorter


class BeatWindows(WindowDataset):
    """A window may run past the end of its record, so that short strips train too."""

    _least_length = 1

    def __init__(
        self,
        folder: Path,
        by_rule: bool,
        cache: Path,
        device: torch.device,
        subjects: GivenSubjects = None,
        layout: GivenLayout = None,
        holds_out: bool = False,
    ) -> None:
        self.folder = folder
        self.by_rule = by_rule
        self._holds_out = holds_out
        options = {"cache": cache, "stride_s": STRIDE_S, "complete": False, "device": device, "subjects": subjects}
        super().__init__(folder, RECORDED_CHANNELS, RECORDED_S, FS, layout=layout, **options)  # type: ignore[arg-type]

    @property
    def records(self) -> list[str]:
        """The names of the records that have a window."""
        return self._records[np.unique(self._record), 0].tolist()

    def _targets(self, records: Sequence[Found], *_: object) -> list[Target]:
        return [BeatLabels(self.folder, records, self.by_rule)]

    def _steps(self, stored: Stored, min_quality: float) -> np.ndarray:
        return np.arange(max(stored.length - samples(LEAST_S), 0) // self._stride + 1, dtype=np.int32)


def labels_identity(folder: Path) -> object:
    """Changes with the folder's records and their labels."""
    records = find_records(folder)
    labels = BeatLabels(folder, records, by_rule=False)
    return [(found.name, fingerprint(found.path), labels.identity(found)) for found in records]


def is_irregular(seed: int) -> bool:
    """Whether that simulated record has atrial fibrillation."""
    return seed % 4 == 0


def simulated_folder(cache: Path, count: int) -> Path:
    """A folder in `cache` with `count` simulated records and their annotations."""
    folder = cache / "simulated-beats" / str(count)
    made_by = Cache(folder, ".json")
    if made_by.get("release") == __version__:
        return folder
    for seed in range(count):
        name = f"simulated-{seed}"
        rng = np.random.default_rng(seed)
        rhythm = {"heart_rate": rng.uniform(45, 140, 3).tolist(), "ectopic_share": rng.choice([0.02, 0.1, 0.3])}
        record, beat_s, ectopic = simulate(
            SIMULATED_S, fs=FS, seed=seed, irregular=is_irregular(seed), second_lead=True, **rhythm
        )
        write_beat_annotations(folder / f"{name}.atr", beat_s, FS, np.where(ectopic, "ventricular", "normal"))
        write_record(folder / f"{name}.hea", record)
    made_by.write("release", __version__)
    return folder
