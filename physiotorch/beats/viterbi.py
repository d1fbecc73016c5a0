"""The Viterbi algorithm over candidates: which of them, taken in order, have the greatest total."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dtw.steps import define_step

LOOKBACK = 10  # candidates; a longer step is a pause, at a fixed price


def best_path(score: Tensor, step_cost: Tensor, pause_cost: Tensor, backend: str = "auto") -> Tensor:
    """(span, n) bool. `step_cost` (span, n, LOOKBACK) is from each recent candidate, `pause_cost` from any older."""
    gain = score[..., None] - torch.cat([pause_cost[..., None], step_cost], -1)
    return _operator(gain, backend)


def _reference(gain: Tensor) -> Tensor:
    """`gain` (span, n, 1 + LOOKBACK) is what each way into a candidate adds: a pause, or a step from a recent one."""
    return _backtrack(*_forward_pass(gain))


def _forward_pass(gain: Tensor) -> tuple[Tensor, Tensor]:
    """(span, n) each: the best total of a path that ends in each candidate, and the way by which it arrives."""
    recent = torch.full_like(gain[:, 0, 1:], -torch.inf)
    before_a_pause = torch.zeros_like(recent[:, :1])  # a path may also start here
    totals, ways = [], []
    for own in gain.unbind(1):
        total, way = (torch.cat([before_a_pause, recent], -1) + own).max(-1, keepdim=True)
        before_a_pause = torch.maximum(before_a_pause, recent[:, :1])
        recent = torch.cat([recent[:, 1:], total], -1)
        totals.append(total)
        ways.append(way)
    return torch.cat(totals, -1), torch.cat(ways, -1)


def _backtrack(total: Tensor, way: Tensor) -> Tensor:
    """Node 0 is the start, and node n + 1 is candidate n."""
    count = total.shape[-1]
    total = F.pad(total, (1, 0))
    leader = total.cummax(-1).indices  # the best node so far, and of equals the last
    oldest = torch.arange(count, device=total.device) - LOOKBACK
    parent = torch.where(way == 0, leader[:, oldest.clamp_min(0)], oldest + way)
    parent = F.pad(parent.clamp_min(0), (1, 0))
    path = leader[:, -1:]
    for _ in range(count.bit_length()):  # pointer doubling: each round doubles the traced length
        path = torch.cat([path, parent.gather(-1, path)], -1)
        parent = parent.gather(-1, parent)
    return torch.zeros_like(total, dtype=torch.bool).scatter_(-1, path, True)[:, 1:].contiguous()


_operator = define_step(
    "best_path", "Tensor gain", "Tensor", _reference, lambda gain: gain.new_empty(gain.shape[:2], dtype=torch.bool)
)
