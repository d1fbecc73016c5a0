"""The Viterbi algorithm: the subsequence of candidates with the highest total score."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dtw.steps import define_step

LOOKBACK = 10  # candidates; a longer step is a pause, which has a fixed cost


def best_path(score: Tensor, step_cost: Tensor, pause_cost: Tensor, backend: str = "auto") -> Tensor:
    """(span, n): whether each candidate is on the best path.

    Args:
        score: (span, n) what each candidate adds to a path.
        step_cost: (span, n, LOOKBACK) the cost of reaching it from each recent candidate, oldest first.
        pause_cost: (span, n) the cost of reaching it from any older one.
    """
    gain = score[..., None] - torch.cat([pause_cost[..., None], step_cost], -1)
    return _operator(gain, backend)


def _reference(gain: Tensor) -> Tensor:
    """`gain` (span, n, 1 + LOOKBACK) scores each transition into a candidate: a pause, then each recent step."""
    return _backtrack(*_forward_pass(gain))


def _forward_pass(gain: Tensor) -> tuple[Tensor, Tensor]:
    """(span, n) each: the best total of a path that ends at each candidate, and that path's last transition."""
    recent_totals = torch.full_like(gain[:, 0, 1:], -torch.inf)
    best_older_total = torch.zeros_like(recent_totals[:, :1])  # 0, since a path may start at any candidate
    totals = []
    transitions = []
    for candidate_gain in gain.unbind(1):
        predecessor_totals = torch.cat([best_older_total, recent_totals], -1)
        total, transition = (predecessor_totals + candidate_gain).max(-1, keepdim=True)
        totals.append(total)
        transitions.append(transition)

        # Slide the window. The oldest recent candidate can now be reached only across a pause.
        best_older_total = torch.maximum(best_older_total, recent_totals[:, :1])
        recent_totals = torch.cat([recent_totals[:, 1:], total], -1)
    return torch.cat(totals, -1), torch.cat(transitions, -1)


def _backtrack(total: Tensor, transition: Tensor) -> Tensor:
    """Follow the back pointers from the best node. Node 0 is the start, and node n + 1 is candidate n."""
    count = total.shape[-1]
    total = F.pad(total, (1, 0))
    best_so_far = total.cummax(-1).indices  # ties go to the later node
    oldest = torch.arange(count, device=total.device) - LOOKBACK
    parent = torch.where(transition == 0, best_so_far[:, oldest.clamp_min(0)], oldest + transition)
    parent = F.pad(parent.clamp_min(0), (1, 0))
    path = best_so_far[:, -1:]
    for _ in range(count.bit_length()):  # pointer doubling: each round doubles the traced length
        path = torch.cat([path, parent.gather(-1, path)], -1)
        parent = parent.gather(-1, parent)
    return torch.zeros_like(total, dtype=torch.bool).scatter_(-1, path, True)[:, 1:].contiguous()


_operator = define_step(
    "best_path", "Tensor gain", "Tensor", _reference, lambda gain: gain.new_empty(gain.shape[:2], dtype=torch.bool)
)
