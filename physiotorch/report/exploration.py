"""The exploratory views of Margolis, Thaqi and Esati."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.alarms.correlation import between_channels
from physiotorch.dsp.grid import to_grid
from physiotorch.dsp.windows import moving_mean
from physiotorch.plotting import traces
from physiotorch.records import Channel

__all__ = ["decomposition_figure", "lag_figure", "rolling_correlation_figure"]

STEPS_IN_A_WINDOW = 20  # enough for a smooth curve


def decomposition_figure(channel: Channel, period_s: float) -> Figure:
    """A channel as the sum of a trend, a part that repeats every `period_s`, and a residual.

    Args:
        channel: of a record.
        period_s: in seconds.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import physiotorch as pt
        >>> figure = decomposition_figure(pt.simulate(10).record["ABP"], 0.8)
    """
    x = _on_grid(channel, channel)
    period = max(round(period_s * channel.fs), 1)
    trend = moving_mean(x, period // 2)
    phase = torch.arange(len(x)) % period
    seasonal = (phase.bincount(x - trend) / phase.bincount())[phase]
    parts = {channel.name: x, "trend": trend, "seasonal": seasonal, "residual": x - trend - seasonal}
    figure, rows = traces([], *parts)
    for axes, part in zip(rows, parts.values(), strict=True):
        axes.plot(channel.start_s + np.arange(len(x)) / channel.fs, part.numpy(), lw=0.7)
    return figure


def lag_figure(channel: Channel, lag_s: float) -> Figure:
    """Each sample against the one `lag_s` later.

    Args:
        channel: of a record.
        lag_s: in seconds.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import physiotorch as pt
        >>> figure = lag_figure(pt.simulate(10).record["ABP"], 0.1)
    """
    x = channel.samples.numpy(force=True)
    lag = max(round(lag_s * channel.fs), 1)
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="now", ylabel=f"{1000 * lag / channel.fs:.0f} ms later")
    axes.plot(x[:-lag], x[lag:], ".", ms=1)
    axes.set_title(channel.name, parse_math=False)
    return figure


def rolling_correlation_figure(first: Channel, second: Channel, window_s: float) -> Figure:
    """Two channels above their correlation over the last `window_s`.

    Args:
        first, second: channels of one record.
        window_s: in seconds.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import physiotorch as pt
        >>> figure = rolling_correlation_figure(*pt.simulate(10).record.channels[1:], 2)
    """
    x = _on_grid(first, first)
    y = _on_grid(second, first)
    time_s = first.start_s + np.arange(len(x)) / first.fs
    width = round(window_s * first.fs)
    step = max(width // STEPS_IN_A_WINDOW, 1)
    correlation = between_channels(x, y, width, step).numpy()
    figure, rows = traces([], first.name, second.name, "correlation")
    for axes, wave in zip(rows, (x, y), strict=False):
        axes.plot(time_s, wave.numpy(), lw=0.7)
    ends_s = time_s[::-step][: len(correlation)]  # the windows are counted back from the last sample
    rows[-1].plot(ends_s[::-1], correlation)
    rows[-1].set(ylim=(-1.05, 1.05))
    return figure


def _on_grid(channel: Channel, of: Channel) -> Tensor:
    return to_grid([channel], [of.start_s], len(of.samples), of.fs, torch.device("cpu")).signal[0]
