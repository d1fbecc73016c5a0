"""The slope-sum onset detector of Zong et al., with Li and Clifford's settings for PPG."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.masked import pack, quantile, weighted_mean
from physiotorch.dsp.windows import excerpts, hold_edges, moving_sum, neighbours
from physiotorch.quality.trigger import trigger
from physiotorch.records import Kind
from physiotorch.signals.rate import FS, cells, peaks, samples

LEARNING_S = 8.0
FIRST_LEVEL = 3.0  # times the mean slope sum while learning
LOWEST_LEVEL = 0.15  # of the row's tall peaks: stands in for a floor in ADC counts, and keeps a pause empty
TALL = 0.75
LONGEST_RISE_S = 0.4
SHOULDER_S = 0.25
DICROTIC_S, DICROTIC_SHARE = 0.48, 0.55


class Detector(NamedTuple):
    slope_window_s: float
    eye_closing_s: float
    foot: float = 0.1  # the onset is where the slope passes this share of its greatest
    drops_side_waves: bool = False


PULSATILE = (Kind.ABP, Kind.PPG)
# The published PPG detector loses every second pulse from 170 a minute, and still counts a late dicrotic wave.
DETECTORS = {
    "robust": dict.fromkeys(PULSATILE, Detector(0.13, 0.25, foot=0.4, drops_side_waves=True)),
    "published": {Kind.ABP: Detector(0.13, 0.25), Kind.PPG: Detector(0.17, 0.34)},
}


def find_onsets(smooth: Tensor, live: Tensor, detector: Detector) -> tuple[Tensor, Tensor]:
    """The row and the sample of each onset in `smooth` (row, time), sorted by both: (pulse,) each."""
    rise, window = hold_edges(smooth, 1, 0).diff(), samples(detector.slope_window_s)
    slope_sum = moving_sum(rise.relu(), window - 1, 0) * live
    learning = live & (live.cumsum(-1, dtype=torch.int32) <= samples(LEARNING_S))
    position, height = peaks(slope_sum)
    if detector.drops_side_waves:
        height = height * ~_side_waves(position, height)
    order = pack(height > 0)
    position, height = position.gather(-1, order), height.gather(-1, order)
    level, floor = FIRST_LEVEL * weighted_mean(slope_sum, learning), LOWEST_LEVEL * quantile(height, height > 0, TALL)
    fired = trigger(position / FS, height, level, floor, detector.eye_closing_s)

    reach = samples(LONGEST_RISE_S)
    upstroke, row = excerpts(rise, position, reach, 0)[fired], fired.nonzero()[:, 0]
    steepest, at = upstroke[:, -window:].max(-1, keepdim=True)
    index = torch.arange(reach + 1, device=smooth.device)
    at_rest = (upstroke < detector.foot * steepest) & (index < at + reach + 1 - window)
    onset = position[fired] - reach + (index * at_rest).amax(-1)

    # A slow rise can trigger twice, and then both searches run back to the same foot.
    overall = row * 2 * smooth.shape[-1] + onset
    distinct = overall.diff(prepend=overall[:1] - reach) > window
    kept = distinct & (onset > 0) & live[row, onset.clamp_min(0)]
    return row[kept], onset[kept]


def _side_waves(position: Tensor, height: Tensor) -> Tensor:
    """Peaks (row, cell) that are a shoulder of a taller one, or its dicrotic wave."""
    radius = cells(DICROTIC_S) + 1
    ahead_s, others = (neighbours(position, radius) - position[..., None]) / FS, neighbours(height, radius)
    shoulder = (ahead_s.abs() < SHOULDER_S) & (others > height[..., None])
    dicrotic = (ahead_s < 0) & (ahead_s > -DICROTIC_S) & (DICROTIC_SHARE * others > height[..., None])
    return (shoulder | dicrotic).any(-1)
