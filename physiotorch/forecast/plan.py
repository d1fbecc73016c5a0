"""What is to be forecast, and by which model."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from physiotorch.analysis import Analyzer
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.series import ROUNDING
from physiotorch.models import SHIPPED, load_model

USUAL_MIN = 120.0  # the default history and horizon: the paper's two hours in and two hours out
LONGEST_MIN = 7 * 24 * 60.0  # a week; rejects mistyped times before they exhaust memory
STATISTICS = ("mean", "lowest", "share_below")
THRESHOLD_MMHG = 65.0  # the usual clinical limit of hypotension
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
        """Convert times from minutes to units, and choose the model.

        By default the 20-minute model is used if the statistic is the mean and all times are multiples of 20.
        Otherwise the 5-minute model is.
        """
        if statistic not in STATISTICS:
            raise ValueError(f"statistic must be one of {', '.join(STATISTICS)}, got {statistic!r}")
        if not 0 < threshold < math.inf:
            raise ValueError(f"threshold must be a pressure in mmHg, got {threshold!r}")
        network = load_model(TemporalNetwork, model)
        if lead is None:
            lead = []
        leads = list(lead) if isinstance(lead, Sequence) else [lead]
        window = network.unit_min if window is None else window
        times = [*leads, window] if lag is None else [*leads, window, lag]
        if model is None:
            fits_coarse = statistic == "mean" and all(_is_whole(minutes / network.unit_min) for minutes in times)
            if not fits_coarse:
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

        usual = math.ceil(USUAL_MIN / network.unit_min)
        width = units("window", window, 1)
        starts = tuple([units("lead", minutes, 0) for minutes in leads] or range(0, usual, width))
        history = usual if lag is None else units("lag", lag, 1)
        horizon = Horizon(starts, history, width, statistic, float(threshold))
        return cls(network, horizon, channel, analyzer or Analyzer.choose())


@cache
def fine_model() -> TemporalNetwork:
    return load_model(TemporalNetwork, FINE_MODEL)


def _is_whole(count: float) -> bool:
    return math.isfinite(count) and abs(count - round(count)) < ROUNDING
