"""Divides a series into units of equal time, and summarizes each unit by a few aggregates."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY
from physiotorch.forecast.series import Series
from physiotorch.records.limits import MINUTE_S

PAPER_AGGREGATES = ("mean", "sd", "kurtosis", "skew", "trend", "velocity", "acceleration")
# The added aggregates average short slots first, so that beats and numerics give the same values.
AGGREGATES = (*PAPER_AGGREGATES, "latest", "late", "lowest")
MEAN = AGGREGATES.index("mean")
LATE = AGGREGATES.index("late")
SLOTS = 20  # per unit, so a slot of a 20-minute unit is one minute
LATEST_SLOTS = 1  # "latest" is the last slot that has a value
LATE_SLOTS = 5  # "late" is the median of the last quarter
VALID_SHARE = 0.5  # Waldin et al. require half of a unit's beats to be valid
ROUNDING = 1e-6  # tolerance for floating-point error in counts of units


def aggregate(series: Series, end_s: float, count: int, unit_s: float) -> Tensor:
    """(count, AGGREGATES) for the units that lead up to `end_s`, in mmHg and minutes.

    A unit is NaN unless half of its beats are valid, and those fill half of its time.
    """
    position = (series.time_s - end_s) / unit_s + count + ROUNDING
    inside = (position >= 0) & (position < count)
    beat_count = position[inside].long().bincount(minlength=count)

    position, mmhg, duration_s = (part[inside & series.valid] for part in (position, series.mmhg, series.duration_s))
    unit = position.long()
    valid_count = unit.bincount(minlength=count)
    filled = mmhg.new_zeros(count).index_add_(0, unit, duration_s) / unit_s

    # Pack the valid beats into padded rows, one for each unit. An acceleration needs three columns.
    present = torch.arange(max(int(valid_count.max()), 3)) < valid_count[:, None]
    x = mmhg.new_zeros(present.shape).masked_scatter_(present, mmhg)
    share = mmhg.new_zeros(present.shape).masked_scatter_(present, position - unit)  # how far into its unit, 0 to 1

    columns = _paper_aggregates(x, share * unit_s / MINUTE_S, present) + _recent_aggregates(x, share, present)
    minute_means, has_value = _slot_means(x, share, present, math.ceil(unit_s / MINUTE_S))
    lowest = minute_means.masked_fill(~has_value, torch.inf).amin(-1)
    columns.append(lowest)
    enough = (valid_count >= VALID_SHARE * beat_count) & (filled >= VALID_SHARE - ROUNDING)
    return torch.stack(columns, -1).masked_fill(~enough[:, None], torch.nan)


def _paper_aggregates(x: Tensor, minutes: Tensor, present: Tensor) -> list[Tensor]:
    weights = present.double()
    mean = weighted_mean(x, weights)
    centered = x - mean[:, None]
    elapsed = minutes - weighted_mean(minutes, weights)[:, None]
    sd = weighted_mean(centered.square(), weights).sqrt()
    z_score = centered / sd.clamp_min(ROUNDING)[:, None]
    kurtosis = weighted_mean(z_score**4, weights)
    skew = weighted_mean(z_score**3, weights)
    trend = weighted_mean(centered * elapsed, weights) / weighted_mean(elapsed.square(), weights).clamp_min(TINY)
    step = minutes.diff().clamp_min(TINY)
    velocity = x.diff() / step
    acceleration = 2 * velocity.diff() / (step[:, 1:] + step[:, :-1])
    mean_velocity = weighted_mean(velocity, weights[:, 1:])
    mean_acceleration = weighted_mean(acceleration, weights[:, 2:])
    return [mean, sd, kurtosis, skew, trend, mean_velocity, mean_acceleration]


def _slot_means(x: Tensor, share: Tensor, present: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """(unit, slot): the mean of each equal part of a unit, and whether it holds a value."""
    slot = (share * slots).long()
    sums, counts = (x.new_zeros(len(x), slots).scatter_add_(-1, slot, part) for part in (x, present.double()))
    return sums / counts.clamp_min(1), counts > 0


def _recent_aggregates(x: Tensor, share: Tensor, present: Tensor) -> list[Tensor]:
    """The aggregates "latest" and "late": medians over the last slots that have a value."""
    means, has_value = _slot_means(x, share, present, SLOTS)
    values_after = F.pad(has_value.flip(-1).cumsum(-1).flip(-1)[:, 1:], (0, 1))
    return [quantile(means, has_value & (values_after < slots)) for slots in (LATEST_SLOTS, LATE_SLOTS)]
