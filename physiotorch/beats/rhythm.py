"""The sequence of beats that best joins the evidence with the rhythm around it."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.spans import samples
from physiotorch.dsp.masked import intervals, running_quantile

REFRACTORY_S = 0.2
HASTY_S, HASTY_COST = 0.36, 1.8  # before the rhythm is known, a very short interval is only somewhat unlikely
LOOKBACK = 10  # proposals; a longer step is a pause, at a fixed price
RHYTHM_BEATS = 17
TRUSTED = 0.2
# What an interval of half, or of twice, the expected length costs. The latter is also the most that a pause can cost:
# enough to tip a doubtful beat, never enough to invent one.
EARLY_COST, LATE_COST = 0.5, 0.5
STEADY = 0.12  # scatter of the log interval at which the rhythm counts half
LEAST_SAY = 0.25  # of the rhythm, however irregular


def choose_beats(position: Tensor, score: Tensor, trust: Tensor) -> Tensor:
    """Which proposals (span, n) are beats. `score` is positive where the evidence says so, -inf for padding."""
    earlier = F.pad(position, (LOOKBACK, 0), value=-torch.inf).unfold(-1, LOOKBACK, 1)[:, :-1]
    step = (position[..., None] - earlier).clamp_min(1)
    too_soon = torch.where(step < samples(REFRACTORY_S), torch.inf, 0)
    haste = HASTY_COST * (1 - step / samples(HASTY_S)).relu()
    first_guess = best_path(score, too_soon + haste, torch.zeros_like(score))

    expected, say = _rhythm(position, first_guess, trust)
    doublings = (step.log() - expected[..., None]) / math.log(2)
    surprise = torch.where(doublings < 0, EARLY_COST, LATE_COST) * doublings.square().clamp_max(1)
    return best_path(score, too_soon + say[..., None] * surprise, say * LATE_COST)


def _rhythm(position: Tensor, beats: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """The log interval expected at each proposal, and how much that counts, from the nearest trusted beats."""
    gap, counted = intervals(position, beats)
    gap, trusted = gap.clamp_min(1).log(), counted & (trust > TRUSTED)
    counted = torch.where(trusted.sum(-1, keepdim=True) > RHYTHM_BEATS // 2, trusted, counted)
    expected = running_quantile(gap, counted, RHYTHM_BEATS)
    scatter = running_quantile((gap - expected).abs(), counted, RHYTHM_BEATS, 0.6)
    say = LEAST_SAY + (1 - LEAST_SAY) / (1 + (scatter / STEADY).square())
    return expected, say * counted.any(-1, keepdim=True)


def best_path(score: Tensor, step_cost: Tensor, pause_cost: Tensor) -> Tensor:
    """Viterbi over proposals: `step_cost` (span, n, LOOKBACK) from each recent one, `pause_cost` from any older."""
    batch, count = score.shape
    gain = (score[..., None] - torch.cat([pause_cost[..., None], step_cost], -1)).permute(1, 2, 0).contiguous()
    # Rows before the sliding window are overwritten by their running maximum, the best way to start a pause.
    total = torch.cat([score.new_zeros(1, batch), score.new_full((LOOKBACK + count, batch), -torch.inf)])
    choice = torch.empty(count, batch, dtype=torch.long, device=score.device)
    reached = torch.empty_like(choice, dtype=score.dtype)
    rows = total.unbind()
    for n, (window, gains, chosen) in enumerate(zip(total.unfold(0, LOOKBACK + 1, 1).mT, gain, choice, strict=False)):
        torch.max(window + gains, 0, out=(rows[n + LOOKBACK + 1], chosen))
        reached[n] = rows[n + LOOKBACK + 1]
        torch.maximum(rows[n], rows[n + 1], out=rows[n + 1])

    # Node 0 is the start, and node n + 1 is proposal n.
    reached = F.pad(reached.T, (1, 0))
    nodes = torch.arange(1, count + 1, device=score.device)
    leader = reached.cummax(-1).indices
    parent = torch.where(choice.T == 0, leader[:, (nodes - LOOKBACK - 1).clamp_min(0)], nodes - LOOKBACK - 1 + choice.T)
    parent = F.pad(parent.clamp_min(0), (1, 0))
    path = leader[:, -1:]
    for _ in range(count.bit_length()):  # pointer doubling: each round doubles the traced length
        path, parent = torch.cat([path, parent.gather(-1, path)], -1), parent.gather(-1, parent)
    return torch.zeros_like(reached, dtype=torch.bool).scatter_(-1, path, True)[:, 1:]
