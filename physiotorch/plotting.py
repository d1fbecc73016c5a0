"""What all figures share. They are made without pyplot, so they need no screen and leave no global state."""

import io
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from physiotorch.records import Channel, Kind

WIDTH_IN = 13.0  # enough for 15 s of an ECG
ROW_IN = 1.5  # the height of one channel
# A channel has the same color in every figure and in the report. Further channels of a kind take the next shade.
KIND_COLORS = {
    Kind.ECG: ("#1f77b4", "#17406b", "#5aa9d6"),
    Kind.ABP: ("#d9730d", "#99500a"),
    Kind.PPG: ("#2a8c4a", "#7aa832"),
    Kind.PRESSURE: ("#8c564b", "#b08f26"),
    Kind.NUMERIC: ("#5b6775", "#6d5ba8", "#3b8a8a"),
    Kind.OTHER: ("#7f7f7f", "#a08c9e"),
}
INK = "#1c2430"  # for what belongs to no one channel
TYPE_COLORS = {"normal": INK, "ventricular": "#a01aa0", "paced": "#0b7f86", "supraventricular": "#6b5fd3"}


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def channel_colors(channels: Sequence[Channel]) -> dict[str, str]:
    """The color of each channel, by its name."""
    shades = {kind: cycle(colors) for kind, colors in KIND_COLORS.items()}
    return {channel.name: next(shades[channel.kind]) for channel in channels}


def traces(channels: Sequence[Channel], *below: str, own_time: bool = False) -> tuple[Figure, list[Axes]]:
    """A row with each channel's trace, and an empty row for each label in `below`.

    With `own_time`, the empty rows do not share the time axis of the traces.
    """
    labels = [f"{channel.name} ({channel.unit})" if channel.unit else channel.name for channel in channels]
    labels += below
    figure = Figure(figsize=(WIDTH_IN, ROW_IN * len(labels) + 0.5), layout="constrained")
    rows = list(figure.subplots(len(labels), squeeze=False)[:, 0])
    for i, (axes, label) in enumerate(zip(rows, labels, strict=True)):
        axes.set_ylabel(label, parse_math=False)
        is_separate_trace = own_time and i < len(channels)
        lowest = rows[len(channels) - 1] if is_separate_trace else rows[-1]
        if axes is not lowest:
            axes.sharex(lowest)
            axes.tick_params(labelbottom=False)
    rows[-1].set_xlabel("time (s)")

    colors = channel_colors(channels)
    for axes, channel in zip(rows, channels, strict=False):
        samples = channel.samples.numpy(force=True)
        time_s = channel.start_s + np.arange(len(samples)) / channel.fs
        axes.plot(time_s, samples, color=colors[channel.name], lw=0.7)
    return figure, rows


def channel_legend(axes: Axes, artists: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Users' names stay text, even with a dollar sign."""
    for text in axes.legend(artists, names, loc="lower left", **options).get_texts():
        text.set_parse_math(False)
