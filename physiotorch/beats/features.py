"""The beat network's input features. They do not depend on a channel's gain, offset or polarity."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import tabulated
from physiotorch.dsp.filters import slope, steep_band
from physiotorch.dsp.masked import as_float, bridge, quantile
from physiotorch.dsp.windows import TINY, moving_mean, moving_min, moving_sum
from physiotorch.records import Kind
from physiotorch.signals.polarity import UPSIDE_DOWN, rise_skew
from physiotorch.signals.rate import CELL, FS, cells, samples

FRAME_S = 0.032  # the network's step in time
FRAME = samples(FRAME_S)
PULSE_KINDS = (Kind.ABP, Kind.PPG, Kind.PRESSURE)
# Each band is the low cutoff, the start of the roll-off, and the start of the stopband.
LEAD_BAND_HZ = (0.5, 37.0, 47.0)  # removes baseline wander and mains hum
PULSE_BAND_HZ = (0.4, 11.0, 20.0)  # keeps the upstroke, and allows half the sampling rate
FADE_S = 0.08  # the length of the fade at the edge of a gap
SIZE_S = 2.0  # a wave is normalized by the signal's size this far to each side
USUAL_QUANTILE = 0.6  # a channel's usual size is this quantile of its local sizes
LEAST_LEVEL = 1e-3  # of the usual size: limits how much a flat stretch is amplified
GREATEST_LEVEL = 30.0  # of the usual size: limits the level feature in an artifact
LEAD_FEATURES = 2 * FRAME + 2  # a frame's samples of the wave and its slope, the level, and a presence flag
PULSE_FEATURES = FRAME + 2 + len(PULSE_KINDS)  # the same at half the rate, and the kind as one-hot


class ChannelFeatures(NamedTuple):
    """All ECG leads of a batch, or all its pulse channels."""

    features: Tensor  # (row, frame, feature)
    live: Tensor  # (row, frame): true where there is a signal
    item: Tensor  # (row,): the index in the batch
    size: Tensor  # (row,): the usual size of the slope, in the channel's unit
    level: Tensor  # (row, frame): the local size divided by the usual size


def frames(seconds: float) -> int:
    return round(seconds / FRAME_S)


def by_second(values: Tensor, counted: Tensor | None = None) -> Tensor:
    """(batch, channel, frame) -> (batch, channel, second): the mean over the `counted` frames (batch, frame), or 0."""
    length = values.shape[-1]
    in_second = tabulated(_in_second, (), values.device, values.dtype)
    weight = values.new_ones(length) if counted is None else counted[:, None].to(values.dtype)

    def total(by_frame: Tensor) -> Tensor:
        rounds = F.pad(by_frame, (0, -length % len(in_second))).unflatten(-1, (-1, len(in_second)))
        sums = (in_second.T @ rounds.flatten(0, -2).T).T  # faster than the other way round
        return sums.reshape(*by_frame.shape[:-1], -1)[..., : math.ceil(length * FRAME / FS)]

    return total(values * weight) / total(weight).clamp_min(1)


def _in_second() -> Tensor:
    """(frame, second): which second each frame starts in. After FRAME seconds, the two start together again."""
    return torch.arange(round(FS))[:, None] * FRAME // round(FS) == torch.arange(FRAME)


def filter_leads(x: Tensor, live: Tensor) -> Tensor:
    """(row, time): band-pass the leads, and flip each so that its taller deflections point up."""
    wave = steep_band(_fade_edges(x, live), FS, *LEAD_BAND_HZ)
    return wave * _sign(wave.pow(3).sum(-1))


def filter_pulses(x: Tensor, live: Tensor, kind: Tensor) -> Tensor:
    """(row, time): band-pass the pulse channels, and flip those that fall faster than they rise.

    A PPG is often inverted, as raw light. A pressure seldom is, so it is flipped only if the evidence is clear.
    """
    wave = steep_band(x, FS, *PULSE_BAND_HZ)
    flip_below = UPSIDE_DOWN * (kind != PULSE_KINDS.index(Kind.PPG))
    return wave * _sign(rise_skew(wave, live) - flip_below)


def describe_leads(wave: Tensor, live: Tensor, item: Tensor, usual: Tensor | None = None) -> ChannelFeatures:
    """The features of the output of `filter_leads`. `usual` (row,) overrides the usual size where it is positive."""
    return _describe(wave, live, item, usual, stride=1, constants=wave.new_empty(len(wave), 0))


def describe_pulses(
    wave: Tensor, live: Tensor, item: Tensor, kind: Tensor, usual: Tensor | None = None
) -> ChannelFeatures:
    """The features of the output of `filter_pulses`, from every second sample. `kind` (row,) indexes `PULSE_KINDS`."""
    one_hot = kind[:, None] == torch.arange(len(PULSE_KINDS), device=kind.device)
    return _describe(wave, live, item, usual, stride=2, constants=one_hot)


def usual_size(size: Tensor, live: Tensor) -> Tensor:
    """(row, cell) sizes -> (row,)."""
    return quantile(size, live[:, ::CELL], USUAL_QUANTILE, default=1.0).clamp_min(TINY)


def local_size(x: Tensor, live: Tensor) -> Tensor:
    """(row, cell): the magnitude of `x` around each cell. Averaging square roots discounts short, tall artifacts."""
    alive = live[:, ::CELL].to(x.dtype)
    by_cell = x.abs().unflatten(-1, (alive.shape[-1], -1))
    root = by_cell.mean(-1).sqrt()
    reach = cells(SIZE_S)
    mean_root = moving_sum(root * alive, reach, reach) / moving_sum(alive, reach, reach).clamp_min(1)
    return mean_root.square()


def _describe(
    wave: Tensor, live: Tensor, item: Tensor, usual: Tensor | None, stride: int, constants: Tensor
) -> ChannelFeatures:
    """The wave and its slope, each divided by its local size, and the level: the local size over the usual size.

    The level distinguishes the P waves of a ventricular standstill from small beats.
    """
    rise = slope(wave)[:, ::stride]
    wave = wave[:, ::stride]
    present = live[:, ::FRAME].contiguous()
    presence = as_float(present)
    wave_size = local_size(wave, live)
    rise_size = local_size(rise, live)
    measured = usual_size(rise_size, live)
    usual = (measured if usual is None else torch.where(usual > 0, usual, measured))[:, None]

    def by_frame(size: Tensor) -> Tensor:
        size = size.maximum(LEAST_LEVEL * usual)
        return F.interpolate(size[:, None], scale_factor=CELL // FRAME, mode="linear")[:, 0]

    wave_size = by_frame(wave_size)
    rise_size = by_frame(rise_size)
    level = (rise_size / usual).clamp_max(GREATEST_LEVEL)

    # Filled in place, with the frames last so that the operations are vectorized.
    points = FRAME // stride
    features = wave.new_empty(len(wave), 2 * points + 2 + constants.shape[1], present.shape[-1])
    waves = features[:, : 2 * points]
    others = features[:, 2 * points :]
    for part, x, size in zip(waves.chunk(2, 1), (wave, rise), (wave_size, rise_size), strict=True):
        part.copy_(x.unflatten(-1, (-1, points)).mT).div_(size[:, None])
    # Compress, so that a pacemaker spike does not dwarf a small QRS.
    waves.mul_(waves.abs().add_(1).rsqrt_()).mul_(presence[:, None] / 2)
    others[:, 0] = level.log() / 2
    others[:, 1] = 1  # becomes the presence flag
    others[:, 2:] = constants[..., None]
    others.mul_(presence[:, None])
    return ChannelFeatures(features.mT, present, item, usual[:, 0], level * presence)


def _fade_edges(x: Tensor, live: Tensor) -> Tensor:
    """Fade to the baseline where a signal begins or ends. Hum that is cut off leaves a step that looks like a beat."""
    window = torch.hann_window(CELL + 1, device=x.device)[1:]
    cell_is_live = as_float(live).unflatten(-1, (-1, CELL)).sum(-1) == CELL
    cell_mean = x.unflatten(-1, (-1, CELL)) @ (window / window.sum())
    baseline = bridge(cell_mean, ~cell_is_live).repeat_interleave(CELL, -1)
    reach = samples(FADE_S / 2)
    inside = as_float(moving_min(F.pad(live, (1, 1)), reach, reach)).to(x.dtype)
    return torch.lerp(baseline, x, moving_mean(inside, reach)[:, 1:-1])


def _sign(x: Tensor) -> Tensor:
    return torch.where(x < 0, -1.0, 1.0)[:, None]
