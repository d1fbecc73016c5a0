"""The slope-sum onset detector of Zong et al., with Li and Clifford's settings for PPG."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.masked import as_float, intervals, pack, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, moving_sum, neighbours
from physiotorch.quality.trigger import trigger
from physiotorch.records import Kind
from physiotorch.signals.rate import CELL_S, FS, cells, peaks, samples

# The trigger level.
LEARNING_S = 8.0  # the first level is learned from this much signal, which holds several pulses even at a slow rate
FIRST_LEVEL = 3.0  # times the mean slope sum while learning, so that the first threshold is that mean
LOWEST_LEVEL = 0.15  # times a tall peak. It replaces a floor in ADC counts, and keeps noise in a pause from firing
TALL = 0.75  # the quantile of a row's peak heights that is taken as a tall peak
LONGEST_RISE_S = 0.4  # how far before its peak an onset is searched for

# Side waves, which the robust detector drops.
SHOULDER_S = 0.25  # a peak this close to a taller one is a shoulder of it
DICROTIC_S = 0.48  # a dicrotic wave follows its pulse within this time
DICROTIC_SHARE = 0.55  # and is lower than this share of it

# Patterns of a whole row, which the robust detector adapts to.
TALL_SHARE = 0.4  # only peaks above this share of a tall peak are considered
HABIT = 0.75  # a row has a pattern if this share of its pulses show it
RACING_S = 0.29  # racing: the intervals are shorter than this (over about 205 bpm)
EVEN_S = 0.03  # and change by less than this
EVEN_GROWTH = 0.3  # and the log heights change by less than this
RACING_STRETCH = 2.0  # a racing row's times are multiplied by this, so that the eye-closing period skips no pulse
RINGING_S = 0.15  # ringing: a tall dicrotic wave, whose interval is at least this much shorter than the one before
RINGING_SHARE = 0.9  # and which is lower than this share of its pulse. It replaces DICROTIC_SHARE in such a row


class Detector(NamedTuple):
    slope_window_s: float  # the length of the slope sum
    eye_closing_s: float  # the refractory period after each pulse
    foot: float = 0.1  # the onset is where the slope passes this share of its maximum
    adapts: bool = False  # to side waves, to an infant's rate and to a PPG that is upside down


PULSATILE = (Kind.ABP, Kind.PPG)
# The published PPG settings miss every second pulse from 170 bpm on, and still count a late dicrotic wave.
DETECTORS = {
    "robust": dict.fromkeys(PULSATILE, Detector(0.13, 0.25, foot=0.4, adapts=True)),
    "published": {Kind.ABP: Detector(0.13, 0.25), Kind.PPG: Detector(0.17, 0.34)},
}


def find_onsets(smooth: Tensor, live: Tensor, detector: Detector, least_rise: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the sample of each onset in `smooth` (row, time), sorted by both: (pulse,) each.

    Nothing that rises less than `least_rise` (row, 1) is a pulse.
    """
    rise = hold_edges(smooth, 1, 0).diff()
    window = samples(detector.slope_window_s)
    is_live = as_float(live)
    # A short rise gives the sum a flat top. In float32 its rounding would choose the peak, and differ between batches.
    slope_sum = moving_sum(rise.relu().double(), window - 1, 0).float() * is_live
    learning = is_live.cumsum(-1).le_(samples(LEARNING_S)).mul_(is_live)
    position, height = peaks(slope_sum)
    time = position.float()
    height = height * (height > least_rise)
    if detector.adapts:
        racing, ringing = _habits(time / FS, height)
        time = torch.where(racing, time * RACING_STRETCH, time)
        height = height * ~_side_waves(time, height, torch.where(ringing, RINGING_SHARE, DICROTIC_SHARE))
    order = pack(height > 0)
    position, time, height = (x.gather(-1, order) for x in (position, time, height))
    level = FIRST_LEVEL * weighted_mean(slope_sum, learning)
    floor = LOWEST_LEVEL * quantile(height, height > 0, TALL)
    fired = trigger(time / FS, height, level, floor, detector.eye_closing_s)

    # The onset is the last sample before the steepest rise at which the wave is nearly at rest.
    reach = samples(LONGEST_RISE_S)
    row, peak = fired.nonzero().unbind(-1)
    upstroke = excerpts(rise, position, reach, 0)[row, peak]
    steepest, place_in_window = upstroke[:, -window:].max(-1, keepdim=True)
    steepest_index = place_in_window + reach + 1 - window
    index = torch.arange(reach + 1, device=smooth.device)
    at_rest = (upstroke < detector.foot * steepest) & (index < steepest_index)
    onset = position[row, peak] - reach + (index * at_rest).amax(-1)

    # A slow rise can trigger twice, and then both searches run back to the same foot.
    flat_onset = row * 2 * smooth.shape[-1] + onset  # the rows end to end, with a gap between them
    distinct = flat_onset.diff(prepend=flat_onset[:1] - reach) > window
    kept = (distinct & (onset > 0) & live[row, onset.clamp_min(0)]).nonzero()[:, 0]
    return row[kept], onset[kept]


def _habits(time_s: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """(row, 1) each: whether the row is racing (very fast, even pulses), and ringing (tall dicrotic waves)."""
    tall = height > TALL_SHARE * quantile(height, height > 0, TALL)[:, None]
    gap_s, follows = intervals(time_s, tall)
    tall &= ~follows | (gap_s > CELL_S)  # a flat top counts once
    gap_s, counted = intervals(time_s, tall)
    growth, _ = intervals(height.clamp_min(TINY).log(), tall)
    change_s, _ = intervals(gap_s, counted)
    racing = (gap_s < RACING_S) & (change_s.abs() < EVEN_S) & (growth.abs() < EVEN_GROWTH)
    ringing = (gap_s < DICROTIC_S) & (change_s < -RINGING_S) & (growth < math.log(RINGING_SHARE))
    racing_share, ringing_share = (weighted_mean(flag.float(), counted)[:, None] for flag in (racing, ringing))
    return racing_share > HABIT, ringing_share > HABIT / 2  # at most every second peak is a dicrotic wave


def _side_waves(position: Tensor, height: Tensor, dicrotic_share: Tensor) -> Tensor:
    """Peaks (row, cell) that are a shoulder of a taller one, or its dicrotic wave."""
    radius = cells(DICROTIC_S) + 1
    ahead_s = (neighbours(position, radius) - position[..., None]) / FS
    others = neighbours(height, radius)
    shoulder = (ahead_s.abs() < SHOULDER_S) & (others > height[..., None])
    just_before = (ahead_s < 0) & (ahead_s > -DICROTIC_S)
    dicrotic = just_before & (dicrotic_share[..., None] * others > height[..., None])
    return (shoulder | dicrotic).any(-1)
