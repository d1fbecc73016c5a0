"""The sequence of beats that best joins the evidence with the rhythm around it."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.viterbi import LOOKBACK, best_path
from physiotorch.dsp.masked import intervals, running_quantile
from physiotorch.signals.rate import samples

SHORTEST_S = 0.14  # between two beats
SURE = 1.5  # log-odds: the rhythm is learnt from beats that are surer than this
RHYTHM_BEATS = 17
# The log-odds against an interval of half, or of twice, the expected length. The latter is also the most that a pause
# can cost: enough to tip a doubtful beat, never enough to invent one.
EARLY_COST, LATE_COST = 2.0, 2.0
STEADY = 0.12  # scatter of the log interval at which the rhythm counts half
CLEAN_RELIEF = 0.8  # of the costs: what a clean channel shows out of step is an arrhythmia
LEAST_STRENGTH = 0.25  # of the rhythm, however irregular


def choose_beats(position: Tensor, log_odds: Tensor, clean: Tensor, with_rhythm: bool = True) -> tuple[Tensor, Tensor]:
    """Which candidates (batch, n) are beats, and their log-odds given the rhythm.

    `log_odds` is -inf for padding. `clean`, from 0 to 1, is how well the best channel shows each candidate.
    """
    earlier = F.pad(position, (LOOKBACK, 0), value=-torch.inf).unfold(-1, LOOKBACK, 1)[:, :-1]
    step = (position[..., None] - earlier).clamp_min(1)
    too_soon, free = torch.where(step < samples(SHORTEST_S), torch.inf, 0), torch.zeros_like(log_odds)
    if not with_rhythm:
        return best_path(log_odds, too_soon, free), log_odds
    expected, strength = _rhythm(position, best_path(log_odds - SURE, too_soon, free))
    strength = strength * (1 - CLEAN_RELIEF * clean)
    cost = strength[..., None] * _penalty(step, expected[..., None])
    kept = best_path(log_odds, too_soon + cost, strength * LATE_COST)

    # What the path would lose without each of its beats.
    before, after = _interval_before(position, kept), _interval_before(-position.flip(-1), kept.flip(-1)).flip(-1)
    gain = _penalty(before + after, expected) - _penalty(before, expected) - _penalty(after, expected)
    return kept, log_odds + strength * gain


def _interval_before(position: Tensor, kept: Tensor) -> Tensor:
    interval, exists = intervals(position, kept)
    return interval.masked_fill(~exists, torch.inf)


def _penalty(interval: Tensor, expected: Tensor) -> Tensor:
    doublings = (interval.clamp_min(1).log() - expected) / math.log(2)
    return torch.where(doublings < 0, EARLY_COST, LATE_COST) * doublings.square().clamp_max(1)


def _rhythm(position: Tensor, beats: Tensor) -> tuple[Tensor, Tensor]:
    """The log interval expected at each candidate, and how much that counts, from the nearest `beats`."""
    gap, counted = intervals(position, beats)
    gap = gap.clamp_min(1).log()
    expected = running_quantile(gap, counted, RHYTHM_BEATS)
    scatter = running_quantile((gap - expected).abs(), counted, RHYTHM_BEATS, 0.6)
    strength = LEAST_STRENGTH + (1 - LEAST_STRENGTH) / (1 + (scatter / STEADY).square())
    return expected, strength * counted.any(-1, keepdim=True)
