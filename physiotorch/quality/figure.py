"""The figure of `Quality.plot`."""

from collections.abc import Sequence

import numpy as np

from physiotorch.plotting import Figure, channel_colors, channel_legend, traces
from physiotorch.records import Record
from physiotorch.signals.rate import WINDOW_S


def quality_figure(
    names: Sequence[str], start_s: np.ndarray, p_good: np.ndarray, threshold: float, record: Record | None
) -> Figure:
    """Each channel with its bad windows shaded, above `p_good` (channel, window)."""
    channels = [record[name] for name in names] if record else []
    figure, (*trace_rows, probability_row) = traces(channels, "p(good)")
    for axes, of_channel in zip(trace_rows, p_good, strict=False):
        bad_windows = [(bad_s, WINDOW_S) for bad_s in start_s[of_channel < threshold]]
        axes.broken_barh(bad_windows, (0, 1), transform=axes.get_xaxis_transform(), color="C3", alpha=0.15, lw=0)
    if p_good.size:
        edges_s = [*start_s, start_s[-1] + WINDOW_S]
        colors = channel_colors(channels)
        steps = [
            probability_row.stairs(of_channel, edges_s, baseline=None, color=colors.get(name), lw=1.5)
            for name, of_channel in zip(names, p_good, strict=True)
        ]
        channel_legend(probability_row, steps, names)
    probability_row.set(ylim=(-0.05, 1.05), xlim=(record.start_s, record.end_s) if record else None)
    return figure
