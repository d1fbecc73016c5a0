"""The figure of `Beats.plot`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from physiotorch.plotting import Figure, channel_legend, traces
from physiotorch.records import Record

LONGEST_S, STRIP_S = 45.0, 15.0  # traces of more than the first cannot be read, so a strip of them is shown
COLOURS = {"": "0.3", "normal": "0.3", "ventricular": "#a01aa0", "paced": "#0b7f86"}
MOST_STEPS = 600


def beats_figure(
    beats: pd.DataFrame,
    stretches: pd.DataFrame,
    names: Sequence[str],
    limits_s: tuple[float, float],
    record: Record | None,
) -> Figure:
    """Each channel with a line at every beat, above the heart rate and the channels' weights."""
    beats = beats[beats.time_s.between(*limits_s)]
    strip_s = limits_s if limits_s[1] - limits_s[0] <= LONGEST_S else _eventful(beats, stretches, limits_s)
    channels = record.select(names).crop(*strip_s).channels if record else ()
    figure, (*rows, rate, shares) = traces(channels, "beats a minute", "channel weight", own_time=strip_s != limits_s)
    in_strip = beats[beats.time_s.between(*strip_s)]
    for axes in rows:
        colours = [COLOURS[own] for own in in_strip.type]
        axes.vlines(
            in_strip.time_s, 0, 1, transform=axes.get_xaxis_transform(), colors=colours, alpha=0.4, lw=0.8, zorder=0
        )
        axes.set_xlim(strip_s)
    for axes in (*rows, rate):
        _shade(axes, stretches[stretches.kind == "fibrillation"], COLOURS["ventricular"])
    _shade(rate, stretches[stretches.kind != "fibrillation"], "0.5")
    for kind, own in beats.groupby("type"):
        rate.plot(own.time_s, 60 / own.interval_s, ".", color=COLOURS[str(kind)], ms=4, label=kind or "beat")
    if rows and strip_s != limits_s:
        rate.axvspan(*strip_s, fill=False, ec="C1", lw=1.5, label="shown above")
    if len(beats):
        rate.legend(loc="upper left", ncols=4, fontsize="small")
        means = (
            beats.select_dtypes("number")
            .groupby(np.arange(len(beats)) * MOST_STEPS // max(len(beats), MOST_STEPS))
            .mean()
        )
        areas = shares.stackplot(means.time_s, [means[f"weight_{name}"] for name in names], alpha=0.8)
        channel_legend(shares, areas, names, ncols=len(areas))
    shares.set(xlim=limits_s, ylim=(0, 1))
    figure.suptitle(f"{len(beats)} beats, and the weight of each channel in finding them")
    return figure


def _eventful(beats: pd.DataFrame, stretches: pd.DataFrame, limits_s: tuple[float, float]) -> tuple[float, float]:
    """The onset of fibrillation, or else the strip with the most ventricular and doubtful beats."""
    onsets_s = stretches.start_s[(stretches.kind == "fibrillation") & stretches.start_s.between(*limits_s)]
    interest = ((beats.type == "ventricular") + 1 - beats.confidence).rolling(round(STRIP_S), 1, center=True).sum()
    middle_s = onsets_s.iloc[0] if len(onsets_s) else beats.time_s[interest.idxmax()] if len(beats) else limits_s[0]
    start_s = float(np.clip(middle_s - STRIP_S / 2, limits_s[0], limits_s[1] - STRIP_S))
    return start_s, start_s + STRIP_S


def _shade(axes: Axes, stretches: pd.DataFrame, colour: str) -> None:
    bars = list(zip(stretches.start_s, stretches.end_s - stretches.start_s, strict=True))
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=colour, alpha=0.15, lw=0)
