"""The figure of `Beats.plot`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from physiotorch.plotting import INK, TYPE_COLORS, Figure, channel_colors, channel_legend, traces
from physiotorch.records import Channel, Record

LONGEST_S = 45.0  # longer traces cannot be read, so only a strip of them is shown
STRIP_S = 15.0  # the length of that strip
MOST_STEPS = 600  # of the channels' weights; more than the figure has pixels for


def beats_figure(
    beats: pd.DataFrame,
    stretches: pd.DataFrame,
    names: Sequence[str],
    limits_s: tuple[float, float],
    record: Record | None,
) -> Figure:
    """Each channel with a line at every beat, above the heart rate and the channels' weights."""
    beats = beats[beats.time_s.between(*limits_s)]
    shows_a_strip = limits_s[1] - limits_s[0] > LONGEST_S
    strip_s = _eventful_strip(beats, stretches, limits_s) if shows_a_strip else limits_s
    channels = record.select(names).crop(*strip_s).channels if record else ()
    figure, (*trace_rows, rate_row, weight_row) = traces(
        channels, "heart rate (/min)", "channel weight", own_time=shows_a_strip
    )

    in_strip = beats[beats.time_s.between(*strip_s)]
    colors = [TYPE_COLORS.get(beat_type, INK) for beat_type in in_strip.type]
    for axes in trace_rows:
        full_height = axes.get_xaxis_transform()
        axes.vlines(in_strip.time_s, 0, 1, transform=full_height, colors=colors, alpha=0.4, lw=0.8, zorder=0)
        axes.set_xlim(strip_s)
    is_fibrillation = stretches.kind == "fibrillation"
    for axes in (*trace_rows, rate_row):
        _shade(axes, stretches[is_fibrillation], TYPE_COLORS["ventricular"])
    _shade(rate_row, stretches[~is_fibrillation], "0.5")
    if trace_rows and shows_a_strip:
        rate_row.axvspan(*strip_s, fill=False, ec=INK, lw=1.5, label="shown above")

    if len(beats):
        _draw_heart_rate(rate_row, beats)
        _draw_weights(weight_row, beats, names, channels)
    weight_row.set(xlim=limits_s, ylim=(0, 1))
    figure.suptitle(f"{len(beats)} beats, and the weight of each channel in finding them")
    return figure


def _draw_heart_rate(axes: Axes, beats: pd.DataFrame) -> None:
    for beat_type, of_type in beats.groupby("type"):
        color = TYPE_COLORS.get(str(beat_type), INK)
        axes.plot(of_type.time_s, 60 / of_type.interval_s, ".", color=color, ms=4, label=beat_type or "beat")
    axes.legend(loc="upper left", ncols=4, fontsize="small")


def _draw_weights(axes: Axes, beats: pd.DataFrame, names: Sequence[str], channels: Sequence[Channel]) -> None:
    step_of_beat = np.arange(len(beats)) * MOST_STEPS // max(len(beats), MOST_STEPS)
    means = beats.select_dtypes("number").groupby(step_of_beat).mean()
    weights = [means[f"weight_{name}"] for name in names]
    colors = list(channel_colors(channels).values()) or None
    areas = axes.stackplot(means.time_s, weights, colors=colors, alpha=0.8)
    channel_legend(axes, areas, names, ncols=len(areas))


def _eventful_strip(beats: pd.DataFrame, stretches: pd.DataFrame, limits_s: tuple[float, float]) -> tuple[float, float]:
    """Around the onset of VF, or else where most beats are ventricular or doubtful."""
    onsets_s = stretches.start_s[(stretches.kind == "fibrillation") & stretches.start_s.between(*limits_s)]
    middle_s = limits_s[0]
    if len(onsets_s):
        middle_s = onsets_s.iloc[0]
    elif len(beats):
        interest = (beats.type == "ventricular") + 1 - beats.confidence
        middle_s = beats.time_s[interest.rolling(round(STRIP_S), 1, center=True).sum().idxmax()]
    start_s = float(np.clip(middle_s - STRIP_S / 2, limits_s[0], limits_s[1] - STRIP_S))
    return start_s, start_s + STRIP_S


def _shade(axes: Axes, stretches: pd.DataFrame, color: str) -> None:
    bars = list(zip(stretches.start_s, stretches.end_s - stretches.start_s, strict=True))
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=color, alpha=0.15, lw=0)
