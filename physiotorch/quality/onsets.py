"""The slope-sum onset detector of Zong et al., with Li and Clifford's settings for PPG."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.masked import intervals, pack, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, moving_sum, neighbours
from physiotorch.quality.trigger import trigger
from physiotorch.records import Kind
from physiotorch.signals.rate import CELL_S, FS, cells, peaks, samples

LEARNING_S = 8.0
FIRST_LEVEL = 3.0  # times the mean slope sum while learning
LOWEST_LEVEL = 0.15  # of the row's tall peaks: stands in for a floor in ADC counts, and keeps a pause empty
TALL = 0.75
LONGEST_RISE_S = 0.4
SHOULDER_S = 0.25
DICROTIC_S, DICROTIC_SHARE = 0.48, 0.55
TALL_SHARE, HABIT = 0.4, 0.75  # a row has a habit if this share of its tall peaks show it
RACING_S, EVEN_S, EVEN_GROWTH, RACING_STRETCH = 0.29, 0.03, 0.3, 2.0  # such a row is read in slow motion
RINGING_S, RINGING_SHARE = 0.15, 0.9  # the wave comes this much sooner than the next pulse, and is lower


class Detector(NamedTuple):
    slope_window_s: float
    eye_closing_s: float
    foot: float = 0.1  # the onset is where the slope passes this share of its greatest
    adapts: bool = False  # to side waves, to an infant's rate and to a PPG that is upside down


PULSATILE = (Kind.ABP, Kind.PPG)
# The published PPG detector loses every second pulse from 170 a minute, and still counts a late dicrotic wave.
DETECTORS = {
    "robust": dict.fromkeys(PULSATILE, Detector(0.13, 0.25, foot=0.4, adapts=True)),
    "published": {Kind.ABP: Detector(0.13, 0.25), Kind.PPG: Detector(0.17, 0.34)},
}


def find_onsets(smooth: Tensor, live: Tensor, detector: Detector, least_rise: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the sample of each onset in `smooth` (row, time), sorted by both: (pulse,) each.

    Nothing that rises less than `least_rise` (row, 1) is a pulse.
    """
    rise, window = hold_edges(smooth, 1, 0).diff(), samples(detector.slope_window_s)
    # A short rise gives the sum a flat top. In float32 its rounding would choose the peak, and differ between batches.
    slope_sum = moving_sum(rise.relu().double(), window - 1, 0).float() * live
    learning = live & (live.cumsum(-1, dtype=torch.int32) <= samples(LEARNING_S))
    position, height = peaks(slope_sum)
    time, height = position.float(), height * (height > least_rise)
    if detector.adapts:
        racing, ringing = _habits(time / FS, height)
        time = torch.where(racing, time * RACING_STRETCH, time)
        height = height * ~_side_waves(time, height, torch.where(ringing, RINGING_SHARE, DICROTIC_SHARE))
    order = pack(height > 0)
    position, time, height = (x.gather(-1, order) for x in (position, time, height))
    level, floor = FIRST_LEVEL * weighted_mean(slope_sum, learning), LOWEST_LEVEL * quantile(height, height > 0, TALL)
    fired = trigger(time / FS, height, level, floor, detector.eye_closing_s)

    reach = samples(LONGEST_RISE_S)
    row, peak = fired.nonzero().unbind(-1)
    upstroke = excerpts(rise, position, reach, 0)[row, peak]
    steepest, at = upstroke[:, -window:].max(-1, keepdim=True)
    index = torch.arange(reach + 1, device=smooth.device)
    at_rest = (upstroke < detector.foot * steepest) & (index < at + reach + 1 - window)
    onset = position[row, peak] - reach + (index * at_rest).amax(-1)

    # A slow rise can trigger twice, and then both searches run back to the same foot.
    overall = row * 2 * smooth.shape[-1] + onset
    distinct = overall.diff(prepend=overall[:1] - reach) > window
    kept = (distinct & (onset > 0) & live[row, onset.clamp_min(0)]).nonzero()[:, 0]
    return row[kept], onset[kept]


def _habits(time_s: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """(row, 1) each: whether even pulses come faster than the eyes open, and whether most have a tall dicrotic wave."""
    tall = height > TALL_SHARE * quantile(height, height > 0, TALL)[:, None]
    gap_s, follows = intervals(time_s, tall)
    tall &= ~follows | (gap_s > CELL_S)  # a flat top counts once
    (gap_s, counted), (growth, _) = intervals(time_s, tall), intervals(height.clamp_min(TINY).log(), tall)
    change_s, _ = intervals(gap_s, counted)
    racing = (gap_s < RACING_S) & (change_s.abs() < EVEN_S) & (growth.abs() < EVEN_GROWTH)
    ringing = (gap_s < DICROTIC_S) & (change_s < -RINGING_S) & (growth < math.log(RINGING_SHARE))
    racing, ringing = (weighted_mean(own.float(), counted)[:, None] for own in (racing, ringing))
    return racing > HABIT, ringing > HABIT / 2


def _side_waves(position: Tensor, height: Tensor, dicrotic_share: Tensor) -> Tensor:
    """Peaks (row, cell) that are a shoulder of a taller one, or its dicrotic wave."""
    radius = cells(DICROTIC_S) + 1
    ahead_s, others = (neighbours(position, radius) - position[..., None]) / FS, neighbours(height, radius)
    shoulder = (ahead_s.abs() < SHOULDER_S) & (others > height[..., None])
    dicrotic = (ahead_s < 0) & (ahead_s > -DICROTIC_S) & (dicrotic_share[..., None] * others > height[..., None])
    return (shoulder | dicrotic).any(-1)
