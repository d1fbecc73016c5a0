"""From histories to a forecast's figures, by drawing futures from the network."""

import torch
from torch import Tensor

from physiotorch.batching import Table, concatenate
from physiotorch.devices import constant, download_tables, upload
from physiotorch.dsp.masked import previous
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.plan import Horizon
from physiotorch.forecast.result import summarise, summarise_shares
from physiotorch.forecast.series import MEAN

BATCH_STEPS = 200  # histories times steps ahead; small enough for a processor's cache
GPU_BATCH_FACTOR = 64  # a GPU needs much larger batches to stay busy
UNIT_VALUES = 5  # a unit's time below a threshold is estimated from this many values, spread evenly around its mean


def forecast_units(network: TemporalNetwork, units: Tensor, horizon: Horizon, **sampling: int) -> Table:
    """A `Forecast`'s fields, (batch, window) each and on the CPU, for histories (batch, lag, AGGREGATES)."""
    steps = max(horizon.leads) + horizon.window
    device = network.initial.device
    size = max(BATCH_STEPS // steps, 1) * (1 if device.type == "cpu" else GPU_BATCH_FACTOR)

    def run(histories: Tensor, missing: int) -> Table:
        # Missing units at the end of the history are forecast too, and then dropped.
        draws = network.sample(histories[:, : histories.shape[1] - missing], missing + steps, **sampling)
        all_windows = draws[:, :, missing:].unfold(2, horizon.window, 1)
        windows = all_windows[:, :, constant(horizon.leads, device)]
        return _statistic(dict(zip(network.emissions.pressures, windows.unbind(-2), strict=True)), horizon)

    last_known = previous(units[..., MEAN].isfinite())[:, -1].cpu()
    missed, order = (units.shape[1] - 1 - last_known).sort(stable=True)
    gaps, counts = (values.tolist() for values in missed.unique_consecutive(return_counts=True))
    groups = upload(units[order], device).split(counts)
    tables = [run(batch, missing) for missing, group in zip(gaps, groups, strict=True) for batch in group.split(size)]
    (fields,) = download_tables([concatenate(tables)])
    return {name: values[order.argsort()] for name, values in fields.items()}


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
