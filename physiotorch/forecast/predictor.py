"""`predict_pressure`: from the end of a recording to a forecast."""

from collections.abc import Sequence
from typing import Any, overload

import torch
from torch import Tensor

from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.batching import Table, concatenate, map_alike
from physiotorch.devices import choose_device, full_precision
from physiotorch.dsp.masked import previous
from physiotorch.forecast.channels import PressureChannels, is_assumed, require_pressure
from physiotorch.forecast.ending import ending_objections, read_ending
from physiotorch.forecast.history import History, NoForecast, history_at
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.plan import THRESHOLD_MMHG, Choice, Horizon, Leads, Plan
from physiotorch.forecast.result import Forecast, summarise, summarise_shares
from physiotorch.forecast.series import MEAN, SETTLING_S, Series, pressure_series
from physiotorch.inputs import settle_kinds
from physiotorch.models import on_device
from physiotorch.records import RecordError, Source
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import outline, start_time_of

BATCH_STEPS = 200  # histories times steps ahead; small enough for a processor's cache
GPU_BATCH_FACTOR = 64  # a GPU needs much larger batches to stay busy
UNIT_VALUES = 5  # a unit's time below a threshold is estimated from this many values, spread evenly around its mean


@overload
def predict_pressure(records: Source, **options: Any) -> Forecast: ...
@overload
def predict_pressure(records: Sequence[Source], **options: Any) -> list[Forecast]: ...
def predict_pressure(  # type: ignore[misc]
    records: Source | Sequence[Source],
    *,
    lead: Leads = None,
    lag: float | None = None,
    window: float | None = None,
    model: Choice = None,
    device: str | torch.device = "auto",
    statistic: str = "mean",
    threshold: float = THRESHOLD_MMHG,
    channel: str | None = None,
    beat_model: BeatChoice = None,
    quality_model: QualityChoice = None,
) -> Forecast | list[Forecast]:
    """Forecast the mean arterial pressure after the end of a record, or of each in a list.

    Times are in minutes: multiples of 5 for the shipped weights, and of its unit for another model.

    Args:
        records: with an arterial waveform, or a trend of its mean.
        lead: when each window starts. By default the windows follow one another for 2 hours.
        lag: how much history to use; by default 2 hours.
        window: how long a window is; by default 20 minutes, or one unit of another model.
        model: None for the shipped one, a model file or checkpoint, or a `TemporalNetwork`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.
        statistic: what to forecast for each window: its "mean", its "lowest" minute, or "share_below", which adds to
            the mean the share of time below `threshold`.
        threshold: in mmHg.
        channel: the name of the pressure channel. By default it is the most continuous arterial one.
        beat_model, quality_model: as for `analyze`. They read the last seconds of any waveforms, to warn of an arrest.

    Returns:
        A `Forecast`, or a list of them.

    Raises:
        RecordError: if too little history is valid, or the latest values are too low to forecast from.

    Examples:
        >>> import physiotorch as pt
        >>> pt.predict_pressure(pt.records.simulate_trend(), lead=[5, 10], window=5).end_min.tolist()
        [10.0, 15.0]
    """
    plan = Plan.of(model, lead, lag, window, statistic, threshold, channel, Analyzer.choose(beat_model, quality_model))
    target = choose_device(device)
    sources = [records] if isinstance(records, Source) else records
    histories = [final_history(source, plan, target) for source in sources]
    forecasts = forecast_histories(plan, histories, target)
    return forecasts[0] if isinstance(records, Source) else forecasts


def final_history(source: Source, plan: Plan, device: torch.device) -> History:
    source = settle_kinds(source)
    channels = require_pressure(source, plan.channel)
    network = plan.network
    lag = plan.horizon.lag
    start_s = source.end_s - lag * network.unit_min * MINUTE_S - SETTLING_S
    series = pressure_series(source, start_s, source.end_s, network.beat_mean, device, channels)
    try:
        return history_of(source, channels, series, source.end_s, plan)
    except NoForecast as error:
        raise RecordError(f"{source.name}, of {source.duration_s / MINUTE_S:.4g} min: {error}") from None


