"""Each channel's beats laid over one another, with a template for each type, as the parts of an SVG picture."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from physiotorch.beats import BEAT_TYPES, Beats
from physiotorch.beats.result import is_confident
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.record import outline, view

ECG_S = (-0.4, 0.6)  # around the QRS: from before the P wave to after the T wave
PULSE_S = (-0.1, 1.1)  # a pulse trails its QRS
POINTS = 125  # of a line; one for every second pixel
MOST_BEATS = 30  # of each type; more would only blacken the picture
WIDTH = 250  # of the plot inside its axes, in pixels
HEIGHT = 150  # likewise
MARGIN_SHARE = 0.2  # above and below the templates, for the beats that differ from them
READ_WHOLE_S = 1200.0  # a shorter record is quicker to read at once than beat by beat


class BeatOverlay(NamedTuple):
    type: str
    beats: list[str]
    template: str


class Tick(NamedTuple):
    pixel: float
    text: str


class Overlay(NamedTuple):
    channel: Channel
    lines: list[BeatOverlay]
    time_ticks: list[Tick]
    value_ticks: list[Tick]


def overlays(source: Source, beats: Beats, usable: np.ndarray) -> list[Overlay]:
    """From confident beats, spread evenly over the record, where the channel is `usable` (channel, second)."""
    if source.duration_s < READ_WHOLE_S:
        source = view(source, source.start_s, source.end_s)
    shapes: dict[str, dict[str, np.ndarray]] = {name: {} for name in beats.channels}
    for beat_type in ("", *BEAT_TYPES):
        times_s = beats.time_s.numpy()[is_confident(beats) & (beats.type == beat_type)]
        chosen_s = times_s[:: len(times_s) // MOST_BEATS + 1]
        crops = {beat_s: view(source, beat_s - 1, beat_s + 2) for beat_s in chosen_s}
        for name, usable_by_second in zip(beats.channels, usable, strict=True):
            usable_s = [beat_s for beat_s in chosen_s if usable_by_second[int(beat_s - beats.start_s)]]
            cut = np.reshape([_around(crops[beat_s][name], beat_s) for beat_s in usable_s], (-1, POINTS))
            whole = cut[np.isfinite(cut).all(1)]
            if len(whole):
                shapes[name][beat_type or "normal"] = _on_one_baseline(whole)
    channels = outline(source)
    return [_overlay(channels[name], by_type) for name, by_type in shapes.items() if by_type]


def _limits_s(channel: Channel) -> tuple[float, float]:
    return ECG_S if channel.kind is Kind.ECG else PULSE_S


def _around(channel: Channel, beat_s: float) -> np.ndarray:
    sample_s = channel.start_s + np.arange(len(channel.samples)) / channel.fs
    wanted_s = beat_s + np.linspace(*_limits_s(channel), POINTS)
    return np.interp(wanted_s, sample_s, channel.samples.numpy(force=True), np.nan, np.nan)


def _on_one_baseline(shapes: np.ndarray) -> np.ndarray:
    """(beat, point), each moved to the median level of all, so that wander does not hide their shape."""
    levels = np.median(shapes, 1, keepdims=True)
    return shapes - levels + np.median(levels)


def _overlay(channel: Channel, shapes: dict[str, np.ndarray]) -> Overlay:
    templates = {beat_type: np.median(beats, 0) for beat_type, beats in shapes.items()}
    values = np.array(list(templates.values()))
    margin = MARGIN_SHARE * np.ptp(values) or 1.0
    value_limits = (values.min() - margin, values.max() + margin)
    xs = np.linspace(0, WIDTH, POINTS)

    def points(shape: np.ndarray) -> str:
        ys = np.interp(shape, value_limits, (HEIGHT, 0))
        return " ".join(f"{x:.0f},{y:.1f}" for x, y in zip(xs, ys, strict=True))

    lines = [
        BeatOverlay(beat_type, list(map(points, shapes[beat_type])), points(templates[beat_type]))
        for beat_type in shapes
    ]
    return Overlay(channel, lines, _ticks(_limits_s(channel), (0, WIDTH)), _ticks(value_limits, (HEIGHT, 0)))


def _ticks(limits: tuple[float, float], pixels: tuple[int, int]) -> list[Tick]:
    round_values = np.round(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*limits), 12)
    inside = round_values[(round_values >= limits[0]) & (round_values <= limits[1])]
    return [Tick(round(float(np.interp(value, limits, pixels)), 1), f"{value + 0:g}") for value in inside]
