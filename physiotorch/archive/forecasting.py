"""The job of `forecast`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from physiotorch.archive.job import Job, Outcome, Row, sample_count
from physiotorch.forecast import Forecast
from physiotorch.forecast.bins import BIN_NAMES
from physiotorch.forecast.history import History
from physiotorch.forecast.plan import Plan
from physiotorch.forecast.predictor import final_history, forecast_histories
from physiotorch.forecast.result import COLUMNS, column_names
from physiotorch.forecast.rolling import Refusal, forecast_steps, rows_of
from physiotorch.records import Found, Record, Source

HISTORY_SAMPLES = 50_000  # a history is tiny, but counting it as this much lets results reach the disk steadily
BIN_COLUMNS = tuple(f"p_{name}" for name in BIN_NAMES)

Steps = list[Forecast | Refusal]


@dataclass(frozen=True)
class Forecasting(Job):
    """Forecasts from each record's end, or with `every_min` from each step along it."""

    plan: Plan
    costs: list[Any] | None
    every_min: float | None = None

    command = "forecast"
    computes_outside_batches = True
    summary_columns = ("duration_s", "valid_history_min")

    @property
    def table_columns(self) -> tuple[str, ...]:
        return *COLUMNS, "bin", *BIN_COLUMNS, *column_names(self.plan.horizon.statistic)[len(COLUMNS) :]

    def settings(self) -> dict[str, Any]:
        network, horizon, channel, analyzer = self.plan
        asked = {"units": horizon._asdict(), "channel": channel, "every": self.every_min}
        return {"model": network.identity(), "costs": self.costs, **asked, **analyzer.identity()}

    def load(self, source: Source, part: None) -> History | Source:
        return source if self.every_min else final_history(source, self.plan, self.device)

    def size(self, loaded: Any) -> int:
        ending = loaded.ending if isinstance(loaded, History) else None
        return HISTORY_SAMPLES + (sample_count(ending) if ending else 0)

    def compute(self, loaded: Sequence[Any]) -> list[Steps]:
        if self.every_min:
            return [list(forecast_steps(source, self.plan, self.every_min, self.device)) for source in loaded]
        return [[forecast] for forecast in forecast_histories(self.plan, loaded, self.device)]

    def finish(self, found: Found, source: Source, results: Iterable[Steps], drafts: Path) -> Outcome:
        (steps,) = results
        summary: Row = {"duration_s": source.duration_s}
        last = steps[-1]
        if isinstance(last, Forecast):
            summary["valid_history_min"] = last.unit_min * int(last.history_mmhg.isfinite().sum())
        summary["message"] = rows_of(last)[0]["warning"]
        summary["pressures"] = sorted({step.channel for step in steps if isinstance(step, Forecast)})
        return Outcome(summary, [row for step in steps for row in self._rows(step)])

    def used_channels(self, outline: Record, summary: Row) -> Sequence[str]:
        return summary["pressures"]

    def _rows(self, step: Forecast | Refusal) -> Iterator[Row]:
        if not isinstance(step, Forecast) or step.is_empty:
            yield from rows_of(step)
            return
        for row, choice, p_bins in zip(step.rows(), step.decide(self.costs), step.p_bins.tolist(), strict=True):
            yield row | {"bin": BIN_NAMES[choice]} | dict(zip(BIN_COLUMNS, p_bins, strict=True))
