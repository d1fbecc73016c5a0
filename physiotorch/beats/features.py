"""What the network is told about a channel. Nothing here depends on its gain, offset or polarity."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.filters import slope, steep_band
from physiotorch.dsp.masked import bridge, quantile
from physiotorch.dsp.windows import TINY, moving_mean, moving_min, moving_sum
from physiotorch.records import Kind
from physiotorch.signals.polarity import UPSIDE_DOWN, rise_skew
from physiotorch.signals.rate import CELL, FS, cells, samples

FRAME_S = 0.032  # the network's step in time
FRAME = samples(FRAME_S)
PULSE_KINDS = (Kind.ABP, Kind.PPG, Kind.PRESSURE)
LEAD_BAND_HZ = (0.5, 37.0, 47.0)  # ends below the mains
PULSE_BAND_HZ = (0.4, 11.0, 20.0)
FADE_S = 0.08
SIZE_S = 2.0  # a wave is measured against the signal this far to each side
USUAL_QUANTILE = 0.6
LEAST_LEVEL, GREATEST_LEVEL = 1e-3, 30.0  # of the usual size
LEAD_FEATURES, PULSE_FEATURES = 2 * FRAME + 2, FRAME + 2 + len(PULSE_KINDS)


class Rows(NamedTuple):
    """All ECG leads of a batch, or all its pulse channels."""

    features: Tensor  # (row, frame, feature)
    live: Tensor  # (row, frame)
    item: Tensor  # (row,) the place in the batch
    size: Tensor  # (row,) the usual size of the slope, in the channel's own unit
    level: Tensor  # (row, frame): the local size against that


def frames(seconds: float) -> int:
    return round(seconds / FRAME_S)


def by_second(values: Tensor, counted: Tensor) -> Tensor:
    """(batch, channel, frame) -> (batch, channel, second): the mean over the `counted` frames (batch, frame), or 0."""
    length = values.shape[-1]
    second = torch.arange(length, device=values.device) * FRAME // round(FS)
    weight = counted[:, None].to(values.dtype)

    def total(by_frame: Tensor) -> Tensor:
        sums = by_frame.new_zeros(*by_frame.shape[:-1], math.ceil(length * FRAME / FS))
        return sums.index_add_(-1, second, by_frame)

    return total(values * weight) / total(weight).clamp_min(1)


def filter_leads(x: Tensor, live: Tensor) -> Tensor:
    """(row, time) in the band of the ECG, with the taller deflections upwards."""
    wave = steep_band(_fade_edges(x, live), FS, *LEAD_BAND_HZ)
    return wave * _sign(wave.pow(3).sum(-1))


def filter_pulses(x: Tensor, live: Tensor, kind: Tensor) -> Tensor:
    """(row, time) in the band of a pulse, turned over if it falls faster than it rises.

    A PPG often comes as raw light. A pressure is seldom upside down, so it is turned only where there is no doubt.
    """
    wave = steep_band(x, FS, *PULSE_BAND_HZ)
    return wave * _sign(rise_skew(wave, live) - UPSIDE_DOWN * (kind != PULSE_KINDS.index(Kind.PPG)))


def describe_leads(wave: Tensor, live: Tensor, item: Tensor, usual: Tensor | None = None) -> Rows:
    """`wave` is from `filter_leads`. `usual` (row,) stands in for the size that the slope has in most of the row."""
    return _describe(wave, live, item, usual, 1, wave.new_empty(len(wave), 0))


def describe_pulses(wave: Tensor, live: Tensor, item: Tensor, kind: Tensor, usual: Tensor | None = None) -> Rows:
    """`kind` (row,) counts in `PULSE_KINDS`. Every second sample is enough for a pulse."""
    return _describe(wave, live, item, usual, 2, kind[:, None] == torch.arange(len(PULSE_KINDS), device=kind.device))


def usual_size(size: Tensor, live: Tensor) -> Tensor:
    """(row, cell) sizes -> (row,)."""
    return quantile(size, live[:, ::CELL], USUAL_QUANTILE, default=1.0).clamp_min(TINY)


def local_size(x: Tensor, live: Tensor) -> Tensor:
    """(row, cell): the magnitude of `x` around each cell. In a mean of roots a short, tall artifact is light."""
    alive = live[:, ::CELL].to(x.dtype)
    root, reach = x.abs().unflatten(-1, (alive.shape[-1], -1)).mean(-1).sqrt(), cells(SIZE_S)
    return (moving_sum(root * alive, reach, reach) / moving_sum(alive, reach, reach).clamp_min(1)).square()


def _describe(wave: Tensor, live: Tensor, item: Tensor, usual: Tensor | None, stride: int, constants: Tensor) -> Rows:
    """The wave and its slope against their local sizes, and the level: the local size against the usual one.

    The level tells the P waves of a standstill from small beats.
    """
    wave, rise, present = wave[:, ::stride], slope(wave)[:, ::stride], live[:, ::FRAME]
    wave_size, rise_size = local_size(wave, live), local_size(rise, live)
    own = usual_size(rise_size, live)
    usual = (own if usual is None else torch.where(usual > 0, usual, own))[:, None]

    def by_frame(size: Tensor) -> Tensor:
        size = size.maximum(LEAST_LEVEL * usual)
        return F.interpolate(size[:, None], scale_factor=CELL // FRAME, mode="linear")[:, 0]

    wave_size, rise_size = by_frame(wave_size), by_frame(rise_size)
    level = (rise_size / usual).clamp_max(GREATEST_LEVEL)
    features = wave.new_empty(len(wave), 2 * (points := FRAME // stride) + 2 + constants.shape[1], present.shape[-1])
    waves, others = features[:, : 2 * points], features[:, 2 * points :]  # frames last: the operations are vectorised
    for part, x, size in zip(waves.chunk(2, 1), (wave, rise), (wave_size, rise_size), strict=True):
        part.copy_(x.unflatten(-1, (-1, points)).mT).div_(size[:, None])
    waves.mul_(waves.abs().add_(1).rsqrt_()).div_(2)  # keeps a pacemaker spike within reach of a small QRS
    others[:, 0], others[:, 1], others[:, 2:] = level.log() / 2, 1, constants[..., None]
    return Rows(features.mul_(present[:, None].to(wave.dtype)).mT, present, item, usual[:, 0], level * present)


def _fade_edges(x: Tensor, live: Tensor) -> Tensor:
    """Fade into the baseline where a signal begins or ends. Hum that is cut off would leave a step, like a beat."""
    window = torch.hann_window(CELL + 1, device=x.device)[1:]
    whole = live.unflatten(-1, (-1, CELL)).all(-1)
    baseline = bridge(x.unflatten(-1, (-1, CELL)) @ (window / window.sum()), ~whole).repeat_interleave(CELL, -1)
    reach = samples(FADE_S / 2)
    inside = moving_min(F.pad(live, (1, 1)), reach, reach).to(x.dtype)
    return torch.lerp(baseline, x, moving_mean(inside, reach)[:, 1:-1])


def _sign(x: Tensor) -> Tensor:
    return torch.where(x < 0, -1.0, 1.0)[:, None]
