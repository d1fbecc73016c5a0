"""What is to be forecast, and by which model."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from physiotorch.analysis import Analyzer
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.units import ROUNDING
from physiotorch.models import SHIPPED, load_model

USUAL_MIN = 120.0  # of lag, and of windows ahead
LONGEST_MIN = 7 * 24 * 60.0
STATISTICS = ("mean", "lowest", "share_below")
THRESHOLD_MMHG = 65.0
FINE_MODEL = SHIPPED / "forecast_fine.pt"

Choice = TemporalNetwork | str | Path | None
Leads = float | Sequence[float] | None


class Horizon(NamedTuple):
    """Times are in units."""

    leads: tuple[int, ...]
    lag: int
    window: int
    statistic: str = "mean"
    threshold_mmhg: float = THRESHOLD_MMHG


class Plan(NamedTuple):
    network: TemporalNetwork
    horizon: Horizon
    channel: str | None
    analyzer: Analyzer

    @classmethod
    def of(
        cls,
        model: Choice,
        lead: Leads,
        lag: float | None,
        window: float | None,
        statistic: str = "mean",
        threshold: float = THRESHOLD_MMHG,
        channel: str | None = None,
        analyzer: Analyzer | None = None,
    ) -> "Plan":
        """From minutes. Of the shipped models, the fine one does whatever the one with units of 20 minutes cannot."""
        if statistic not in STATISTICS:
            raise ValueError(f"statistic must be one of {', '.join(STATISTICS)}, got {statistic!r}")
        if not 0 < threshold < math.inf:
            raise ValueError(f"threshold must be a pressure in mmHg, got {threshold!r}")
        network = load_model(TemporalNetwork, model)
        leads = list(lead) if isinstance(lead, Sequence) else [] if lead is None else [lead]
        window = network.unit_min if window is None else window
        times = [*leads, window, *([] if lag is None else [lag])]
        if model is None and not (statistic == "mean" and all(_is_whole(own / network.unit_min) for own in times)):
            network = fine_model()
        if statistic != "mean" and "lowest" not in network.emissions.pressures:
            raise ValueError(f"the statistic {statistic} needs an autoregressive model with the feature lowest")

        def units(name: str, minutes: float, least: int) -> int:
            unit_min = network.unit_min
            count = minutes / unit_min
            if not (least - ROUNDING <= count and minutes <= LONGEST_MIN and _is_whole(count)):
                allowed = f"a multiple of {unit_min:g} min, from {least * unit_min:g} to {LONGEST_MIN:g}"
                raise ValueError(f"{name} must be {allowed}, got {minutes:g}")
            return round(count)

        usual, width = math.ceil(USUAL_MIN / network.unit_min), units("window", window, 1)
        starts = tuple([units("lead", minutes, 0) for minutes in leads] or range(0, usual, width))
        history = usual if lag is None else units("lag", lag, 1)
        return cls(
            network,
            Horizon(starts, history, width, statistic, float(threshold)),
            channel,
            analyzer or Analyzer.choose(),
        )


@cache
def fine_model() -> TemporalNetwork:
    return load_model(TemporalNetwork, FINE_MODEL)


def _is_whole(count: float) -> bool:
    return math.isfinite(count) and abs(count - round(count)) < ROUNDING
