"""Candidate beats: the beat network's peaks, and the features by which the rhythm network rescores them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.evidence import FrameEvidence
from physiotorch.beats.features import FRAME, frames
from physiotorch.dsp.masked import pack, rows_at, shares, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, moving_max, vertex_offset
from physiotorch.dtw.shapes import mean_shapes, shapes_at
from physiotorch.signals.rate import CELL, FS, samples

APART_S = 0.1  # a candidate is the highest peak within this distance
LEAST_ODDS = -3.0  # a peak that is less likely than 1 in 20 is never made a beat
SEARCH_S = 0.064  # how far from its expected time a pulse's upstroke is searched for
TRUST_S = 0.16  # a candidate's trust is the mean of five frames this far apart, skipping those without a signal
PULSE_SHARE = 0.5  # the weight of a pulse channel relative to an equally clean lead
TRUST_POWER = 2  # lets one clean channel outweigh several noisy ones
LEAST_WEIGHT = 1e-4  # keeps the weight of any channel with a signal above 0

CANDIDATE_FEATURES = 23  # the number that `describe_candidates` stacks
LOGIT_SCALE = 4.0  # brings a sure candidate's log-odds near 2
GAP_S = (0.1, 1.5)  # no two candidates are closer, and a more distant one is irrelevant
USUAL_GAP_S = 0.5  # centers the log of the gap near 0
QRS_AFTER_P_S = 0.2  # the upper limit of a normal PR interval
QRS_REACH_S = 0.064  # a candidate's amplitude is measured this far to each side
LEAST_LEVEL = 0.05  # bounds the log of the level in a flat stretch
GREATEST_LOG_RATIO = 4.0  # bounds the log of a ratio of amplitudes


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


def find_candidates(evidence: FrameEvidence, is_lead: Tensor, allowed: Tensor) -> Candidates:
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
        shapes=shapes_at(evidence.wave, seen_at.round().long()).transpose(1, 2).contiguous(),
    )


def chosen(candidates: Candidates, order: Tensor, real: Tensor) -> Candidates:
    """The candidates at `order` (batch, n). Padding repeats the last `real` one, so that it changes no result."""
    items, count = candidates.real.shape
    place = (order * real).cummax(-1).values + count * torch.arange(items, device=order.device)[:, None]
    return Candidates(real, *(rows_at(field.flatten(0, 1), place) for field in candidates[1:]))


def channel_shares(weight: Tensor, is_lead: Tensor) -> Tensor:
    """(batch, n, channel) weights -> shares that add up to 1."""
    return shares(weight * torch.where(is_lead, 1, PULSE_SHARE)[:, None], TINY**3)


def frame_of(position: Tensor, evidence: FrameEvidence) -> Tensor:
    return (position / FRAME).long().clamp(0, evidence.readable.shape[-1] - 1)


def _vertex(curve: Tensor, frame: Tensor) -> Tensor:
    """The position of the peak at each `frame` of `curve`, in samples, by parabolic interpolation."""
    fraction = vertex_offset(curve, frame).clamp(-0.5, 0.5)
    return FRAME * (frame + fraction) + (FRAME - 1) / 2


def describe_candidates(candidates: Candidates, evidence: FrameEvidence, is_lead: Tensor) -> Tensor:
    """(batch, n, CANDIDATE_FEATURES)."""
    frame = frame_of(candidates.position, evidence)
    share = channel_shares(candidates.weight, is_lead)
    from_network = [
        candidates.log_odds / LOGIT_SCALE,
        evidence.output.peak.gather(-1, frame) / LOGIT_SCALE,
        evidence.readable.gather(-1, frame),
        evidence.fibrillation.gather(-1, frame),
        *candidates.p_types.unbind(-1),
    ]
    from_channels = [
        *_support(candidates, is_lead),
        *_support(candidates, ~is_lead),
        evidence.level.gather(-1, frame).clamp_min(LEAST_LEVEL).log(),
        _is_cut_off(frame, evidence),
    ]
    from_other_candidates = [
        _template_match(candidates, share),
        *_gaps(candidates),
        *_sizes(candidates, evidence, share),
        *_likenesses(candidates, share, 1),
        *_likenesses(candidates, share, 2),
    ]
    return torch.stack(from_network + from_channels + from_other_candidates, -1) * candidates.real[..., None]


def _support(candidates: Candidates, among: Tensor) -> list[Tensor]:
    """The highest weight `among` some channels (batch, channel), and their vote from -1 to 1 times that weight."""
    weight = candidates.weight * among[:, None]
    best = weight.amax(-1)
    return [best, best * weighted_mean(2 * candidates.belief - 1, weight)]


def _is_cut_off(frame: Tensor, evidence: FrameEvidence) -> Tensor:
    """Whether the signal ends so soon after a candidate that it could be the P wave of the next beat."""
    has_signal = F.pad(evidence.level > 0, (0, 1))
    later = (frame + frames(QRS_AFTER_P_S)).clamp_max(has_signal.shape[-1] - 1)
    return ~has_signal.gather(-1, later)


def _template_match(candidates: Candidates, share: Tensor) -> Tensor:
    """The correlation with the closest beat type's templates, with the channels weighted by `share`."""
    sureness = candidates.log_odds.sigmoid().square() * candidates.real
    members = candidates.p_types.mT[:, None] * (candidates.weight * sureness[..., None]).mT[:, :, None]
    templates = mean_shapes(candidates.shapes.transpose(1, 2), members).transpose(1, 2)  # (batch, type, channel, time)

    similarity = (candidates.shapes * share[..., None]).flatten(2) @ templates.flatten(2).mT
    return 4 * similarity.amax(-1).relu() - 3  # rescaled so that a doubtful match is 0 and a perfect one is 1


