"""The figure of `Quality.plot`."""

from collections.abc import Sequence

import numpy as np

from physiotorch.plotting import Figure, channel_legend, traces
from physiotorch.records import Record
from physiotorch.signals.rate import WINDOW_S


def quality_figure(
    names: Sequence[str], start_s: np.ndarray, p_good: np.ndarray, threshold: float, record: Record | None
) -> Figure:
    """Each channel with its bad windows shaded, above `p_good` (channel, window)."""
    figure, (*rows, chances) = traces([record[name] for name in names] if record else [], "p(good)")
    for axes, own in zip(rows, p_good, strict=False):
        bad = [(bad_s, WINDOW_S) for bad_s in start_s[own < threshold]]
        axes.broken_barh(bad, (0, 1), transform=axes.get_xaxis_transform(), color="C3", alpha=0.15, lw=0)
    if p_good.size:
        steps = [chances.stairs(own, [*start_s, start_s[-1] + WINDOW_S], baseline=None) for own in p_good]
        channel_legend(chances, steps, names)
    chances.set(ylim=(-0.05, 1.05), xlim=(record.start_s, record.end_s) if record else None)
    return figure
