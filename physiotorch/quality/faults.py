"""Measures of what is wrong with each pulse, compared with its template and with the pulses around it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch import dtw
from physiotorch.batching import Table
from physiotorch.devices import constant
from physiotorch.dsp.masked import rows_at, sum_by, weighted_mean
from physiotorch.dsp.windows import TINY, unit_shape
from physiotorch.quality.indices import Indices, correlation
from physiotorch.quality.pulses import REACH, Pulses
from physiotorch.signals.rate import samples

SHAPE_FAULTS = (
    "direct", "resampled", "segments", "clipped", "warped", "neighbour", "warped_neighbour",
    "height", "height_step", "baseline_step", "detours", "duration", "duration_step", "template",
)  # fmt: skip
RHYTHM_FAULTS = ("upstroke", "like", "like_interval", "like_height", "unexplained_height", "late_rise", "rise_time")

FLOOR = 0.003  # added to a mismatch before its logarithm, since smaller mismatches say nothing about quality
WORST_RATIO = 2.5  # the cap on ratio faults, so that one plain artifact does not outweigh the rest of its window
UPSTROKE_S = (0.08, 0.32)  # before and after the onset: the part of a pulse that the rhythm hardly changes
SLOPE_WEIGHT = 10.0  # makes the slope count about as much as the value in DTW
WARP_BAND = 4  # the DTW band, in points of a 20-point pulse; a wider one would let artifacts match too
SLOPE_POINTS = 24  # the rhythm faults resample each pulse's slope to this many points
UPSTROKE_POINTS = 12  # the first half of those points counts as the upstroke
LEAD_S = 0.05  # the compared slopes start this long before the onset, to include the foot
LONGEST_S = 0.7  # they end with the shorter of the two pulses, or this long after the onset
STEEPEST_FILLING = 2.5  # a longer interval fills the heart more: the cap on the slope of log height on log interval


def pulse_faults(pulses: Pulses, indices: Indices) -> Table:
    """(pulse,) for each of SHAPE_FAULTS and RHYTHM_FAULTS, and larger for a worse pulse."""
    before, after = (samples(part_s) for part_s in UPSTROKE_S)
    upstroke_length = before + (indices.templates.length // 2).clamp_max(after)
    rising = pulses.cut(pulses.smooth, upstroke_length, before, points=16)
    log_rise = _height(rising).log()
    return _shape_faults(pulses, indices, log_rise) | _rhythm_faults(pulses, indices.templates.length, log_rise)


def _shape_faults(pulses: Pulses, indices: Indices, log_rise: Tensor) -> Table:
    wave = indices.wave
    templates = indices.templates
    shape = unit_shape(wave)
    height = _height(wave)

    # Each pulse is compared with those within two places, which allows for bigeminy, and with its template.
    earlier, exists = pulses.neighbours
    near = slice(REACH - 2, REACH)
    earlier_shapes = rows_at(shape, earlier[:, near].T)
    warped = _warped_distance(shape, torch.cat([earlier_shapes, templates.shape[None]]))
    unlike = torch.stack([1 - correlation(shape, earlier_shapes), warped[:-1]]).where(exists[:, near].T, 1)
    neighbour, warped_neighbour = _on_both_sides(unlike).amin(-2)

    direct, resampled, segments, clipped = (1 - indices.sqi).unbind(-1)
    mismatches = {
        "direct": direct,
        "resampled": resampled,
        "segments": segments,
        "clipped": clipped,
        "warped": warped[-1],
        "neighbour": neighbour,
        "warped_neighbour": warped_neighbour,
    }
    earlier_rise, _ = pulses.shifted(log_rise, 1)
    earlier_length, _ = pulses.shifted(pulses.length, 1)
    ratios = {
        "height": (log_rise - _usual_in_block(log_rise, pulses, indices)).abs(),
        "height_step": (log_rise - earlier_rise).abs(),
        "baseline_step": (wave[:, -1] - wave[:, 0]).abs() / height,
        "detours": wave.diff().abs().sum(-1) / height - 2,  # 0 for one rise and one fall
        "duration": (pulses.length / templates.length).log().abs(),
        "duration_step": (pulses.length / earlier_length).log().abs(),
        "template": 1 - templates.kept_share,
    }
    return _on_one_scale(mismatches, ratios)


def _rhythm_faults(pulses: Pulses, usual_length: Tensor, log_rise: Tensor) -> Table:
    """Faults that tell motion from arrhythmia: a heart's pulses differ only as much as their intervals explain."""
    lead = samples(LEAD_S)
    compared = usual_length.clamp_max(samples(LONGEST_S)) + lead
    slope = pulses.cut(pulses.smooth, compared, lead, SLOPE_POINTS + 1).diff()
    offset = torch.linspace(0, 1, SLOPE_POINTS, device=slope.device) * compared[:, None]
    inside = (offset < pulses.length[:, None]).float()
    pulse_slope = slope * inside
    other, exists = pulses.neighbours

    # The cosine similarity of two slopes, over the points that lie inside both pulses.
    earlier_slope, earlier_inside = (rows_at(x, other[:, :REACH].T) for x in (pulse_slope, inside))
    energies = (pulse_slope.square() * earlier_inside).sum(-1) * (earlier_slope.square() * inside).sum(-1)
    likeness = (pulse_slope * earlier_slope).sum(-1) / energies.sqrt().clamp_min(TINY)
    mismatch = _on_both_sides((1 - likeness).where(exists[:, :REACH].T, 1)).T

    # The neighbor whose preceding interval is most like this pulse's.
    earlier_length, follows = pulses.shifted(pulses.length, 1)
    log_interval = earlier_length.where(follows, usual_length).clamp_min(1).log()
    interval_change = (log_interval[other] - log_interval[:, None]).abs().masked_fill(~exists, torch.inf)
    after_like_interval = interval_change.argmin(-1, keepdim=True)

    # The shape and timing of the upstroke, against those of the neighbors.
    upstroke = unit_shape(slope[:, :UPSTROKE_POINTS])
    usual_upstroke = F.normalize((rows_at(upstroke, other.T) * exists.T[..., None].float()).sum(0), dim=-1, eps=TINY)
    rising = (pulse_slope[:, :UPSTROKE_POINTS].relu().square() + TINY).double()
    point_number = torch.arange(1, UPSTROKE_POINTS + 1, device=slope.device)
    rise_time = weighted_mean(point_number, rising / rising.amax(-1, keepdim=True))
    usual_rise_time = weighted_mean(rise_time[other], exists).clamp_min(1)

    mismatches = {
        "upstroke": (1 - (upstroke * usual_upstroke).sum(-1)).clamp(0, 1),
        "like": mismatch.amin(-1).clamp(0, 1),
        "like_interval": mismatch.gather(-1, after_like_interval)[:, 0].clamp(0, 1),
    }
    ratios = {
        "like_height": (log_rise - log_rise[other].gather(-1, after_like_interval)[:, 0]).abs(),
        "unexplained_height": _unexplained(log_rise, log_interval, other, exists),
        "late_rise": pulse_slope[:, UPSTROKE_POINTS:].relu().sum(-1) / log_rise.exp(),
        "rise_time": (rise_time / usual_rise_time).clamp_min(TINY).log().abs().float(),
    }
    return _on_one_scale(mismatches, ratios)


