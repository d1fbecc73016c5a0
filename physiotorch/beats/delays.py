"""How far each channel trails the QRS, and whether it follows the heart at all."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.channels import credit, usual_delay
from physiotorch.beats.evidence import Evidence
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import moving_sum, triangular_sum
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, cells, in_cells, nearby, samples

EARLIEST_S, LATEST_S = -0.1, 0.85
LEAD_SPREAD_S, PULSE_SPREAD_S = 0.06, 0.35  # around the usual delay; it settles which beat a pulse belongs to
JITTER_S = 0.016
AGREEMENT_S = 0.06
TRACKING_S = 15.0
LEAST_BEATS = 2.0  # clean beats that it takes to measure anything
GOOD_LEAD = 0.25  # of the best lead's clean beats


class Delays(NamedTuple):
    delay: Tensor  # (span, channel, cell) in samples
    measured: Tensor  # (span, channel) against an ECG, not assumed
    agreement: Tensor  # (span, channel) the share of beats that it has in common with the anchor while both are clean
    anchor: Tensor  # (span, 1) the channel that the others are timed against


def learn_delays(signals: Signals, evidence: Evidence) -> Delays:
    clean = evidence.trust.square()
    sure = evidence.belief * clean
    anchor = _choose_anchor(signals, sure.sum(-1))
    anchor_at, anchor_sure, anchor_clean = (
        x.take_along_dim(anchor[..., None], 1).expand_as(x) for x in (evidence.position, sure, clean)
    )
    qrs = anchor_at - usual_delay(signals).gather(1, anchor)[..., None].long()

    radius = cells(LATEST_S) + 1
    lag = nearby(evidence.position, anchor_at, radius) - qrs[..., None]
    votes = nearby(sure, anchor_at, radius) * anchor_sure[..., None]
    commonest = _commonest_lag(signals, lag.flatten(-2), votes.flatten(-2))

    residual = lag - commonest[..., None, None]
    votes = votes * (residual.abs() <= samples(AGREEMENT_S))
    overall = weighted_mean(residual.flatten(-2), votes.flatten(-2))[..., None]
    weight, shift, reach = votes.sum(-1), (votes * residual).sum(-1), cells(TRACKING_S)
    drift = (moving_sum(shift, reach, reach) + overall) / (moving_sum(weight, reach, reach) + 1)
    shared = weight.sum(-1)
    measured = shared > LEAST_BEATS
    delay = torch.where(measured[..., None], commonest[..., None] + drift, usual_delay(signals)[..., None])

    due = (anchor_sure * in_cells(clean, qrs + delay)).sum(-1)
    offered = (sure * in_cells(anchor_clean, evidence.position - delay)).sum(-1)
    agreement = ((shared + LEAST_BEATS) / (torch.maximum(due, offered) + LEAST_BEATS)).clamp_max(1)
    return Delays(delay, measured & signals.is_kind(Kind.ECG).gather(1, anchor), agreement, anchor)


def _choose_anchor(signals: Signals, clean_beats: Tensor) -> Tensor:
    """The first good ECG lead, so that noise seldom changes the choice; without one, the cleanest channel."""
    of_leads = clean_beats * signals.is_kind(Kind.ECG)
    good = (of_leads > GOOD_LEAD * of_leads.amax(-1, keepdim=True)) & (of_leads > LEAST_BEATS)
    return torch.where(good.any(-1), good.int().argmax(-1), (clean_beats * credit(signals)).argmax(-1))[:, None]


def _commonest_lag(signals: Signals, lag: Tensor, votes: Tensor) -> Tensor:
    """The peak (span, channel) of the histogram of `lag` (span, channel, n), leaning to the usual delay."""
    low, high = samples(EARLIEST_S), samples(LATEST_S)
    lags = torch.arange(low, high + 1, device=lag.device)
    histogram = votes.new_zeros(*lag.shape[:2], len(lags))
    histogram.scatter_add_(-1, lag.clamp(low, high) - low, votes * ((lag >= low) & (lag <= high)))
    spread = torch.where(signals.is_kind(Kind.ECG), LEAD_SPREAD_S, PULSE_SPREAD_S)[..., None] * FS
    prior = (-((lags - usual_delay(signals)[..., None]) / spread).square() / 2).exp()
    return lags[(triangular_sum(histogram, samples(JITTER_S)) * prior).argmax(-1)]
