"""Which QRS each pulse belongs to. Quality, arrival times and the alarms' reasons all go by this one pairing."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.result import CONFIDENT, TRUSTED

RISE_S = 0.04  # from a pulse's onset to its steepest upstroke, to which the delay is measured
TOLERANCE_S = 0.064  # two frames of the delay; 99% of clean ICU pulses lie this near to where it puts them


def shown_by_a_lead(second: Tensor, confidence: Tensor, lead_trust: Tensor) -> Tensor:
    """(..., beat): those that a pulse can be paired with. A beat that only pulses show would confirm itself.

    Args:
        second, confidence: (..., beat) each one's time on the axis of `lead_trust`, and its probability.
        lead_trust: (..., second) of the best lead.
    """
    trust = lead_trust.gather(-1, second.long().clamp(0, lead_trust.shape[-1] - 1))
    return (confidence >= CONFIDENT) & (trust >= TRUSTED)


def pair_pulses(onset_s: Tensor, delay_s: Tensor, qrs_s: Tensor) -> Tensor:
    """(pulse,): the time of each pulse's own QRS, or NaN if there is none where its channel's delay puts it.

    Args:
        onset_s, delay_s: (pulse,) its onset, and its channel's delay at that time, which is NaN if it is not known.
        qrs_s: (qrs,) in order.
    """
    due_s = onset_s + RISE_S - delay_s
    qrs_s = F.pad(F.pad(qrs_s, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    after = torch.searchsorted(qrs_s, due_s.nan_to_num())
    earlier_s = qrs_s[after - 1]
    later_s = qrs_s[after]
    nearest_s = torch.where(due_s - earlier_s < later_s - due_s, earlier_s, later_s)
    return torch.where((nearest_s - due_s).abs() < TOLERANCE_S, nearest_s, torch.nan)
