"""Rows for the temporal network: segments of a pressure's history."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from physiotorch.batching import Table
from physiotorch.forecast.bins import most_volatile
from physiotorch.forecast.segments import SEGMENT_UNITS, learning_segments
from physiotorch.forecast.series import AGGREGATES
from physiotorch.records import Record, Source, simulate_trend
from physiotorch.training.cache import Examples, MappedTable

SIMULATED_RUNS = 3  # a simulated record is as long as this many runs


@dataclass(frozen=True)
class ForecastExamples(Examples):
    """Runs of `length` valid units, which start `stride` units apart. They need no labels."""

    unit_min: float
    beat_mean: str
    length: int = SEGMENT_UNITS
    stride: int = 1

    def recipe(self) -> dict[str, Any]:
        return {"features": AGGREGATES}

    def simulate(self, seed: int) -> tuple[Record, None]:
        return simulate_trend(SIMULATED_RUNS * self.length * self.unit_min * 60, seed=seed), None

    def tables(self, sources: Sequence[Source], annotations: Sequence[None], device: torch.device) -> list[Table]:
        return [
            learning_segments(source, self.unit_min, self.beat_mean, device, self.length, self.stride)
            for source in sources
        ]


def volatile_rows(table: MappedTable) -> np.ndarray:
    """The paper's choice of segments, as `RecordData.select`."""
    columns = {name: table.column(name) for name in ("volatility", "low_beats", "unbroken")}
    return most_volatile(np.repeat(table.subjects, table.counts).tolist(), **columns)
