"""Training the quality network."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from physiotorch.batching import Table
from physiotorch.beats.robust import Robust
from physiotorch.datasets.labels import ARTIFACTS_FILE, read_artifacts, require_inside
from physiotorch.datasets.quality.augmentation import augment
from physiotorch.datasets.quality.examples import labelled_windows
from physiotorch.datasets.quality.labels import Example, Marked
from physiotorch.models import KEY
from physiotorch.quality import QualityNetwork
from physiotorch.quality.features import FEATURES
from physiotorch.records import Found, Record, Source, simulate
from physiotorch.report.training import worst_window_figures
from physiotorch.training.classifier import ClassifierTraining
from physiotorch.training.data import RecordData
from physiotorch.training.examples import Examples

CLASSES = ("bad", "good")
LABELS = ("artifacts", "rule")
SIMULATED_S = 240.0  # the length of a simulated record, enough for several artifacts

Spans = list[list[float]]


@dataclass(frozen=True)
class QualityExamples(Examples):
    """Windows, labeled by an artifacts.csv or by rule from the ECG, with augmented `copies` of each channel."""

    labels: str
    copies: int
    onsets: str
    classes = CLASSES

    def recipe(self) -> dict[str, Any]:
        return {"features": FEATURES, "models": Robust.choose(None).identities()}

    def __post_init__(self) -> None:
        if self.labels not in LABELS:
            raise ValueError(f"labels must be one of {', '.join(LABELS)}, got {self.labels!r}")

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Spans | None]:
        if self.labels == "rule":
            return [None] * len(records)
        if not (folder / ARTIFACTS_FILE).is_file():
            raise ValueError(
                f"{folder / ARTIFACTS_FILE}: the table of record, start_s, end_s is missing. "
                "Without one, data.examples.labels=rule derives labels from the ECG"
            )
        return [marked.artifacts_s.tolist() for marked in read_artifacts(folder, [found.name for found in records])]

    def check(self, folder: Path, name: str, annotation: Spans | None, duration_s: float) -> None:
        require_inside(annotation or [], folder / ARTIFACTS_FILE, name, duration_s)

    def simulate(self, seed: int) -> tuple[Record, Spans]:
        rng = np.random.default_rng(seed)
        rhythm = {"irregular": seed % 3 == 0, "ectopic_share": rng.choice([0, 0.1])}
        heart_rate = rng.uniform(45, 120, 3).tolist()
        record = simulate(SIMULATED_S, fs=125.0, heart_rate=heart_rate, seed=seed, **rhythm).record
        pulse_wave = record["PLETH" if seed % 2 else "ABP"]
        example = Example(pulse_wave, Marked(np.empty((0, 2))), record.only("ecg").channels)
        channel, marked, leads, _ = augment(example, rng)
        duration_s = len(channel.samples) / channel.fs
        return Record((channel, *leads), record.name, (), 0, duration_s), marked.artifacts_s.tolist()

    def tables(
        self, sources: Sequence[Source], annotations: Sequence[Spans | None], device: torch.device
    ) -> list[Table]:
        records = [source.crop(source.start_s, source.end_s) for source in sources]
        marks = [Marked(np.reshape(spans, (-1, 2))) for spans in annotations if spans is not None]
        return labelled_windows(records, marks or None, device, self.copies, self.onsets)


class QualityTraining(ClassifierTraining):
    network_class = QualityNetwork
    classes = CLASSES

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run on all features resumes with the features that existed when it began."""
        settings = self.model.settings
        saved = checkpoint[KEY]["settings"].get("inputs")
        if type(self.model) is QualityNetwork and settings["inputs"] == list(FEATURES) and saved != list(FEATURES):
            self.use(QualityNetwork(**settings | {"inputs": saved}))
        super().on_load_checkpoint(checkpoint)

    def figures(self, rows: Table) -> dict[str, Figure]:
        assert isinstance(self.data, RecordData)
        worst = worst_window_figures(rows, self.best.probability(rows["inputs"]), self.data.table.names)
        return super().figures(rows) | worst
