"""Each channel's beats laid over one another, with a template for each type, as lines of an SVG picture."""

from typing import NamedTuple

import numpy as np

from physiotorch.beats import BEAT_TYPES, Beats
from physiotorch.beats.result import is_confident
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.record import outline, view

SHOWN_S = {Kind.ECG: (-0.4, 0.6)}  # around the QRS
PULSE_S = (-0.1, 1.1)
POINTS, MOST_BEATS = 125, 30  # of each type
WIDTH, HEIGHT = 250, 150
READ_WHOLE_S = 1200.0


class Lines(NamedTuple):
    type: str
    beats: list[str]
    template: str


class Overlay(NamedTuple):
    channel: str
    limits_s: tuple[float, float]
    lines: list[Lines]


def overlays(source: Source, beats: Beats, usable: np.ndarray) -> list[Overlay]:
    """From confident beats, spread evenly over the record, where the channel is `usable` (channel, second)."""
    source = view(source, source.start_s, source.end_s) if source.duration_s < READ_WHOLE_S else source
    time_s, confident, types = beats.time_s.numpy(), is_confident(beats), beats.type
    shapes: dict[str, dict[str, np.ndarray]] = {name: {} for name in beats.channels}
    for kind in ("", *BEAT_TYPES):
        own_s = time_s[confident & (types == kind)]
        crops = [(at_s, view(source, at_s - 1, at_s + 2)) for at_s in own_s[:: len(own_s) // MOST_BEATS + 1]]
        for name, by_second in zip(beats.channels, usable, strict=True):
            shown = [(at_s, crop[name]) for at_s, crop in crops if by_second[int(at_s - beats.start_s)]]
            cut = np.reshape([_around(channel, at_s) for at_s, channel in shown], (-1, POINTS))
            if len(whole := cut[np.isfinite(cut).all(1)]):
                shapes[name][kind or "normal"] = whole - np.median(whole, 1, keepdims=True)
    channels = outline(source)
    return [Overlay(name, _limits_s(channels[name]), _lines(own)) for name, own in shapes.items() if own]


def _limits_s(channel: Channel) -> tuple[float, float]:
    return SHOWN_S.get(channel.kind, PULSE_S)


def _around(channel: Channel, at_s: float) -> np.ndarray:
    sample_s = channel.start_s + np.arange(len(channel.samples)) / channel.fs
    wanted_s = at_s + np.linspace(*_limits_s(channel), POINTS)
    return np.interp(wanted_s, sample_s, channel.samples.numpy(force=True), np.nan, np.nan)


def _lines(shapes: dict[str, np.ndarray]) -> list[Lines]:
    templates = {kind: np.median(own, 0) for kind, own in shapes.items()}
    low, high = np.min(list(templates.values())), np.max(list(templates.values()))
    margin, xs = 0.2 * (high - low) or 1.0, np.linspace(0, WIDTH, POINTS)

    def points(shape: np.ndarray) -> str:
        ys = np.interp(shape, (low - margin, high + margin), (HEIGHT + 1, -1))
        return " ".join(f"{x:.0f},{y:.1f}" for x, y in zip(xs, ys, strict=True))

    return [Lines(kind, list(map(points, own)), points(templates[kind])) for kind, own in shapes.items()]
