"""A series in units of equal time, each summed up by a few aggregates."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY
from physiotorch.forecast.series import Series
from physiotorch.records.limits import MINUTE_S

PAPER_AGGREGATES = ("mean", "sd", "kurtosis", "skew", "trend", "velocity", "acceleration")
# The others are of short slots, each averaged first, so that beats and numerics give the same values.
AGGREGATES = (*PAPER_AGGREGATES, "latest", "late", "lowest")
MEAN = AGGREGATES.index("mean")
SLOTS = 20
LATEST_SLOTS, LATE_SLOTS = 1, 5
VALID_SHARE = 0.5
ROUNDING = 1e-6


def aggregate(series: Series, end_s: float, count: int, unit_s: float) -> Tensor:
    """(count, AGGREGATES) for the units that lead up to `end_s`, in mmHg and minutes.

    A unit is NaN unless half of its beats are valid, and those fill half of its time.
    """
    position = (series.time_s - end_s) / unit_s + count + ROUNDING
    inside = (position >= 0) & (position < count)
    beats = position[inside].long().bincount(minlength=count)
    position, mmhg, duration_s = (part[inside & series.valid] for part in (position, series.mmhg, series.duration_s))
    unit = position.long()
    valid = unit.bincount(minlength=count)
    filled = mmhg.new_zeros(count).index_add_(0, unit, duration_s) / unit_s

    present = torch.arange(max(int(valid.max()), 3)) < valid[:, None]
    x, share = (mmhg.new_zeros(present.shape).masked_scatter_(present, part) for part in (mmhg, position - unit))
    columns = _paper_aggregates(x, share * unit_s / MINUTE_S, present) + _recent_aggregates(x, share, present)
    minutes, held = _slot_means(x, share, present, math.ceil(unit_s / MINUTE_S))
    columns.append(minutes.masked_fill(~held, torch.inf).amin(-1))
    enough = (valid >= VALID_SHARE * beats) & (filled >= VALID_SHARE - ROUNDING)
    return torch.stack(columns, -1).masked_fill(~enough[:, None], torch.nan)


def _paper_aggregates(x: Tensor, minutes: Tensor, present: Tensor) -> list[Tensor]:
    weights = present.double()
    mean = weighted_mean(x, weights)
    centred, elapsed = x - mean[:, None], minutes - weighted_mean(minutes, weights)[:, None]
    sd = weighted_mean(centred.square(), weights).sqrt()
    kurtosis, skew = (weighted_mean((centred / sd.clamp_min(ROUNDING)[:, None]) ** k, weights) for k in (4, 3))
    trend = weighted_mean(centred * elapsed, weights) / weighted_mean(elapsed.square(), weights).clamp_min(TINY)
    step = minutes.diff().clamp_min(TINY)
    velocity = x.diff() / step
    acceleration = 2 * velocity.diff() / (step[:, 1:] + step[:, :-1])
    rates = [weighted_mean(rate, weights[:, lost:]) for lost, rate in enumerate((velocity, acceleration), 1)]
    return [mean, sd, kurtosis, skew, trend, *rates]


def _slot_means(x: Tensor, share: Tensor, present: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """(unit, slot): the mean of each equal part of a unit, and whether it holds a value."""
    slot = (share * slots).long()
    sums, counts = (x.new_zeros(len(x), slots).scatter_add_(-1, slot, part) for part in (x, present.double()))
    return sums / counts.clamp_min(1), counts > 0


def _recent_aggregates(x: Tensor, share: Tensor, present: Tensor) -> list[Tensor]:
    means, held = _slot_means(x, share, present, SLOTS)
    later = F.pad(held.flip(-1).cumsum(-1).flip(-1)[:, 1:], (0, 1))
    return [quantile(means, held & (later < last)) for last in (LATEST_SLOTS, LATE_SLOTS)]
