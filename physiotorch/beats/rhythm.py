"""The sequence of beats that best joins the evidence with the rhythm around it."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.compiling import njit
from physiotorch.dsp.masked import intervals, running_quantile
from physiotorch.signals.rate import samples

SHORTEST_S = 0.14  # between two beats
SURE = 1.5  # log-odds: the rhythm is learnt from beats that are surer than this
LOOKBACK = 10  # candidates; a longer step is a pause, at a fixed price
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


def best_path(score: Tensor, step_cost: Tensor, pause_cost: Tensor) -> Tensor:
    """Viterbi over candidates: `step_cost` (span, n, LOOKBACK) from each recent one, `pause_cost` from any older."""
    count, gain = score.shape[1], score[..., None] - torch.cat([pause_cost[..., None], step_cost], -1)
    if gain.is_cpu:
        reached, choice = map(torch.from_numpy, _span_by_span(gain.contiguous().numpy()))
    else:
        reached, choice = all_spans_at_once(gain)

    # Node 0 is the start, and node n + 1 is candidate n.
    reached = F.pad(reached, (1, 0))
    nodes = torch.arange(1, count + 1, device=score.device)
    leader = reached.cummax(-1).indices
    parent = torch.where(choice == 0, leader[:, (nodes - LOOKBACK - 1).clamp_min(0)], nodes - LOOKBACK - 1 + choice)
    parent = F.pad(parent.clamp_min(0), (1, 0))
    path = leader[:, -1:]
    for _ in range(count.bit_length()):  # pointer doubling: each round doubles the traced length
        path, parent = torch.cat([path, parent.gather(-1, path)], -1), parent.gather(-1, parent)
    return torch.zeros_like(reached, dtype=torch.bool).scatter_(-1, path, True)[:, 1:]


def all_spans_at_once(gain: Tensor) -> tuple[Tensor, Tensor]:
    """(span, n, 1 + LOOKBACK) -> the best total at each candidate, and which way leads there: (span, n) each."""
    batch, count, _ = gain.shape
    # Rows before the sliding window are overwritten by their running maximum, the best way to start a pause.
    total = torch.cat([gain.new_zeros(1, batch), gain.new_full((LOOKBACK + count, batch), -torch.inf)])
    choice = torch.empty(count, batch, dtype=torch.long, device=gain.device)
    reached, rows = torch.empty_like(choice, dtype=gain.dtype), total.unbind()
    windows, gains = total.unfold(0, LOOKBACK + 1, 1).mT, gain.permute(1, 2, 0).contiguous()
    for n in range(count):
        torch.max(windows[n] + gains[n], 0, out=(rows[n + LOOKBACK + 1], choice[n]))
        reached[n] = rows[n + LOOKBACK + 1]
        torch.maximum(rows[n], rows[n + 1], out=rows[n + 1])
    return reached.T, choice.T


@njit(nogil=True, cache=True)
def _span_by_span(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same on a CPU, where a tensor operation for each candidate would cost more than all its arithmetic."""
    batch, count, ways = gain.shape
    reached, choice = np.empty((batch, count), gain.dtype), np.zeros((batch, count), np.int64)
    for span in range(batch):
        total = np.full(ways + count, -np.inf, gain.dtype)
        total[0] = 0
        for n in range(count):
            best = total[n] + gain[span, n, 0]
            for way in range(1, ways):
                if total[n + way] + gain[span, n, way] > best:
                    best, choice[span, n] = total[n + way] + gain[span, n, way], way
            reached[span, n] = total[n + ways] = best
            total[n + 1] = max(total[n], total[n + 1])
    return reached, choice
