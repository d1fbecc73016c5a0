"""`predict_pressure`: from the end of a recording to a forecast."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from physiotorch.batching import concatenate, map_alike
from physiotorch.devices import choose_device
from physiotorch.dsp.masked import previous
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.result import Forecast, summarise
from physiotorch.forecast.series import pressure_series
from physiotorch.forecast.units import ROUNDING, aggregate
from physiotorch.models import load_model
from physiotorch.records import RecordError, Source
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import require_source

USUAL_MIN = 120.0  # of lag, and of windows ahead
LONGEST_MIN = 7 * 24 * 60.0
FRESH_UNITS = 2  # one of this many last units must be valid
BATCH_STEPS = 200  # histories times steps ahead; small enough for a processor's cache


class Horizon(NamedTuple):
    """In units."""

    leads: tuple[int, ...]
    lag: int
    window: int

    @classmethod
    def from_minutes(
        cls, unit_min: float, lead: float | Sequence[float] | None, lag: float | None, window: float | None
    ) -> "Horizon":
        def units(name: str, minutes: float, least: int) -> int:
            count = minutes / unit_min
            if not (least - ROUNDING <= count and minutes <= LONGEST_MIN and abs(count - round(count)) < ROUNDING):
                allowed = (
                    f"a multiple of the model's unit, {unit_min:g} min, from {least * unit_min:g} to {LONGEST_MIN:g}"
                )
                raise ValueError(f"{name} must be {allowed}, got {minutes:g}")
            return round(count)

        usual, width = math.ceil(USUAL_MIN / unit_min), 1 if window is None else units("window", window, 1)
        given = lead if isinstance(lead, Sequence) else [] if lead is None else [lead]
        leads = [units("lead", minutes, 0) for minutes in given] or range(0, usual, width)
        return cls(tuple(leads), usual if lag is None else units("lag", lag, 1), width)


@overload
def predict_pressure(records: Source, **options: Any) -> Forecast: ...
@overload
def predict_pressure(records: Sequence[Source], **options: Any) -> list[Forecast]: ...
def predict_pressure(  # type: ignore[misc]
    records: Source | Sequence[Source],
    *,
    lead: float | Sequence[float] | None = None,
    lag: float | None = None,
    window: float | None = None,
    model: TemporalNetwork | str | Path | None = None,
    device: str | torch.device = "auto",
) -> Forecast | list[Forecast]:
    """Forecast the mean arterial pressure after the end of a record, or of each in a list.

    Times are in minutes, and multiples of the model's unit. Raises `RecordError` if too little history is valid.

    Args:
        lead: when each window starts. By default the windows follow one another for 2 hours.
        lag: how much history to use; by default 2 hours.
        window: how long a window is; by default one unit, 20 minutes for the shipped model.
        model: None for the shipped one, a model file or checkpoint, or a `TemporalNetwork`.
    """
    if isinstance(records, Source):
        return predict_pressure([records], lead=lead, lag=lag, window=window, model=model, device=device)[0]
    network, target = load_model(TemporalNetwork, model), choose_device(device)
    horizon = Horizon.from_minutes(network.unit_min, lead, lag, window)
    histories = [history_of(record, network, horizon.lag, target) for record in records]
    return forecast_histories(network, histories, horizon, target) if histories else []


def forecast_histories(
    network: TemporalNetwork, histories: Sequence[Tensor], horizon: Horizon, device: torch.device
) -> list[Forecast]:
    fields = forecast_units(copy.deepcopy(network).to(device), torch.stack(list(histories)), horizon)
    start_min = network.unit_min * torch.tensor(horizon.leads, dtype=torch.float64)
    end_min = start_min + network.unit_min * horizon.window
    return [
        Forecast(
            start_min,
            end_min,
            history_mmhg=history[:, 0],
            unit_min=network.unit_min,
            **{name: values[i] for name, values in fields.items()},
        )
        for i, history in enumerate(histories)
    ]


def forecast_units(network: TemporalNetwork, units: Tensor, horizon: Horizon, **sampling: int) -> dict[str, Tensor]:
    """A `Forecast`'s fields, (batch, window) each, for histories (batch, lag, AGGREGATES)."""
    steps, device = max(horizon.leads) + horizon.window, network.initial.device
    missed = (units.shape[1] - 1 - previous(units[..., 0].isfinite())[:, -1]).tolist()

    def run(missing: int, rows: list[int]) -> list[dict[str, Tensor]]:
        # Units that are missing at the end are forecast too, and passed over.
        draws = network.sample_means(units[rows, : units.shape[1] - missing].to(device), missing + steps, **sampling)
        windows = draws[..., missing:].unfold(-1, horizon.window, 1)[:, :, list(horizon.leads)].mean(-1)
        fields = {name: values.cpu().split(1) for name, values in summarise(windows).items()}
        return [{name: values[i] for name, values in fields.items()} for i in range(len(rows))]

    size = max(BATCH_STEPS // steps, 1) * (1 if device.type == "cpu" else 64)
    return concatenate(map_alike(run, range(len(units)), missed.__getitem__, lambda _: size))


def history_of(source: Source, network: TemporalNetwork, lag: int, device: torch.device) -> Tensor:
    """The last `lag` units of the channel that has the most valid ones."""
    require_source(source)
    unit_s, least = network.unit_min * MINUTE_S, math.ceil(lag / 2)
    series = pressure_series(source, source.end_s - lag * unit_s, network.beat_mean, device)
    candidates = [aggregate(own, source.end_s, lag, unit_s) for own in series]
    valid = [units[:, 0].isfinite() for units in candidates]
    counts = [int(own.sum()) * bool(own[-FRESH_UNITS:].any()) for own in valid]
    if max(counts, default=0) >= least:
        return candidates[counts.index(max(counts))]
    needed = f"{least * network.unit_min:g} min of valid pressure in the last {lag * network.unit_min:g} min"
    recent = f"some of it in the last {min(FRESH_UNITS, lag) * network.unit_min:g} min"
    got_min = max((int(own.sum()) for own in valid), default=0) * network.unit_min
    raise RecordError(
        f"{source.name}: a forecast needs at least {needed}, {recent}; got {got_min:g} min, "
        f"counting whole units of {network.unit_min:g} min, in a record of {source.duration_s / MINUTE_S:.4g} min"
    )
