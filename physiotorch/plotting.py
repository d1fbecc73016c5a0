"""What all figures share. They are made without pyplot, so they need no screen and leave no global state."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from physiotorch.records import Channel

WIDTH_IN, ROW_IN = 13.0, 1.5


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def traces(channels: Sequence[Channel], *below: str, own_time: bool = False) -> tuple[Figure, list[Axes]]:
    """A row with each channel's trace, and an empty row for each label `below`, perhaps on its `own_time` axis."""
    labels = [*(f"{channel.name} ({channel.unit})" if channel.unit else channel.name for channel in channels), *below]
    figure = Figure(figsize=(WIDTH_IN, ROW_IN * len(labels) + 0.5), layout="constrained")
    rows = list(figure.subplots(len(labels), squeeze=False)[:, 0])
    for i, (axes, label) in enumerate(zip(rows, labels, strict=True)):
        axes.set_ylabel(label, parse_math=False)
        if axes is not (lowest := rows[len(channels) - 1 if own_time and i < len(channels) else -1]):
            axes.sharex(lowest)
            axes.tick_params(labelbottom=False)
    rows[-1].set_xlabel("time (s)")
    for i, (axes, channel) in enumerate(zip(rows, channels, strict=False)):
        samples = channel.samples.numpy(force=True)
        axes.plot(channel.start_s + np.arange(len(samples)) / channel.fs, samples, f"C{i}", lw=0.7)
    return figure, rows


def channel_legend(axes: Axes, artists: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Users' names stay text, even with a dollar sign."""
    for text in axes.legend(artists, names, loc="lower left", **options).get_texts():
        text.set_parse_math(False)
