"""The job of `predict`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from physiotorch.archive.job import Job, Outcome, Row
from physiotorch.datasets.store import choose_channels
from physiotorch.records import Found, Record, Source
from physiotorch.results.writing import table_writer
from physiotorch.windows.prediction import Predicted, Predictor, WindowedSpan


@dataclass(frozen=True)
class Predicting(Job):
    predictor: Predictor

    command = "predict"
    summary_columns = ("duration_s", "windows", "predicted_windows")

    def settings(self) -> dict[str, Any]:
        return {"model": self.predictor.network.identity(), "stride": self.predictor.stride}

    def parts(self, source: Source, path: Path) -> Sequence[range]:
        return self.predictor.parts(source)

    def load(self, source: Source, part: range) -> WindowedSpan:
        return self.predictor.read(source, part)

    def size(self, loaded: WindowedSpan) -> int:
        return len(loaded.first) * len(loaded.record.channels) * self.predictor.length

    def compute(self, loaded: Sequence[WindowedSpan]) -> list[Predicted]:
        return self.predictor.predict(loaded, self.device)

    def used_channels(self, outline: Record, summary: Row) -> Sequence[str]:
        return list(filter(None, choose_channels(outline, self.predictor.network.channels)))

    def record_files(self, name: str) -> list[str]:
        return [f"{name}.predictions.{self.table_format}"]

    def finish(self, found: Found, source: Source, results: Iterable[Predicted], drafts: Path) -> Outcome:
        (file,) = self.record_files(found.name)
        windows = predicted_windows = 0
        with table_writer(drafts / file) as write:
            for predicted in results:
                write(self.predictor.columns(source, predicted))
                windows += len(predicted.values)
                predicted_windows += int(np.isfinite(predicted.values[:, 0]).sum())
        summary = {"duration_s": source.duration_s, "windows": windows, "predicted_windows": predicted_windows}
        return Outcome(summary | {"message": "" if predicted_windows else "no usable signal"})