def _gaps(candidates: Candidates) -> list[Tensor]:
    """The log of the time to the previous candidate, and to the next."""
    gap_s = (candidates.position.diff() / FS).clamp(*GAP_S).where(candidates.real[:, 1:], GAP_S[1])
    return [(F.pad(gap_s, side, value=GAP_S[1]) / USUAL_GAP_S).log() for side in ((1, 0), (0, 1))]


def _sizes(candidates: Candidates, evidence: FrameEvidence, share: Tensor) -> list[Tensor]:
    """Log amplitude relative to the usual beat and to each adjacent candidate, which the beat network barely sees."""
    reach = samples(QRS_REACH_S)
    waves = excerpts(evidence.wave, candidates.seen_at.mT.round().long(), reach, reach)
    log_size = (waves.amax(-1) - waves.amin(-1)).mT.clamp_min(TINY).log()
    sureness = candidates.log_odds.sigmoid() * candidates.real
    usual = weighted_mean(log_size, candidates.weight * sureness[..., None], 1)[:, None]
    growth = (log_size.diff(dim=1) * share[:, 1:]).sum(-1) * candidates.real[:, 1:]
    ratios = [((log_size - usual) * share).sum(-1), F.pad(growth, (1, 0)), F.pad(-growth, (0, 1))]
    return [ratio.clamp(-GREATEST_LOG_RATIO, GREATEST_LOG_RATIO) for ratio in ratios]


def _likenesses(candidates: Candidates, share: Tensor, lag: int) -> list[Tensor]:
    """The correlation with the candidates `lag` places before and after.

    An IABP marker resembles the previous marker, but not the QRS in between.
    """
    correlation = (candidates.shapes[:, lag:] * candidates.shapes[:, :-lag]).sum(-1)
    likeness = (correlation * share[:, lag:]).sum(-1) * candidates.real[:, lag:]
    count = candidates.real.shape[-1]
    return [F.pad(2 * likeness, side)[:, :count] for side in ((lag, 0), (0, lag))]
