"""The job of `predict`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from physiotorch.archive.device import on_device
from physiotorch.archive.job import Append, Computed, Job, Outcome, Row
from physiotorch.datasets.store import choose_channels
from physiotorch.records import Found, Record, Source
from physiotorch.records.clock import timed
from physiotorch.records.record import start_time_of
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
        channels, length = loaded.samples.shape
        return channels * max(len(loaded.first) * self.predictor.length, length)

    def compute(self, loaded: Sequence[WindowedSpan]) -> list[Predicted]:
        return self.predictor.predict(loaded, self.run_network)

    @on_device
    def run_network(self, samples: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self.predictor.run_network(samples, first, self.device)

    def used_channels(self, outline: Record, summary: Row) -> Sequence[str]:
        return list(filter(None, choose_channels(outline, self.predictor.network.channels)))

    def record_files(self, name: str) -> list[str]:
        return [f"{name}.predictions.{self.table_format}"]

    def finish(self, found: Found, source: Source, results: Iterable[Predicted], drafts: Path) -> Outcome:
        (file,) = self.record_files(found.name)
        parts = list(results)
        with table_writer(drafts / file) as write:
            for part in parts:
                write(timed(self.predictor.columns([part]), "start_s", start_time_of(source)))
        return _outcome(source, parts)

    def finish_part(self, records: Sequence[Computed], append: Append) -> list[Outcome]:
        by_record = [list(record.results) for record in records]
        outcomes = [_outcome(record.source, parts) for record, parts in zip(records, by_record, strict=True)]
        index = np.arange(len(records)).repeat([outcome.summary["windows"] for outcome in outcomes])
        columns = self.predictor.columns([part for parts in by_record for part in parts])
        append("predictions", {"record": index, **columns})
        return outcomes


def _outcome(source: Source, parts: Sequence[Predicted]) -> Outcome:
    windows = sum(len(part.values) for part in parts)
    predicted_windows = sum(int(np.isfinite(part.values[:, 0]).sum()) for part in parts)
    summary = {"duration_s": source.duration_s, "windows": windows, "predicted_windows": predicted_windows}
    return Outcome(summary | {"message": "" if predicted_windows else "no usable signal"})
