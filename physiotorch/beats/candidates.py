"""The moments that could be beats, and what each channel shows of them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.evidence import Evidence
from physiotorch.beats.features import FRAME, frames
from physiotorch.dsp.masked import pack, weighted_mean
from physiotorch.dsp.windows import TINY, moving_max
from physiotorch.dtw.shapes import shapes_at
from physiotorch.signals.rate import CELL

APART_S = 0.1  # a candidate is the highest peak this far to each side
LEAST_ODDS = -3.0  # a peak that is less likely than 1 in 20 is never made a beat
SEARCH_S = 0.064  # for a pulse's own upstroke, around where it is due
TRUST_S = 0.16  # trust is the mean of five frames this far apart, of those that have a signal
PULSE_SHARE = 0.5  # against a lead that is as clean
TRUST_POWER, LEAST_WEIGHT = 2, 1e-4  # one clean channel outweighs several noisy ones, and the least bad still counts


class Candidates(NamedTuple):
    """(batch, n, ...) in order of time. Positions are in samples."""

    real: Tensor  # false for padding
    position: Tensor
    log_odds: Tensor
    p_types: Tensor  # (batch, n, type)
    seen_at: Tensor  # (batch, n, channel): each channel's own QRS or upstroke
    belief: Tensor  # (batch, n, channel) that it shows one
    weight: Tensor  # (batch, n, channel) from 0 to 1
    shapes: Tensor  # (batch, n, channel, time)


def find_candidates(evidence: Evidence, is_lead: Tensor, allowed: Tensor) -> Candidates:
    """The network's peaks in the `allowed` frames (batch, frame)."""
    output, apart, last = evidence.output, frames(APART_S), allowed.shape[-1] - 1
    highest = (output.peak >= moving_max(output.peak, apart, apart)) & allowed & (output.near > LEAST_ODDS)
    real, offset = highest.unflatten(-1, (-1, CELL // FRAME)).max(-1)
    cell = pack(real)
    frame = cell * (CELL // FRAME) + offset.gather(-1, cell)
    position = _vertex(output.peak, frame)
    p_types = output.types.take_along_dim(frame[..., None], 1).softmax(-1)

    due, reach = frame[:, None] + evidence.delay.take_along_dim(frame[:, None], -1), frames(SEARCH_S)
    around = (due[..., None] + torch.arange(-reach, reach + 1, device=frame.device)).clamp(0, last)
    belief, best = evidence.belief.gather(-1, around.flatten(-2)).view(around.shape).max(-1)
    upstroke = _vertex(evidence.belief, around.gather(-1, best[..., None])[..., 0])
    seen_at = torch.where(is_lead[..., None], position[:, None], upstroke)
    nearby = (due[..., None] + frames(TRUST_S) * torch.arange(-2, 3, device=frame.device)).clamp(0, last)
    trust = evidence.trust.gather(-1, nearby.flatten(-2)).view(nearby.shape)
    trust = weighted_mean(trust, trust > 0) * (trust[..., 2] > 0)
    inside = (due >= 0) & (due <= last)
    weight = trust**TRUST_POWER * evidence.agreement[..., None] * inside + LEAST_WEIGHT * (trust > 0)
    shapes = shapes_at(evidence.wave, seen_at.round().long())
    by_channel = (x.transpose(1, 2) for x in (seen_at, belief, weight, shapes))
    return Candidates(real.gather(-1, cell), position, output.near.gather(-1, frame), p_types, *by_channel)


def chosen(candidates: Candidates, kept: Tensor) -> Candidates:
    """Those that are `kept` (batch, n). The padding repeats the last one, as the end of an unpadded row would."""
    order = pack(kept)
    real, item = kept.gather(-1, order), torch.arange(len(kept), device=kept.device)[:, None]
    order = (order * real).cummax(-1).values
    return Candidates._make(field[item, order] for field in candidates)._replace(real=real)


def channel_shares(weight: Tensor, is_lead: Tensor) -> Tensor:
    """(batch, n, channel) weights -> shares that add up to 1."""
    return F.normalize(weight * torch.where(is_lead, 1, PULSE_SHARE)[:, None], p=1, dim=-1, eps=TINY**3)


def frame_of(position: Tensor, evidence: Evidence) -> Tensor:
    return (position / FRAME).long().clamp(0, evidence.readable.shape[-1] - 1)


def _vertex(curve: Tensor, frame: Tensor) -> Tensor:
    """The top of a parabola through `curve` around each `frame`, in samples."""
    left, top, right = (curve.gather(-1, (frame + k).clamp(0, curve.shape[-1] - 1)) for k in (-1, 0, 1))
    fraction = ((right - left) / (2 * (2 * top - left - right)).clamp_min(TINY)).clamp(-0.5, 0.5)
    return FRAME * (frame + fraction) + (FRAME - 1) / 2
