"""Time each beat to a fraction of a sample, as the precision-weighted mean of all channels' estimates."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.delays import usual_delay
from physiotorch.beats.evidence import FrameEvidence
from physiotorch.dsp.filters import slope
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import (
    TINY,
    excerpts,
    hold_edges,
    moving_mean,
    ramp,
    triangular_sum,
    unit_shape,
    vertex_offset,
)
from physiotorch.dtw.shapes import mean_shapes
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

BASELINE_S = 0.055  # the radius of the moving mean that is subtracted from a lead to isolate the QRS

# The anchor is the first lead that passes both limits.
LEAST_BEATS = 2.0  # clean beats
GOOD_LEAD = 0.25  # as a share of the best lead's clean beats

# The matched filter.
RADIUS_S = 0.12  # half the length of a template
SEARCH_S = 0.04  # the largest shift to each side
QRS_REACH_S = (0.08, 0.05)  # the fiducial point's taper; a peak farther from the center may be a pacemaker spike
ALIKE = 0.6  # below this correlation a beat has a different shape, and keeps the network's time

# The standard deviations assumed for each source of timing.
LEAD_SPREAD_S = 0.0003  # the floor for a lead
TRANSIT_SPREAD_S = 0.006  # the floor for a pulse, whose transit time varies
NETWORK_SPREAD_S = 0.02  # a channel whose beat does not match its template
PROPOSAL_SPREAD_S = 0.3  # the candidate's position: a weak prior, for a beat that no channel times
FARTHEST_S = 0.09  # an estimate farther from the candidate is an outlier, and is ignored

# The regression that predicts the pulse transit time.
PULSE_REACH_S = 0.32  # it sees the waveform this far to each side of the upstroke
PULSE_STEP_S = 0.04  # sampled at this step
NEIGHBOURS = 2  # and this many intervals to each side
OUTLIER = 4.0  # features are clipped at this many mean absolute deviations
RIDGE_BEATS = 1.0  # the ridge penalty, in clean beats
TRACKING_BEATS = 30  # the residual is smoothed over this many beats to each side
FALLBACK_PRECISION = 1e-3  # the weight of the network's delay; small, so that any measured lag overrides it


class Timing(NamedTuple):
    """(batch, beat) in samples."""

    position: Tensor
    error: Tensor  # its standard deviation


def refine(signals: Signals, evidence: FrameEvidence, position: Tensor, seen_at: Tensor, seen: Tensor) -> Timing:
    """The exact times of the beats at `position` (batch, beat).

    `seen_at` (batch, channel, beat) is where each channel shows them, and `seen` is how surely, from 0 to 1. Times
    refer to the fiducial point of one channel, the anchor, minus that channel's usual delay.
    """
    is_lead = signals.is_kind(Kind.ECG)
    anchor = _choose_anchor(is_lead, seen.sum(-1))
    lead_wave = evidence.leads.take(evidence.wave)
    sharp = evidence.leads.put(lead_wave - moving_mean(lead_wave, samples(BASELINE_S)), into=evidence.wave.clone())
    time, variance = _matched_filter(sharp, seen_at, seen, is_lead)
    spread = torch.where(is_lead, LEAD_SPREAD_S, TRANSIT_SPREAD_S)[..., None] * FS
    precision = seen.sqrt() / (variance + spread.square())

    # Each channel's mean lag behind the anchor, from the beats that both show.
    anchor_time = time.take_along_dim(anchor[..., None], 1)
    anchor_precision = precision.take_along_dim(anchor[..., None], 1)
    lag = time - anchor_time + usual_delay(signals).gather(1, anchor)[..., None]
    lag_precision = precision * anchor_precision / (precision + anchor_precision).clamp_min(TINY)
    network_lag = weighted_mean(time - position[:, None], seen)[..., None]  # for a channel never clean with the anchor
    lag_sum = (lag_precision * lag).sum(-1, keepdim=True) + FALLBACK_PRECISION * network_lag
    mean_lag = lag_sum / (lag_precision.sum(-1, keepdim=True) + FALLBACK_PRECISION)

    # Without its lag, each channel gives a correction to `position`.
    of_pulses = map(evidence.pulses.take, (signals.samples, time, seen, lag - mean_lag, lag_precision))
    shift = time - mean_lag - evidence.pulses.put(_transit_changes(*of_pulses)) - position[:, None]

    precision = precision * (shift.abs() < samples(FARTHEST_S))
    joint_precision = precision.sum(1) + samples(PROPOSAL_SPREAD_S) ** -2
    return Timing(position + (precision * shift).sum(1) / joint_precision, joint_precision.rsqrt())


def _choose_anchor(is_lead: Tensor, clean_beats: Tensor) -> Tensor:
    """(batch, 1): the first good lead, so that noise seldom changes the choice; without one, the cleanest channel."""
    in_leads = clean_beats * is_lead
    good = (in_leads > GOOD_LEAD * in_leads.amax(-1, keepdim=True)) & (in_leads > LEAST_BEATS)
    first_good = good.int().argmax(-1)
    cleanest = clean_beats.argmax(-1)
    return torch.where(good.any(-1), first_good, cleanest)[:, None]


def _transit_changes(signal: Tensor, time: Tensor, seen: Tensor, change: Tensor, weight: Tensor) -> Tensor:
    """A prediction of each pulse's `change` of transit time (row, beat), fitted to the beats with `weight`.

    Transit time follows pressure, breathing and the last interval, so a ridge regression on the pulse's own waveform
    and intervals predicts much of it. The rest drifts slowly, and is tracked.
    """
    reach = samples(PULSE_REACH_S)
    waveform = excerpts(signal, time.round().long(), reach, reach, samples(PULSE_STEP_S))
    level = waveform.mean(-1, keepdim=True)
    intervals = hold_edges(time, NEIGHBOURS, NEIGHBOURS).unfold(-1, 2 * NEIGHBOURS + 1, 1).diff()
    features = torch.cat([level, waveform - level, intervals, intervals.diff()], -1)
    features = features - weighted_mean(features, seen[..., None], -2)[..., None, :]
    scale = weighted_mean(features.abs(), seen[..., None], -2)[..., None, :]
    features = (features / scale.clamp_min(TINY)).clamp(-OUTLIER, OUTLIER)
    features = F.pad(features, (1, 0), value=1.0)  # the intercept

    weight = weight / weight.amax(-1, keepdim=True).clamp_min(TINY)
    weighted = (features * weight[..., None]).mT
    penalty = RIDGE_BEATS * torch.eye(features.shape[-1], device=signal.device)
    change = change.clamp(-samples(SEARCH_S), samples(SEARCH_S))
    coefficients = torch.linalg.solve_ex(weighted @ features + penalty, weighted @ change[..., None]).result
    predicted = (features @ coefficients)[..., 0]
    drift = triangular_sum(weight * (change - predicted), TRACKING_BEATS // 2)
    return predicted + drift / (triangular_sum(weight, TRACKING_BEATS // 2) + 1)


def _matched_filter(sharp: Tensor, center: Tensor, seen: Tensor, is_lead: Tensor) -> tuple[Tensor, Tensor]:
    """Each beat's fiducial point in each channel, by matching the channel's mean beat, and its variance in samples²."""
    radius = samples(RADIUS_S)
    search = samples(SEARCH_S)
    wide = excerpts(sharp, center, radius + search, radius + search)
    points = torch.arange(2 * radius + 1, device=sharp.device)
    shapes = unit_shape(excerpts(sharp, center, radius, radius))
    members = seen
    for _ in range(2):  # the second template is made of aligned beats, without those of another shape
        template = mean_shapes(shapes, members[..., None, :])
        padded = F.pad(template[..., 0, :], (2 * search, 2 * search))
        at_each_shift = padded.unfold(-1, wide.shape[-1], 1).flip(-2)
        response = (at_each_shift @ wide.mT).mT.contiguous()  # faster than the other way round
        best = response[..., 1:-1].argmax(-1, keepdim=True) + 1
        shapes = unit_shape(excerpts(wide, best, 0, 2 * radius)[..., 0, :])
        correlation = (shapes * template).sum(-1)
        members = seen * (correlation > ALIKE)

    fraction = vertex_offset(response, best)[..., 0].clamp(-1, 1)

    # A soft argmax, since noise would flip a hard one between an R and an S of equal height.
    taper = ramp((points - radius).abs() / FS, *QRS_REACH_S)
    fiducial = weighted_mean(points - radius, (taper * template).pow(4))
    fiducial = fiducial * is_lead[..., None]  # a pulse's point stays its steepest upstroke

    noise = (1 / correlation.clamp_min(ALIKE).square() - 1).relu() / (2 * radius + 1)
    variance = 2 * noise / slope(template).square().sum(-1).clamp_min(TINY)
    # A worse fit than the channel's usual one is distortion, which unlike noise does not average out.
    usual_correlation = quantile(correlation, members > 0, 0.75)[..., None]
    distortion = (usual_correlation - correlation).relu() / (1 - ALIKE)
    network_variance = (NETWORK_SPREAD_S * FS) ** 2
    variance = variance + network_variance * distortion.pow(3)

    matches = correlation > ALIKE
    offset = torch.where(matches, best[..., 0] - search + fraction + fiducial, 0)
    return center + offset, torch.where(matches, variance.clamp_max(network_variance), network_variance)
