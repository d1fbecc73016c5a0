"""Candidate beats: the peaks of the network's output, and what each channel shows at them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.evidence import Evidence
from physiotorch.beats.features import FRAME, frames
from physiotorch.dsp.masked import pack, weighted_mean
from physiotorch.dsp.windows import TINY, moving_max, vertex_offset
from physiotorch.dtw.shapes import shapes_at
from physiotorch.signals.rate import CELL

APART_S = 0.1  # a candidate is the highest peak within this distance
LEAST_ODDS = -3.0  # a peak that is less likely than 1 in 20 is never made a beat
SEARCH_S = 0.064  # how far from its expected time a pulse's upstroke is searched for
TRUST_S = 0.16  # a candidate's trust is the mean of five frames this far apart, skipping those without a signal
PULSE_SHARE = 0.5  # the weight of a pulse channel relative to an equally clean lead
TRUST_POWER = 2  # lets one clean channel outweigh several noisy ones
LEAST_WEIGHT = 1e-4  # keeps the weight of any channel with a signal above 0


class Candidates(NamedTuple):
    """(batch, n, ...) in order of time. Positions are in samples."""

    real: Tensor  # false for padding
    position: Tensor
    log_odds: Tensor
    p_types: Tensor  # (batch, n, type)
    seen_at: Tensor  # (batch, n, channel): each channel's own QRS or upstroke
    belief: Tensor  # (batch, n, channel): the probability that the channel shows one
    weight: Tensor  # (batch, n, channel) from 0 to 1
    shapes: Tensor  # (batch, n, channel, time)


def find_candidates(evidence: Evidence, is_lead: Tensor, allowed: Tensor) -> Candidates:
    """The network's peaks in the `allowed` frames (batch, frame)."""
    output = evidence.output
    last_frame = allowed.shape[-1] - 1
    apart = frames(APART_S)
    is_peak = (output.peak >= moving_max(output.peak, apart, apart)) & allowed & (output.near > LEAST_ODDS)
    has_peak, offset = is_peak.unflatten(-1, (-1, CELL // FRAME)).max(-1)  # at most one per cell
    cell = pack(has_peak)
    frame = cell * (CELL // FRAME) + offset.gather(-1, cell)
    position = _vertex(output.peak, frame)

    # Look for each channel's peak around the frame that its delay predicts.
    expected = frame[:, None] + evidence.delay.take_along_dim(frame[:, None], -1)
    reach = frames(SEARCH_S)
    searched = (expected[..., None] + torch.arange(-reach, reach + 1, device=frame.device)).clamp(0, last_frame)
    belief, best = evidence.belief.gather(-1, searched.flatten(-2)).view(searched.shape).max(-1)
    upstroke = _vertex(evidence.belief, searched.gather(-1, best[..., None])[..., 0])
    seen_at = torch.where(is_lead[..., None], position[:, None], upstroke)

    # Weight each channel by its trust around that frame. A trust of 0 means that there is no signal.
    nearby = (expected[..., None] + frames(TRUST_S) * torch.arange(-2, 3, device=frame.device)).clamp(0, last_frame)
    nearby_trust = evidence.trust.gather(-1, nearby.flatten(-2)).view(nearby.shape)
    has_signal = nearby_trust[..., 2] > 0
    trust = weighted_mean(nearby_trust, nearby_trust > 0) * has_signal
    inside = (expected >= 0) & (expected <= last_frame)
    weight = trust**TRUST_POWER * evidence.agreement[..., None] * inside + LEAST_WEIGHT * (trust > 0)

    return Candidates(
        real=has_peak.gather(-1, cell),
        position=position,
        log_odds=output.near.gather(-1, frame),
        p_types=output.types.take_along_dim(frame[..., None], 1).softmax(-1),
        seen_at=seen_at.transpose(1, 2),
        belief=belief.transpose(1, 2),
        weight=weight.transpose(1, 2),
        shapes=shapes_at(evidence.wave, seen_at.round().long()).transpose(1, 2),
    )


def chosen(candidates: Candidates, kept: Tensor) -> Candidates:
    """The `kept` (batch, n) candidates. Padding repeats the last one, so a padded row behaves like an unpadded one."""
    order = pack(kept)
    real = kept.gather(-1, order)
    item = torch.arange(len(kept), device=kept.device)[:, None]
    order = (order * real).cummax(-1).values
    return Candidates._make(field[item, order] for field in candidates)._replace(real=real)


def channel_shares(weight: Tensor, is_lead: Tensor) -> Tensor:
    """(batch, n, channel) weights -> shares that add up to 1."""
    return F.normalize(weight * torch.where(is_lead, 1, PULSE_SHARE)[:, None], p=1, dim=-1, eps=TINY**3)


def frame_of(position: Tensor, evidence: Evidence) -> Tensor:
    return (position / FRAME).long().clamp(0, evidence.readable.shape[-1] - 1)


def _vertex(curve: Tensor, frame: Tensor) -> Tensor:
    """The position of the peak at each `frame` of `curve`, in samples, by parabolic interpolation."""
    fraction = vertex_offset(curve, frame).clamp(-0.5, 0.5)
    return FRAME * (frame + fraction) + (FRAME - 1) / 2
