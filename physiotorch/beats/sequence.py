"""What the rhythm network is told about a sequence of beats: their intervals, and how each compares with the others.

Comparisons with the patient's own beats carry over to other hospitals and leads, where raw shapes do not. So only the
P wave is also given as samples.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.candidates import Candidates
from physiotorch.beats.network import BEAT_TYPES
from physiotorch.dsp.masked import pick, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, moving_sum, neighbours, unit_shape
from physiotorch.dtw.shapes import mean_shapes, warped_match
from physiotorch.signals.rate import FS, samples

TIMING_FEATURES, TYPE_FEATURES, LEAD_FEATURES = 17, 12, 52
VENTRICULAR = BEAT_TYPES.index("ventricular")
INTERVAL_S = (0.14, 3.0)  # no two beats are closer, and a longer pause tells no more
NEAR, FAR = 4, 15  # beats to each side: the present pace, and the one that a short run departs from
SUDDEN = 0.12  # of the pace, from one beat to the next: the sinus node never changes it by so much for good
SLOW_QUANTILE = 0.8
LEAST_CHANGE = 0.003  # of an interval, about the error of timing: only a pacemaker is steadier
LIKENESS = 20.0  # a beat counts e times less as another's like for each 1 / LIKENESS of correlation that they lack
CHANGE_SCALE = 0.05  # larger changes of an interval are compressed
FLOOR = 0.01  # keeps a logarithm near 0 where the difference is only noise
BEFORE, AFTER = samples(0.32), samples(0.4)  # from before a long PR interval to the end of the T wave
QRS_START, QRS_END = BEFORE - samples(0.064), BEFORE + samples(0.112)
P_WAVE, QRS, T_WAVE = slice(0, QRS_START, 2), slice(QRS_START, QRS_END), slice(QRS_END, None, 3)
P_GAIN = 4.0  # a P wave is about a quarter of the QRS's root mean square


class BeatSequence(NamedTuple):
    """(batch, beat, ...). The `real` beats come first."""

    real: Tensor
    timing: Tensor  # (batch, beat, TIMING_FEATURES)
    types: Tensor  # (batch, beat, TYPE_FEATURES); the first three are the log-probabilities of the beat's likes
    leads: Tensor  # (batch, beat, lead, LEAD_FEATURES)
    weight: Tensor  # (batch, beat, lead): 0 where there is no lead


def describe_beats(
    beats: Candidates, confidence: Tensor, wave: Tensor, is_lead: Tensor, columns: list[int]
) -> BeatSequence:
    """`wave` is (batch, channel, time), and `columns` are the channels that are a lead in any item."""
    weight = pick(beats.weight * is_lead[:, None] * beats.real[..., None], columns)
    shapes = pick(beats.shapes, columns, 2)
    timing, earliness = _timing(beats.position, beats.real, confidence)
    of_likes = _mean_of_likes(torch.cat([beats.p_types, earliness], -1), shapes, weight)
    p_of_likes, earliness_of_likes = of_likes.split(len(BEAT_TYPES), -1)
    p_of_span = weighted_mean(beats.p_types, weight.amax(-1, keepdim=True), 1)[:, None].expand_as(beats.p_types)
    log_p = torch.cat([p_of_likes, beats.p_types, p_of_span], -1).add(FLOOR**1.5).log()
    types = torch.cat([log_p, earliness_of_likes, weight.amax(-1, keepdim=True)], -1)

    usualness = (weight * (1 - p_of_likes[..., VENTRICULAR, None]).square()).mT
    centres = beats.position.round().long()[:, None].expand(-1, len(columns), -1)
    waves = excerpts(pick(wave, columns, 1), centres, BEFORE, AFTER)
    leads = _compare(waves, shapes.transpose(1, 2), usualness, weight.mT)
    return BeatSequence(beats.real, timing, types, leads.transpose(1, 2), weight)


def _timing(position: Tensor, real: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor]:
    """The features, and (batch, beat, 2) the intervals before and after each beat against the pace."""
    follows = real & _earlier(real, 1)
    interval = (hold_edges(position, 1, 0).diff() / FS).clamp(*INTERVAL_S).log()
    near_pace = _median(interval, follows, NEAR)
    far_pace = _median(interval, follows, FAR)
    before = interval.where(follows, near_pace)
    is_followed = F.pad(follows[:, 1:], (0, 1))
    after = F.pad(interval[:, 1:], (0, 1)).where(is_followed, near_pace)

    def irregularity(lag: int, radius: int) -> Tensor:
        """Bigeminy repeats at a lag of 2 and trigeminy at 3, but atrial fibrillation at none."""
        change = (interval - _earlier(interval, lag)).abs()
        return (_median(change, follows & _earlier(follows, lag), radius) / LEAST_CHANGE).log1p() / 2

    # A run of supraventricular beats may outlast the network's reach. It is fast for the span, and began suddenly.
    step = hold_edges(near_pace, 1, 0).diff() * follows
    level = (step * (step.abs() > SUDDEN)).cumsum(-1)
    against_span = [
        near_pace - quantile(interval, follows)[:, None],
        near_pace - quantile(interval, follows, SLOW_QUANTILE)[:, None],
        level - quantile(level, follows)[:, None],
    ]
    nearby = [before - near_pace, after - near_pace, before - far_pace, after - before]
    changes = (torch.stack(nearby + against_span, -1) / CHANGE_SCALE).asinh() / 2
    spreads = [irregularity(1, NEAR), irregularity(1, FAR), irregularity(2, FAR), irregularity(3, FAR)]
    others = [before, after, far_pace, *spreads, follows, is_followed, confidence]
    return torch.cat([changes, torch.stack(others, -1)], -1), changes[..., :2]


def _mean_of_likes(values: Tensor, shapes: Tensor, weight: Tensor) -> Tensor:
    """(batch, beat, value): the mean over all beats, by their trust and likeness. That is what attention computes."""
    share = F.normalize(weight, p=1, dim=-1, eps=TINY)
    keys = (shapes * share.sqrt()[..., None]).flatten(2)[:, None]
    trust = weight.amax(-1)
    padded = F.pad(values, (0, keys.shape[-1] - values.shape[-1]))[:, None]  # the fused kernel needs them as wide
    log_trust = trust.clamp_min(TINY**2).log()[:, None, None]
    means = F.scaled_dot_product_attention(keys, keys, padded, log_trust, scale=LIKENESS)
    return means[:, 0, :, : values.shape[-1]].where(trust[..., None] > 0, values)


def _compare(waves: Tensor, shapes: Tensor, usualness: Tensor, weight: Tensor) -> Tensor:
    """(batch, lead, beat, LEAD_FEATURES), from each beat's `waves` and `shapes` (batch, lead, beat, time)."""
    usual = F.normalize(usualness, p=1, dim=-1, eps=TINY)[..., None, :] @ waves
    size = _size(usual[..., QRS]).maximum(FLOOR * _size(waves[..., QRS])).clamp_min(TINY)
    present = weight > 0
    features = [weight, _width(waves), _width(usual).expand_as(weight), _log(_size(waves[..., QRS]) / size)]

    template = mean_shapes(shapes, usualness[..., None, :]).expand_as(shapes)
    warped = warped_match(shapes.flatten(0, 2)[:, None], template.flatten(0, 2)[:, None]).view_as(weight)
    mismatches = [_log(1 - warped)]
    for part in (P_WAVE, QRS, T_WAVE):
        own = unit_shape(waves[..., part])
        mismatches.append(_log(1 - (own * unit_shape(usual[..., part])).sum(-1)))
        features.append(_log(_size(waves[..., part] - usual[..., part]) / size))
        if part is not T_WAVE:
            features += _unlike_neighbours(own, present)
    features += mismatches
    features += [own - quantile(own, present)[..., None] for own in mismatches]

    # Averaging brings out a P wave, and cancels the waves of fibrillation.
    p_wave = waves[..., P_WAVE] - waves[..., P_WAVE].mean(-1, keepdim=True)
    total = moving_sum((p_wave * usualness[..., None]).mT, NEAR, NEAR).mT
    nearby_p_wave = total / (moving_sum(usualness, NEAR, NEAR) + FLOOR)[..., None]
    features.append(_log(_size(p_wave - nearby_p_wave) / size))
    p_samples = torch.cat([p_wave, nearby_p_wave], -1).mul(P_GAIN / size[..., None]).asinh()
    return torch.cat([torch.stack(features, -1), p_samples], -1) * present[..., None]