def _on_both_sides(distance: Tensor) -> Tensor:
    """(..., n, pulse) -> (..., 2 n, pulse): to the n pulses before each, in order of time, add the n after it.

    A row's last pulses get what the next row's first have for the pulses that they lack.
    """
    later = [distance[..., -by, :].roll(-by, -1) for by in range(1, distance.shape[-2] + 1)]
    return torch.cat([distance, torch.stack(later, -2)], -2)


def _on_one_scale(mismatches: Table, ratios: Table) -> Table:
    """Bring both kinds of fault to similar ranges: the logarithm of the mismatches, and the ratios clamped."""
    logs = (torch.stack([*mismatches.values()]) + FLOOR).log()
    clamped = torch.stack([*ratios.values()]).clamp(0, WORST_RATIO)
    return dict(zip([*mismatches, *ratios], [*logs, *clamped], strict=True))


def _height(wave: Tensor) -> Tensor:
    return (wave.amax(-1) - wave.amin(-1)).clamp_min(TINY)


def _usual_in_block(values: Tensor, pulses: Pulses, indices: Indices) -> Tensor:
    """The mean over each pulse's block, in which well graded pulses count most."""
    weight = indices.grade + 0.1
    block = indices.templates.block
    most_blocks = len(pulses.live) * (pulses.windows + 1)
    return sum_by(block, values * weight, most_blocks)[block] / sum_by(block, weight, most_blocks)[block]


def _warped_distance(shapes: Tensor, others: Tensor) -> Tensor:
    """(n, pulse): the weighted DTW distance to n `others` over two channels, value and slope, at every second point."""
    x, y = (torch.stack([wave[..., ::2], wave[..., 1::2] - wave[..., ::2]], -2) for wave in (shapes, others))
    x, y = x.expand_as(y).flatten(0, 1), y.flatten(0, 1)
    weights = constant([1.0, SLOPE_WEIGHT], x.device).expand(len(x), -1)
    return dtw.distance(x, y, weights=weights, metric="sqeuclidean", band=WARP_BAND).view(others.shape[:2])


def _unexplained(log_rise: Tensor, log_interval: Tensor, other: Tensor, exists: Tensor) -> Tensor:
    """Each pulse's residual in a regression of log height on log preceding interval, over it and its neighbors."""
    weight = F.pad(exists, (1, 0), value=True).float()

    def centered(values: Tensor) -> Tensor:
        around = torch.cat([values[:, None], values[other]], -1)
        return around - weighted_mean(around, weight)[:, None]

    x = centered(log_interval)
    y = centered(log_rise)
    covariance = (weight * x * y).sum(-1)
    variance = (weight * x * x).sum(-1)
    filling = (covariance / (variance + FLOOR)).clamp(0, STEEPEST_FILLING)
    return (y[:, 0] - filling * x[:, 0]).abs()