def history_of(
    source: Source, channels: PressureChannels, series: dict[str, Series], origin_s: float, plan: Plan
) -> History:
    """`series` are the source's pressures, as far as they are known at `origin_s`."""
    assumed = [channel.name for channel in outline(source).channels if plan.channel is None and is_assumed(channel)]
    history = history_at(series, origin_s, plan.horizon.lag, plan.network.unit_min, assumed)
    ending = read_ending(source, origin_s, channels, history.channel)
    return history._replace(start_time=start_time_of(source), ending=ending)


def forecast_histories(plan: Plan, histories: Sequence[History], device: torch.device) -> list[Forecast]:
    if not histories:
        return []
    network = on_device(plan.network, device)
    horizon = plan.horizon
    with full_precision(device):
        fields = forecast_units(network, torch.stack([history.units for history in histories]), horizon)
    start_min = network.unit_min * torch.tensor(horizon.leads, dtype=torch.float64)
    end_min = start_min + network.unit_min * horizon.window
    arrests = ending_objections(plan.analyzer, histories, device)

    def forecast(i: int, history: History) -> Forecast:
        by_window: dict[str, Any] = {name: values[i] for name, values in fields.items()}
        warning = "; ".join(history.warnings)
        if objections := "; ".join(filter(None, [arrests[i], *history.objections])):
            by_window = {name: torch.full_like(values, torch.nan) for name, values in by_window.items()}
            warning = f"{objections}, so there is no forecast"
        return Forecast(
            start_min,
            end_min,
            **by_window,
            history_mmhg=history.units[:, MEAN],
            unit_min=network.unit_min,
            origin_s=history.origin_s,
            age_s=history.age_s,
            warning=warning,
            statistic=horizon.statistic,
            start_time=history.start_time,
            channel=history.channel,
        )

    return [forecast(i, history) for i, history in enumerate(histories)]


def forecast_units(network: TemporalNetwork, units: Tensor, horizon: Horizon, **sampling: int) -> Table:
    """A `Forecast`'s fields, (batch, window) each, for histories (batch, lag, AGGREGATES)."""
    steps = max(horizon.leads) + horizon.window
    device = network.initial.device
    last_known = previous(units[..., MEAN].isfinite())[:, -1]
    missed = (units.shape[1] - 1 - last_known).tolist()

    def run(missing: int, rows: list[int]) -> list[Table]:
        # Missing units at the end of the history are forecast too, and then dropped.
        draws = network.sample(units[rows, : units.shape[1] - missing].to(device), missing + steps, **sampling)
        all_windows = draws[:, :, missing:].unfold(2, horizon.window, 1)
        windows = all_windows[:, :, list(horizon.leads)]
        pressures = dict(zip(network.emissions.pressures, windows.unbind(-2), strict=True))
        fields = {name: values.cpu().split(1) for name, values in _statistic(pressures, horizon).items()}
        return [{name: values[i] for name, values in fields.items()} for i in range(len(rows))]

    size = max(BATCH_STEPS // steps, 1) * (1 if device.type == "cpu" else GPU_BATCH_FACTOR)
    return concatenate(map_alike(run, range(len(units)), missed.__getitem__, lambda _: size))


def _statistic(pressures: dict[str, Tensor], horizon: Horizon) -> Table:
    """Summarize sampled pressures, (batch, draw, window, unit) each, by the horizon's statistic."""
    means = pressures["mean"]
    if horizon.statistic == "mean":
        return summarise(means.mean(-1))
    lowest = pressures["lowest"].minimum(means)
    if horizon.statistic == "lowest":
        return summarise(lowest.amin(-1))
    spread = torch.linspace(-1, 1, UNIT_VALUES, device=means.device)
    values = means[..., None] + (means - lowest)[..., None] * spread
    below = values < horizon.threshold_mmhg
    return summarise(means.mean(-1)) | summarise_shares(below.double().mean((-2, -1)))