def _unlike_neighbours(shape: Tensor, present: Tensor) -> list[Tensor]:
    """(..., beat) twice: against the beat before, and against the one after."""
    correlation = (shape[..., 1:, :] * shape[..., :-1, :]).sum(-1)
    mismatch = _log(1 - correlation) * (present[..., 1:] & present[..., :-1])
    return [F.pad(mismatch, (1, 0)), F.pad(mismatch, (0, 1))]


def _width(waves: Tensor) -> Tensor:
    """A broad QRS has less slope for its size."""
    return _log(_size(waves[..., QRS].diff()) / _size(waves[..., QRS]).clamp_min(TINY)) * 4


def _size(x: Tensor) -> Tensor:
    """The root mean square about the mean."""
    return (x - x.mean(-1, keepdim=True)).square().mean(-1).sqrt()


def _log(ratio: Tensor) -> Tensor:
    return (ratio.clamp_min(0) + FLOOR).log() / 2


def _median(values: Tensor, counted: Tensor, radius: int) -> Tensor:
    return quantile(neighbours(values, radius), neighbours(counted, radius))


def _earlier(x: Tensor, beats: int) -> Tensor:
    """(batch, beat): what was so many beats before, or 0."""
    return F.pad(x, (beats, 0))[:, :-beats]
