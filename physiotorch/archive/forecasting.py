"""The job of `forecast`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from physiotorch.archive.job import Job, Outcome
from physiotorch.forecast import Forecast, TemporalNetwork
from physiotorch.forecast.bins import BIN_NAMES
from physiotorch.forecast.predictor import Horizon, forecast_histories, history_of
from physiotorch.forecast.result import COLUMNS
from physiotorch.records import Source

HISTORY_SAMPLES = 50_000  # a history is tiny, but counting it as this much lets results reach the disk steadily


@dataclass(frozen=True)
class Forecasting(Job):
    network: TemporalNetwork
    horizon: Horizon
    costs: list[Any] | None

    command = "forecast"
    summary_columns = ("duration_s", "valid_history_min")
    table_columns = (*COLUMNS, "bin", *(f"p_{name}" for name in BIN_NAMES))

    def settings(self) -> dict[str, Any]:
        return {"model": self.network.identity(), "units": self.horizon._asdict(), "costs": self.costs}

    def load(self, source: Source, part: None) -> Any:
        return history_of(source, self.network, self.horizon.lag, self.device)

    def size(self, loaded: Any) -> int:
        return HISTORY_SAMPLES

    def compute(self, loaded: Sequence[Any]) -> list[Forecast]:
        return forecast_histories(self.network, loaded, self.horizon, self.device)

    def finish(self, name: str, source: Source, results: Sequence[Forecast]) -> Outcome:
        (forecast,) = results
        table = forecast.to_pandas().assign(bin=[BIN_NAMES[choice] for choice in forecast.decide(self.costs)])
        table[list(self.table_columns[-len(BIN_NAMES) :])] = forecast.p_bins.numpy()
        valid_min = forecast.unit_min * int(forecast.history_mmhg.isfinite().sum())
        return Outcome({"duration_s": source.duration_s, "valid_history_min": valid_min}, table.to_dict("records"))
