"""Matplotlib figures of results, made without pyplot so that they need no screen and leave no global state."""

import io
import textwrap
from collections.abc import Sequence

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from physiotorch.alarms import Judgement
from physiotorch.alarms.network import THRESHOLD
from physiotorch.beats import Beats
from physiotorch.beats.spans import cardiac_channels
from physiotorch.forecast import Forecast
from physiotorch.forecast.result import LIMITS_MMHG
from physiotorch.quality import Quality
from physiotorch.quality.features import WINDOW_S
from physiotorch.quality.result import LIKELY
from physiotorch.records import Channel, Record

WIDTH_IN, ROW_IN = 13.0, 1.5
FAN_IN = (7.5, 3.2)
STRIP_S = 16.0


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def stacked(labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A row for each label, on one time axis."""
    figure = Figure(figsize=(WIDTH_IN, ROW_IN * len(labels) + 0.5), layout="constrained")
    rows = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(rows, labels, strict=True):
        axes.set_ylabel(label, parse_math=False)
    rows[-1].set_xlabel("time (s)")
    return figure, rows


def beats_figure(record: Record | None, beats: Beats) -> Figure:
    """Each channel with a line at every beat, or without a record the heart rate, above the channels' weights."""
    channels, time_s = [record[name] for name in beats.channels] if record else [], beats.time_s.numpy()
    figure, (*traces, shares) = stacked([*(map(_label, channels) if record else ["beats a minute"]), "channel weight"])
    for i, (axes, channel) in enumerate(zip(traces, channels, strict=False)):
        _trace(axes, channel, f"C{i}")
        axes.vlines(time_s, 0, 1, transform=axes.get_xaxis_transform(), color="0.75", lw=0.7, zorder=0)
    if record is None:
        traces[0].plot(time_s[1:], 60 / beats.intervals_s.numpy(), ".k", ms=3)
    if len(beats):
        areas = shares.stackplot(time_s, beats.weights.T.numpy(), alpha=0.8)
        for text in shares.legend(areas, beats.channels, loc="lower left", ncols=len(areas)).get_texts():
            text.set_parse_math(False)
    shown = record or beats
    shares.set(xlim=(shown.start_s, shown.end_s), ylim=(0, 1))
    figure.suptitle(f"{len(beats)} beats, and the weight of each channel in finding them")
    return figure


def quality_figure(record: Record | None, quality: Quality) -> Figure:
    """Each channel with its bad windows shaded, above the probability that a window is good."""
    channels = [record[name] for name in quality.channels] if record else []
    figure, (*traces, chances) = stacked([*map(_label, channels), "p(good)"])
    start_s, p_good = quality.start_s.numpy(), quality.p_good.numpy()
    for i, (axes, channel) in enumerate(zip(traces, channels, strict=True)):
        _trace(axes, channel, f"C{i}")
        bad = [(own, WINDOW_S) for own in start_s[p_good[i] < LIKELY]]
        axes.broken_barh(bad, (0, 1), transform=axes.get_xaxis_transform(), color="C3", alpha=0.15, lw=0)
    if p_good.size:
        steps = [chances.stairs(row, [*start_s, start_s[-1] + WINDOW_S], baseline=None) for row in p_good]
        for text in chances.legend(steps, quality.channels, loc="lower left").get_texts():
            text.set_parse_math(False)
    chances.set(ylim=(-0.05, 1.05), xlim=(record.start_s, record.end_s) if record else None)
    return figure


def forecast_figure(forecast: Forecast) -> Figure:
    """The means of the history, and the fan of the forecast."""
    figure = Figure(figsize=FAN_IN, layout="constrained")
    axes = figure.add_subplot(xlabel="minutes from the record's end", ylabel="mean pressure (mmHg)")
    history, windows = forecast.history_mmhg.numpy(), forecast.to_pandas().sort_values("start_min")
    axes.plot(forecast.unit_min * (np.arange(-len(history), 0) + 0.5), history, "o-k", label="measured")
    middle, width = (windows.start_min + windows.end_min) / 2, windows.end_min - windows.start_min
    spread = windows.high_mmhg - windows.low_mmhg
    axes.bar(middle, spread, width, bottom=windows.low_mmhg, alpha=0.2, label="80% interval")
    axes.plot(middle, windows.map_mmhg, "o-", label="forecast")
    for limit in LIMITS_MMHG.values():
        axes.axhline(limit, color="C3", ls=":", lw=1)
    axes.use_sticky_edges = False
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def alarm_figure(record: Record | None, judgement: Judgement) -> Figure:
    """The strip before the alarm, or without a record the probability against its threshold, under the reason."""
    channels = cardiac_channels(record.crop(judgement.alarm_time_s - STRIP_S, judgement.alarm_time_s)) if record else []
    figure, rows = stacked([*map(_label, channels)] or [""])
    for i, (axes, channel) in enumerate(zip(rows, channels, strict=False)):
        _trace(axes, channel, f"C{i}")
    if not channels:
        rows[0].barh(0, judgement.p_true, color="C3" if judgement.verdict else "C2")
        rows[0].axvline(THRESHOLD, color="k", ls=":")
        rows[0].set(xlim=(0, 1), yticks=[], xlabel="p(true), and the threshold")
    verdict = f"{judgement.alarm_type}: {str(judgement.verdict).lower()} (p = {judgement.p_true:.2f})"
    figure.suptitle(f"{verdict}\n{textwrap.fill(judgement.reason, 140)}", parse_math=False)
    return figure


def _label(channel: Channel) -> str:
    return f"{channel.name} ({channel.unit})" if channel.unit else channel.name


def _trace(axes: Axes, channel: Channel, colour: str) -> None:
    samples = channel.samples.numpy(force=True)
    axes.plot(channel.start_s + np.arange(len(samples)) / channel.fs, samples, colour, lw=0.7)
