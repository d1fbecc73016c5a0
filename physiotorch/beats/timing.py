"""The second pass: each beat's time to a fraction of a sample, from all channels by their precision."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.channels import usual_delay
from physiotorch.dsp.filters import butterworth, slope
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, triangular_sum, unit_shape
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

SHARP_HZ = (3.0, 45.0)
RADIUS_S, SEARCH_S = 0.08, 0.04
ALIKE = 0.6  # below this correlation a beat has another shape, and keeps the time of its envelope's peak
LEAD_SPREAD_S, TRANSIT_SPREAD_S, ENVELOPE_SPREAD_S = 0.0003, 0.005, 0.02
PROPOSAL_SPREAD_S = 0.3
FARTHEST_S = 0.09
PULSE_REACH_S, PULSE_STEP_S, NEIGHBOURS = 0.32, 0.04, 2
OUTLIER = 4.0  # mean absolute deviations
RIDGE_BEATS = 1.0
TRACKING_BEATS = 30
FALLBACK_PRECISION = 1e-3


def refine(signals: Signals, wave: Tensor, position: Tensor, seen_at: Tensor, seen: Tensor, anchor: Tensor) -> Tensor:
    """Exact positions of the beats at `position` (span, beat).

    `seen_at` (span, channel, beat) is where each channel shows them, and `seen` how surely, from 0 to 1. Times stand
    at the fiducial point of the `anchor` channel (span, 1), less its usual delay.
    """
    sharp = wave.clone()
    sharp[signals.is_kind(Kind.ECG)] = butterworth(signals.samples[signals.is_kind(Kind.ECG)], FS, *SHARP_HZ)
    time, variance = _matched_filter(sharp, seen_at, seen, signals.is_kind(Kind.ECG))
    spread = torch.where(signals.is_kind(Kind.ECG), LEAD_SPREAD_S, TRANSIT_SPREAD_S)[..., None] * FS
    precision = seen.square() / (variance + spread.square())

    anchor_time, anchor_precision = (x.take_along_dim(anchor[..., None], 1) for x in (time, precision))
    lag = time - anchor_time + usual_delay(signals).gather(1, anchor)[..., None]
    both = precision * anchor_precision / (precision + anchor_precision).clamp_min(TINY)
    # Where the anchor is never clean along with this channel, the first pass's delay is all there is.
    coarse = weighted_mean(time - position[:, None], seen)[..., None]
    overall = ((both * lag).sum(-1, keepdim=True) + FALLBACK_PRECISION * coarse) / (
        both.sum(-1, keepdim=True) + FALLBACK_PRECISION
    )
    transit = _transit_changes(signals.samples, time, seen, lag - overall, both)
    shift = time - overall - transit * ~signals.is_kind(Kind.ECG)[..., None] - position[:, None]

    precision = precision * (shift.abs() < samples(FARTHEST_S))
    return position + (precision * shift).sum(1) / (precision.sum(1) + samples(PROPOSAL_SPREAD_S) ** -2)


def _transit_changes(signal: Tensor, time: Tensor, seen: Tensor, change: Tensor, weight: Tensor) -> Tensor:
    """Each pulse's `change` of transit time (span, channel, beat), as learnt from the beats that have `weight`.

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


def _matched_filter(sharp: Tensor, centre: Tensor, seen: Tensor, electrical: Tensor) -> tuple[Tensor, Tensor]:
    """The fiducial point of each channel's mean beat, carried to every beat, and its variance in samples squared."""
    radius, search = samples(RADIUS_S), samples(SEARCH_S)
    wide = excerpts(sharp, centre, radius + search, radius + search)
    shifted = wide.unfold(-1, 2 * radius + 1, 1)
    shapes, members = unit_shape(shifted[..., search, :]), seen
    for _ in range(2):
        template = unit_shape(members[..., None, :] @ shapes)
        response = (shifted * template[..., None, :]).sum(-1)
        best = response[..., 1:-1].argmax(-1, keepdim=True) + 1
        shapes = unit_shape(shifted.take_along_dim(best[..., None], -2)[..., 0, :])
        correlation = (shapes * template).sum(-1)
        members = seen * (correlation > ALIKE)
    left, top, right = (response.gather(-1, best + k)[..., 0] for k in (-1, 0, 1))
    fraction = ((right - left) / (2 * (2 * top - left - right)).clamp_min(TINY)).clamp(-1, 1)

    # A soft peak, since noise would flip a hard one between an R and an S of equal height.
    fiducial = weighted_mean(torch.arange(-radius, radius + 1, device=sharp.device), template.pow(4))
    fiducial = fiducial * electrical[..., None]  # a pulse's point stays the peak of its envelope
    noise = (1 / correlation.clamp_min(ALIKE).square() - 1).relu() / (2 * radius + 1)
    variance = 2 * noise / slope(template).square().sum(-1).clamp_min(TINY)
    # A worse fit than the channel's usual one is distortion, which unlike noise does not average out.
    distortion = (quantile(correlation, members > 0, 0.75)[..., None] - correlation).relu() / (1 - ALIKE)
    alike, coarse = correlation > ALIKE, (ENVELOPE_SPREAD_S * FS) ** 2
    variance = variance + coarse * distortion.pow(3)
    offset = torch.where(alike, best[..., 0] - search + fraction + fiducial, 0)
    return centre + offset, torch.where(alike, variance.clamp_max(coarse), coarse)
