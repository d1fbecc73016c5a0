"""Pair each pulse with its QRS. Signal quality, pulse arrival times and alarm explanations all use this pairing."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.result import CONFIDENT, TRUSTED

RISE_S = 0.04  # from a pulse's onset to its steepest upstroke, to which the delay is measured
TOLERANCE_S = 0.064  # two frames of the delay; 99% of clean ICU pulses lie this near to where it puts them


def shown_by_a_lead(second: Tensor, confidence: Tensor, lead_trust: Tensor) -> Tensor:
    """(..., beat): the confident beats in a trusted lead. A beat found from pulses alone would only confirm itself.

    Args:
        second, confidence: (..., beat) each beat's time on the axis of `lead_trust`, and its probability.
        lead_trust: (..., second) of the best lead.
    """
    trust = lead_trust.gather(-1, second.long().clamp(0, lead_trust.shape[-1] - 1))
    return (confidence >= CONFIDENT) & (trust >= TRUSTED)


def pair_pulses(onset_s: Tensor, delay_s: Tensor, qrs_s: Tensor) -> Tensor:
    """(pulse,): the time of each pulse's QRS, or NaN if there is none where the channel's delay predicts it.

    Args:
        onset_s, delay_s: (pulse,) each pulse's onset, and the channel's delay at that time (NaN if unknown).
        qrs_s: (qrs,) in order.
    """
    expected_s = onset_s + RISE_S - delay_s
    qrs_s = F.pad(F.pad(qrs_s, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    after = torch.searchsorted(qrs_s, expected_s.nan_to_num())
    earlier_s = qrs_s[after - 1]
    later_s = qrs_s[after]
    nearest_s = torch.where(expected_s - earlier_s < later_s - expected_s, earlier_s, later_s)
    return torch.where((nearest_s - expected_s).abs() < TOLERANCE_S, nearest_s, torch.nan)
