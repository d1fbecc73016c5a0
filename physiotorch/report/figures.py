"""Matplotlib figures, made without pyplot so that they need no screen and leave no global state."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from physiotorch.beats import Beats
from physiotorch.records import Record

WIDTH_IN, ROW_IN = 13.0, 1.5


def stacked(labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A row for each label, on one time axis."""
    figure = Figure(figsize=(WIDTH_IN, ROW_IN * len(labels) + 0.5), layout="constrained")
    rows = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(rows, labels, strict=True):
        axes.set_ylabel(label, parse_math=False)
    rows[-1].set_xlabel("time (s)")
    return figure, rows


def beats_figure(record: Record, beats: Beats) -> Figure:
    """Each channel with a line at every beat, above the weights that the channels had."""
    figure, (*traces, shares) = stacked([*beats.channels, "channel weight"])
    for i, (axes, name) in enumerate(zip(traces, beats.channels, strict=True)):
        channel = record[name]
        axes.plot(channel.start_s + np.arange(len(channel.samples)) / channel.fs, channel.samples, f"C{i}", lw=0.7)
        axes.vlines(beats.time_s, 0, 1, transform=axes.get_xaxis_transform(), color="0.75", lw=0.7, zorder=0)
        axes.set_ylabel(f"{name} ({channel.unit})" if channel.unit else name, parse_math=False)
    if len(beats):
        shares.stackplot(beats.time_s, beats.weights.T, alpha=0.8)
    shares.set(xlabel="time (s)", ylabel="channel weight", xlim=(record.start_s, record.end_s), ylim=(0, 1))
    figure.suptitle(f"{len(beats)} beats (grey lines), and the weight of each channel in finding them")
    return figure
