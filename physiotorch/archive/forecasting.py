"""The job of `forecast`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from physiotorch.analysis.spans import SpanRows
from physiotorch.archive.device import on_device
from physiotorch.archive.job import Computed, Job, Outcome, Row, sample_count
from physiotorch.batching import Table
from physiotorch.forecast.bins import BIN_NAMES
from physiotorch.forecast.forecaster import Forecaster, Loaded, Measured, Part, Step
from physiotorch.forecast.result import COLUMNS, Forecast, Refusal, column_names
from physiotorch.records import Found, Record, Source
from physiotorch.signals.batch import Staged

HISTORY_SAMPLES = 50_000  # a history is tiny, but counting it as this much lets results reach the disk steadily
BIN_COLUMNS = tuple(f"p_{name}" for name in BIN_NAMES)


@dataclass(frozen=True)
class Forecasting(Job, Forecaster):
    costs: list[Any] | None

    command = "forecast"
    summary_columns = ("duration_s", "valid_history_min")

    @property
    def table_columns(self) -> tuple[str, ...]:
        return *COLUMNS, "bin", *BIN_COLUMNS, *column_names(self.plan.horizon.statistic)[len(COLUMNS) :]

    def settings(self) -> dict[str, Any]:
        network, horizon, channel, analyzer = self.plan
        asked = {"units": horizon._asdict(), "channel": channel, "every": self.every_min}
        return {"model": network.identity(), "costs": self.costs, **asked, **analyzer.identity()}

    def parts(self, source: Source, path: Path) -> list[Part]:
        return self.parts_of(source)

    def load(self, source: Source, part: Part) -> Loaded:
        return self.read(source, part)

    def size(self, loaded: Loaded) -> int:
        return HISTORY_SAMPLES + sum(sample_count(block.record) for block in loaded.stretch.blocks)

    def compute(self, loaded: Sequence[Loaded]) -> list[Measured]:
        return self.measure(loaded)

    def join(self, records: Sequence[Computed]) -> list[list[Step]]:
        return self.steps([(record.source, record.results) for record in records])

    @on_device
    def measure_pulses(self, blocks: Staged) -> Table:
        return super().measure_pulses(blocks)

    @on_device
    def draw_futures(self, units: Tensor) -> Table:
        return super().draw_futures(units)

    @on_device
    def analyze_endings(self, endings: Staged, times_s: Tensor) -> SpanRows:
        return super().analyze_endings(endings, times_s)

    def finish(self, found: Found, source: Source, results: list[Step], drafts: Path) -> Outcome:
        summary: Row = {"duration_s": source.duration_s}
        last = results[-1]
        if isinstance(last, Refusal) and self.every_min is None:
            raise last.error(source)
        if isinstance(last, Forecast):
            summary["valid_history_min"] = last.unit_min * int(last.history_mmhg.isfinite().sum())
        summary["message"] = last.warning
        summary["pressures"] = sorted({step.channel for step in results if isinstance(step, Forecast)})
        return Outcome(summary, [row for step in results for row in self._rows(step)])

    def used_channels(self, outline: Record, summary: Row) -> Sequence[str]:
        return summary["pressures"]

    def _rows(self, step: Step) -> Iterator[Row]:
        if not isinstance(step, Forecast) or step.is_empty:
            yield from step.rows()
            return
        for row, choice, p_bins in zip(step.rows(), step.decide(self.costs), step.p_bins.tolist(), strict=True):
            yield row | {"bin": BIN_NAMES[choice]} | dict(zip(BIN_COLUMNS, p_bins, strict=True))
