"""The figure of `Beats.plot`."""

from collections.abc import Sequence

import pandas as pd

from physiotorch.plotting import Figure, channel_legend, traces
from physiotorch.records import Record


def beats_figure(
    beats: pd.DataFrame, names: Sequence[str], limits_s: tuple[float, float], record: Record | None
) -> Figure:
    """Each channel with a line at every beat, or without a record the heart rate, above the channels' weights."""
    if record is None:
        figure, (rate, shares) = traces([], "beats a minute", "channel weight")
        rate.plot(beats.time_s, 60 / beats.interval_s, ".k", ms=3)
    else:
        figure, (*rows, shares) = traces([record[name] for name in names], "channel weight")
        for axes in rows:
            axes.vlines(beats.time_s, 0, 1, transform=axes.get_xaxis_transform(), color="0.75", lw=0.7, zorder=0)
    if len(beats):
        areas = shares.stackplot(beats.time_s, [beats[f"weight_{name}"] for name in names], alpha=0.8)
        channel_legend(shares, areas, names, ncols=len(areas))
    shares.set(xlim=limits_s, ylim=(0, 1))
    figure.suptitle(f"{len(beats)} beats, and the weight of each channel in finding them")
    return figure
