"""What tells an irregular heart from a moving sensor: a heart's pulses differ only as their intervals explain."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import TINY, unit_shape
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import samples

RHYTHM_FAULTS = ("upstroke", "like", "like_interval", "like_height", "unexplained_height", "late_rise", "rise_time")
REACH = 3  # pulses to each side
POINTS, UPSTROKE_POINTS = 24, 12
LEAD_S, LONGEST_S = 0.05, 0.7  # pulses are compared from before their onsets, as far as the shorter one lasts
STEEPEST_FILLING = 2.5  # the most that a pulse's log height grows with the log interval before it
FLOOR = 0.003  # differences below this say nothing, so logarithms stop there
WORST_RATIO = 2.5


def rhythm_faults(pulses: Pulses, usual_length: Tensor, log_rise: Tensor) -> Tensor:
    """(pulse, RHYTHM_FAULTS), each larger for a worse pulse. `usual_length` is in samples."""
    lead, span = samples(LEAD_S), usual_length.clamp_max(samples(LONGEST_S))
    slope = pulses.cut(pulses.smooth, span + lead, lead, POINTS + 1).diff()
    inside = torch.linspace(0, 1, POINTS, device=slope.device) * (span + lead)[:, None] < pulses.length[:, None]
    earlier_length, follows = pulses.shifted(pulses.length, 1)
    before = earlier_length.where(follows, usual_length).clamp_min(1).log()
    other, exists = pulses.neighbours(REACH)

    own = slope * inside
    shared = torch.einsum("pt,pkt->pk", own, own[other])
    energies = (
        torch.einsum("pt,pkt->pk", x, y[other]) for x, y in ((own**2, inside.float()), (inside.float(), own**2))
    )
    mismatch = (1 - shared / (next(energies) * next(energies)).sqrt().clamp_min(TINY)).masked_fill(~exists, 1)
    likest = (before[other] - before[:, None]).abs().masked_fill(~exists, torch.inf).argmin(-1, keepdim=True)

    upstroke = unit_shape(slope[:, :UPSTROKE_POINTS])
    usual_upstroke = F.normalize((upstroke[other] * exists[..., None]).sum(1), dim=-1, eps=TINY)
    rising = (own[:, :UPSTROKE_POINTS].relu().square() + TINY).double()
    rise_time = weighted_mean(torch.arange(1, UPSTROKE_POINTS + 1, device=slope.device), rising / rising.amax(-1, True))
    mismatches = [1 - (upstroke * usual_upstroke).sum(-1), mismatch.amin(-1), mismatch.gather(-1, likest)[:, 0]]
    ratios = [
        (log_rise - log_rise[other].gather(-1, likest)[:, 0]).abs(),
        _unexplained(log_rise, before, other, exists),
        own[:, UPSTROKE_POINTS:].relu().sum(-1) / log_rise.exp(),
        (rise_time / weighted_mean(rise_time[other], exists).clamp_min(1)).clamp_min(TINY).log().abs().float(),
    ]
    logs = (torch.stack(mismatches, -1).clamp(0, 1) + FLOOR).log()
    return torch.cat([logs, torch.stack(ratios, -1).clamp(0, WORST_RATIO)], -1)


def _unexplained(log_rise: Tensor, before: Tensor, other: Tensor, exists: Tensor) -> Tensor:
    """How far each height lies from a line through the pulses around it, against the intervals before them."""
    weight = F.pad(exists, (1, 0), value=True).float()
    x, y = (torch.cat([own[:, None], own[other]], -1) for own in (before, log_rise))
    x, y = (own - weighted_mean(own, weight)[:, None] for own in (x, y))
    filling = ((weight * x * y).sum(-1) / ((weight * x * x).sum(-1) + FLOOR)).clamp(0, STEEPEST_FILLING)
    return (y[:, 0] - filling * x[:, 0]).abs()
