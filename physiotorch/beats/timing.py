"""Each beat's time to a fraction of a sample, from all channels by their precision."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.channels import usual_delay
from physiotorch.dsp.filters import slope
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, moving_mean, ramp, triangular_sum, unit_shape
from physiotorch.dtw.shapes import mean_shapes
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

BASELINE_S = 0.055  # radius of the mean that is taken off a lead
LEAST_BEATS, GOOD_LEAD = 2.0, 0.25  # a good lead has this share of the best one's clean beats
RADIUS_S, SEARCH_S = 0.12, 0.04
QRS_REACH_S = (0.08, 0.05)  # what lies further from the network's time may be a pacemaker's spike
ALIKE = 0.6  # below this correlation a beat has another shape, and keeps the network's time
LEAD_SPREAD_S, TRANSIT_SPREAD_S, NETWORK_SPREAD_S = 0.0003, 0.006, 0.02
PROPOSAL_SPREAD_S = 0.3
FARTHEST_S = 0.09
PULSE_REACH_S, PULSE_STEP_S, NEIGHBOURS = 0.32, 0.04, 2
OUTLIER = 4.0  # mean absolute deviations
RIDGE_BEATS = 1.0
TRACKING_BEATS = 30
FALLBACK_PRECISION = 1e-3


class Timing(NamedTuple):
    """(batch, beat) in samples."""

    position: Tensor
    error: Tensor  # its standard deviation


def refine(signals: Signals, wave: Tensor, position: Tensor, seen_at: Tensor, seen: Tensor) -> Timing:
    """The exact times of the beats at `position` (batch, beat).

    `seen_at` (batch, channel, beat) is where each channel shows them, and `seen` how surely, from 0 to 1. Times stand
    at the fiducial point of one channel, the anchor, less its usual delay.
    """
    is_lead = signals.is_kind(Kind.ECG)
    anchor = _choose_anchor(is_lead, seen.sum(-1))
    sharp = wave - moving_mean(wave, samples(BASELINE_S)) * is_lead[..., None]
    time, variance = _matched_filter(sharp, seen_at, seen, is_lead)
    spread = torch.where(is_lead, LEAD_SPREAD_S, TRANSIT_SPREAD_S)[..., None] * FS
    precision = seen.sqrt() / (variance + spread.square())

    anchor_time, anchor_precision = (x.take_along_dim(anchor[..., None], 1) for x in (time, precision))
    lag = time - anchor_time + usual_delay(signals).gather(1, anchor)[..., None]
    both = precision * anchor_precision / (precision + anchor_precision).clamp_min(TINY)
    # Where the anchor is never clean along with this channel, the network's delay is all there is.
    coarse = weighted_mean(time - position[:, None], seen)[..., None]
    overall = ((both * lag).sum(-1, keepdim=True) + FALLBACK_PRECISION * coarse) / (
        both.sum(-1, keepdim=True) + FALLBACK_PRECISION
    )
    transit = _transit_changes(signals.samples, time, seen, lag - overall, both)
    shift = time - overall - transit * ~is_lead[..., None] - position[:, None]

    precision = precision * (shift.abs() < samples(FARTHEST_S))
    joint_precision = precision.sum(1) + samples(PROPOSAL_SPREAD_S) ** -2
    return Timing(position + (precision * shift).sum(1) / joint_precision, joint_precision.rsqrt())


def _choose_anchor(is_lead: Tensor, clean_beats: Tensor) -> Tensor:
    """(batch, 1): the first good lead, so that noise seldom changes the choice; without one, the cleanest channel."""
    of_leads = clean_beats * is_lead
    good = (of_leads > GOOD_LEAD * of_leads.amax(-1, keepdim=True)) & (of_leads > LEAST_BEATS)
    return torch.where(good.any(-1), good.int().argmax(-1), clean_beats.argmax(-1))[:, None]


def _transit_changes(signal: Tensor, time: Tensor, seen: Tensor, change: Tensor, weight: Tensor) -> Tensor:
    """Each pulse's `change` of transit time (batch, channel, beat), as learnt from the beats that have `weight`.

    Transit time follows pressure, breathing and the last interval, so a ridge regression on the pulse's own waveform
    and intervals predicts much of it. The rest drifts slowly, and is tracked.
    """
    reach = samples(PULSE_REACH_S)
    waveform = excerpts(signal, time.round().long(), reach, reach, samples(PULSE_STEP_S))
    level = waveform.mean(-1, keepdim=True)
    around = hold_edges(time, NEIGHBOURS, NEIGHBOURS).unfold(-1, 2 * NEIGHBOURS + 1, 1).diff()
    features = torch.cat([level, waveform - level, around, around.diff()], -1)
    features = features - weighted_mean(features, seen[..., None], -2)[..., None, :]
    scale = weighted_mean(features.abs(), seen[..., None], -2)[..., None, :]
    features = F.pad((features / scale.clamp_min(TINY)).clamp(-OUTLIER, OUTLIER), (1, 0), value=1.0)

    weight = weight / weight.amax(-1, keepdim=True).clamp_min(TINY)
    weighted = (features * weight[..., None]).mT
    penalty = RIDGE_BEATS * torch.eye(features.shape[-1], device=signal.device)
    change = change.clamp(-samples(SEARCH_S), samples(SEARCH_S))
    slopes = torch.linalg.solve_ex(weighted @ features + penalty, weighted @ change[..., None]).result
    predicted = (features @ slopes)[..., 0]
    drift = triangular_sum(weight * (change - predicted), TRACKING_BEATS // 2)
    return predicted + drift / (triangular_sum(weight, TRACKING_BEATS // 2) + 1)


def _matched_filter(sharp: Tensor, centre: Tensor, seen: Tensor, is_lead: Tensor) -> tuple[Tensor, Tensor]:
    """The fiducial point of each channel's mean beat, carried to every beat, and its variance in samples squared."""
    radius, search = samples(RADIUS_S), samples(SEARCH_S)
    wide = excerpts(sharp, centre, radius + search, radius + search)
    points = torch.arange(2 * radius + 1, device=sharp.device)
    shapes, members = unit_shape(wide[..., search:-search]), seen
    for _ in range(2):
        template = mean_shapes(shapes, members[..., None, :])
        shifted = F.pad(template[..., 0, :], (2 * search, 2 * search)).unfold(-1, wide.shape[-1], 1).flip(-2)
        response = wide @ shifted.mT
        best = response[..., 1:-1].argmax(-1, keepdim=True) + 1
        shapes = unit_shape(wide.gather(-1, best + points))
        correlation = (shapes * template).sum(-1)
        members = seen * (correlation > ALIKE)
    left, top, right = (response.gather(-1, best + k)[..., 0] for k in (-1, 0, 1))
    fraction = ((right - left) / (2 * (2 * top - left - right)).clamp_min(TINY)).clamp(-1, 1)

    # A soft peak, since noise would flip a hard one between an R and an S of equal height.
    own = ramp((points - radius).abs() / FS, *QRS_REACH_S)
    fiducial = weighted_mean(points - radius, (own * template).pow(4))
    fiducial = fiducial * is_lead[..., None]  # a pulse's point stays its steepest upstroke
    noise = (1 / correlation.clamp_min(ALIKE).square() - 1).relu() / (2 * radius + 1)
    variance = 2 * noise / slope(template).square().sum(-1).clamp_min(TINY)
    # A worse fit than the channel's usual one is distortion, which unlike noise does not average out.
    distortion = (quantile(correlation, members > 0, 0.75)[..., None] - correlation).relu() / (1 - ALIKE)
    alike, coarse = correlation > ALIKE, (NETWORK_SPREAD_S * FS) ** 2
    variance = variance + coarse * distortion.pow(3)
    offset = torch.where(alike, best[..., 0] - search + fraction + fiducial, 0)
    return centre + offset, torch.where(alike, variance.clamp_max(coarse), coarse)
