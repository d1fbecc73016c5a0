"""Features of a sequence of beats for the rhythm network: intervals, and how each beat compares with the others.

Comparisons with the same patient's beats generalize across hospitals and leads, and raw shapes do not. So only the
P wave is also given as samples.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.candidates import Candidates
from physiotorch.beats.episodes import VENTRICULAR
from physiotorch.beats.network import BEAT_TYPES
from physiotorch.devices import suits_numba
from physiotorch.dsp.masked import moving_median, pick, previous, quantile, shares, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, hold_edges, moving_max, moving_sum, unit_shape
from physiotorch.dtw.shapes import mean_shapes
from physiotorch.signals.rate import FS, samples

INTERVAL_FEATURES = 11  # the number that `describe_intervals` returns
TIMING_FEATURES = 17  # the number that `_timing` returns
TYPE_FEATURES = 12  # three sets of type probabilities, two intervals and the best lead's weight
LEAD_FEATURES = 52  # the number that `_compare` returns
INTERVAL_S = (0.14, 3.0)  # no two beats are closer, and a longer pause tells no more
LAGS = (1, 2, 3)  # in beats, over which intervals are compared
NEAR = 4  # beats to each side, for the current rate
FAR = 15  # beats to each side, for the background rate that a short run departs from
BACKGROUND = 30  # the same for the timing branch, whose context is longer
SUDDEN = 0.12  # a lasting step in the log interval that is too abrupt for the sinus node
LASTING = 8  # beats to each side, for a rate that a salvo or a few missed beats do not change
LEAP_BEATS = 6  # within which a tachycardia reaches its rate
LEAST_LEAP = 0.15  # in the log interval over that many beats, which exercise seldom reaches
TACHYCARDIA_S = 0.6  # 100 a minute. Below that rate, the sinus node of a fit person can leap too
LEAP_SCALE = 0.3  # brings a doubling of the rate near 2
SLOW_QUANTILE = 0.8  # of the intervals: the slower rate of a span that is mostly tachycardia
LEAST_CHANGE = 0.003  # of an interval, about the timing error: only a pacemaker is steadier
LIKENESS = 20.0  # a similar beat's weight falls by a factor of e for each 1 / LIKENESS of lost correlation
CHANGE_SCALE = 0.05  # larger changes of an interval are compressed
LONG_ROW = 128  # the beats in a row from which a CPU does better to take one row at a time
FLOOR = 0.01  # bounds the logarithm of a difference that is only noise

# The excerpt around each beat, and its parts. The slow P and T waves are subsampled.
BEFORE = samples(0.32)  # covers a long PR interval
AFTER = samples(0.4)  # to the end of the T wave
QRS_START = BEFORE - samples(0.064)  # with QRS_END, wide enough for a broad QRS
QRS_END = BEFORE + samples(0.112)  # the ST segment counts as part of the T wave
P_WAVE = slice(0, QRS_START, 2)  # every second sample
QRS = slice(QRS_START, QRS_END)
T_WAVE = slice(QRS_END, None, 3)  # every third sample
P_GAIN = 4.0  # a P wave is about a quarter of the QRS's root mean square


class BeatSequence(NamedTuple):
    """(batch, beat, ...). The `real` beats come first."""

    real: Tensor
    intervals: Tensor  # (batch, beat, INTERVAL_FEATURES)
    timing: Tensor  # (batch, beat, TIMING_FEATURES)
    types: Tensor  # (batch, beat, TYPE_FEATURES); the first three are the mean type of similar beats, as logs
    leads: Tensor  # (batch, beat, lead, LEAD_FEATURES)
    weight: Tensor  # (batch, beat, lead): 0 where there is no lead

    @property
    def in_a_lead(self) -> Tensor:
        return self.weight.amax(-1) > 0

    @property
    def p_ventricular(self) -> Tensor:
        return self.types[..., VENTRICULAR].exp() * self.in_a_lead


def describe_beats(
    beats: Candidates, confidence: Tensor, wave: Tensor, is_lead: Tensor, columns: list[int]
) -> BeatSequence:
    """`wave` is (batch, channel, time), and `columns` are the channels that are a lead in any item."""
    weight = pick(beats.weight * is_lead[:, None] * beats.real[..., None], columns)
    shapes = pick(beats.shapes, columns, 2)
    intervals = Intervals.of(beats.position / FS, beats.real)
    timing, earliness = _timing(intervals, confidence)
    similar = _mean_of_similar(torch.cat([beats.p_types, earliness], -1), shapes, weight, beats.real)
    p_similar, earliness_of_similar = similar.split(len(BEAT_TYPES), -1)
    best_weight = weight.amax(-1, keepdim=True)
    p_span = weighted_mean(beats.p_types, best_weight, 1)[:, None].expand_as(beats.p_types)
    log_p = torch.cat([p_similar, beats.p_types, p_span], -1).add(FLOOR**1.5).log()
    types = torch.cat([log_p, earliness_of_similar, best_weight], -1)

    # The patient's usual beat is the mean of the clean beats that are not ventricular.
    usualness = (weight * (1 - p_similar[..., VENTRICULAR, None]).square()).mT
    centers = beats.position.round().long()[:, None].expand(-1, len(columns), -1)
    waves = excerpts(pick(wave, columns, 1), centers, BEFORE, AFTER)
    leads = _compare(waves, shapes.transpose(1, 2), usualness, weight.mT)
    return BeatSequence(beats.real, describe_intervals(intervals), timing, types, leads.transpose(1, 2), weight)


class Intervals(NamedTuple):
    """(batch, beat), in the logarithm of seconds."""

    has_previous: Tensor
    log_rr: Tensor  # the interval before each beat
    near_rr: Tensor  # the median of those around it

    @classmethod
    def of(cls, time_s: Tensor, real: Tensor) -> "Intervals":
        has_previous = real & _earlier(real, 1)
        log_rr = hold_edges(time_s, 1, 0).diff().clamp(*INTERVAL_S).log()
        return cls(has_previous, log_rr, moving_median(log_rr, has_previous, NEAR))


def describe_intervals(intervals: Intervals) -> Tensor:
    """(batch, beat, INTERVAL_FEATURES), from what a list of annotated beats tells too."""
    has_previous, log_rr, near_rr = intervals
    background = moving_median(log_rr, has_previous, BACKGROUND)
    log_rr = log_rr.where(has_previous, near_rr)
    steps = [(log_rr - _earlier(log_rr, lag)) * _earlier(has_previous, lag) for lag in LAGS]
    changes = torch.stack([log_rr - near_rr, log_rr - background, *steps], -1)
    changes = _asinh(changes / CHANGE_SCALE) / 2

    # A supraventricular tachycardia starts and ends within a beat or two, and may last for minutes in between.
    lasting_rr = moving_median(log_rr, has_previous, LASTING)
    both_ways = torch.stack([lasting_rr, lasting_rr.flip(-1)])
    onset, offset = _last_leap(both_ways, torch.stack([has_previous, has_previous.flip(-1)])) / LEAP_SCALE
    others = torch.stack([log_rr, has_previous, onset, offset.flip(-1)], -1)
    return torch.cat([changes, changes[..., 2:4].abs(), others], -1)


def _last_leap(log_rr: Tensor, known: Tensor) -> Tensor:
    """(..., beat): in a tachycardia, by how much the interval shrank at its last sudden change, however long ago."""
    shrinkage = (_earlier(log_rr, LEAP_BEATS) - log_rr) * (known & _earlier(known, LEAP_BEATS))
    last = previous(shrinkage.abs() > LEAST_LEAP)
    leap = moving_max(shrinkage, LEAP_BEATS, 0).gather(-1, last.clamp_min(0)).relu()
    return leap * (log_rr.exp() < TACHYCARDIA_S)


def _timing(intervals: Intervals, confidence: Tensor) -> tuple[Tensor, Tensor]:
    """The timing features, and (batch, beat, 2) the intervals before and after each beat relative to the local rate."""
    has_previous, log_rr, near_rr = intervals
    far_rr = moving_median(log_rr, has_previous, FAR)
    before = log_rr.where(has_previous, near_rr)
    has_next = F.pad(has_previous[:, 1:], (0, 1))
    after = F.pad(log_rr[:, 1:], (0, 1)).where(has_next, near_rr)

    # Bigeminy repeats at a lag of 2 and trigeminy at 3, but AF at no lag.
    change = (log_rr - torch.stack([_earlier(log_rr, lag) for lag in LAGS])).abs()
    has_change = has_previous & torch.stack([_earlier(has_previous, lag) for lag in LAGS])
    usual_changes = torch.cat([moving_median(change[:1], has_change[:1], NEAR), moving_median(change, has_change, FAR)])
    spreads = (usual_changes / LEAST_CHANGE).log1p() / 2

    # A supraventricular run may outlast the receptive field. Its high rate and sudden onset still give it away.
    step = hold_edges(near_rr, 1, 0).diff() * has_previous
    sum_of_steps = (step * (step.abs() > SUDDEN)).cumsum(-1)
    relative_to_span = [
        near_rr - quantile(log_rr, has_previous)[:, None],
        near_rr - quantile(log_rr, has_previous, SLOW_QUANTILE)[:, None],
        sum_of_steps - quantile(sum_of_steps, has_previous)[:, None],
    ]
    nearby = [before - near_rr, after - near_rr, before - far_rr, after - before]
    changes = _asinh(torch.stack(nearby + relative_to_span, -1) / CHANGE_SCALE) / 2
    others = [before, after, far_rr, *spreads, has_previous, has_next, confidence]
    return torch.cat([changes, torch.stack(others, -1)], -1), changes[..., :2]


def _mean_of_similar(values: Tensor, shapes: Tensor, weight: Tensor, real: Tensor) -> Tensor:
    """(batch, beat, value): the mean over all beats, weighted by trust and similarity. It is computed as attention."""
    share = shares(weight)
    keys = (shapes * share.sqrt()[..., None]).flatten(2)[:, None]
    trust = weight.amax(-1)
    padded = F.pad(values, (0, keys.shape[-1] - values.shape[-1]))[:, None]  # the fused kernel needs equal widths
    log_trust = trust.clamp_min(TINY**2).log()[:, None, None]
    attend = partial(F.scaled_dot_product_attention, scale=LIKENESS)
    if keys.is_cpu and keys.shape[2] >= LONG_ROW and not torch.compiler.is_compiling():  # padding costs its square
        means = torch.zeros_like(padded)
        for item, count in enumerate(real.sum(-1).clamp_min(1).tolist()):
            at = slice(item, item + 1), slice(None), slice(count)
            means[at] = attend(keys[at], keys[at], padded[at], log_trust[item, None, ..., :count])
    else:
        means = attend(keys, keys, padded, log_trust)
    return means[:, 0, :, : values.shape[-1]].where(trust[..., None] > 0, values)


def _compare(waves: Tensor, shapes: Tensor, usualness: Tensor, weight: Tensor) -> Tensor:
    """(batch, lead, beat, LEAD_FEATURES), from each beat's `waves` and `shapes` (batch, lead, beat, time)."""
    usual = shares(usualness)[..., None, :] @ waves
    p_wave, qrs, t_wave = (_centered(waves[..., part]) for part in (P_WAVE, QRS, T_WAVE))
    usual_p_wave, usual_qrs, usual_t_wave = (_centered(usual[..., part]) for part in (P_WAVE, QRS, T_WAVE))
    size = _size(usual_qrs).maximum(FLOOR * _size(qrs)).clamp_min(TINY)
    present = weight > 0
    features = [weight, _width(qrs), _width(usual_qrs).expand_as(weight), _log(_size(qrs) / size)]

    template = mean_shapes(shapes, usualness[..., None, :])
    correlations = [(shapes * template).sum(-1).relu()]
    for part, usual_part in (p_wave, usual_p_wave), (qrs, usual_qrs), (t_wave, usual_t_wave):
        shape = unit_shape(part)
        correlations.append((shape * unit_shape(usual_part)).sum(-1))
        features.append(_log(_size(part - usual_part) / size))
        if part is not t_wave:
            features += _unlike_neighbors(shape, present)
    mismatches = _log(1 - torch.stack(correlations))
    features += [*mismatches, *(mismatches - quantile(mismatches, present.expand_as(mismatches))[..., None])]

    # Averaging nearby beats brings out a P wave, and cancels the f waves of AF.
    total = moving_sum((p_wave * usualness[..., None]).mT, NEAR, NEAR).mT
    nearby_p_wave = total / (moving_sum(usualness, NEAR, NEAR) + FLOOR)[..., None]
    features.append(_log(_size(p_wave - nearby_p_wave) / size))
    p_samples = _asinh(torch.cat([p_wave, nearby_p_wave], -1) * (P_GAIN / size[..., None]))
    return torch.cat([torch.stack(features, -1), p_samples], -1) * present[..., None]


def _unlike_neighbors(shape: Tensor, present: Tensor) -> list[Tensor]:
    """(..., beat) each: the mismatch with the previous beat, and with the next."""
    correlation = (shape[..., 1:, :] * shape[..., :-1, :]).sum(-1)
    mismatch = _log(1 - correlation) * (present[..., 1:] & present[..., :-1])
    return [F.pad(mismatch, (1, 0)), F.pad(mismatch, (0, 1))]


def _width(qrs: Tensor) -> Tensor:
    """A proxy for QRS width: a broad QRS has less slope for its amplitude."""
    steepness = _size(_centered(qrs.diff())) / _size(qrs).clamp_min(TINY)
    return _log(steepness) * 4


def _centered(x: Tensor) -> Tensor:
    x = x.contiguous()  # a strided mean is slower than the copy
    return x - x.mean(-1, keepdim=True)


def _size(centered: Tensor) -> Tensor:
    """The root mean square."""
    return torch.linalg.vector_norm(centered, dim=-1) / centered.shape[-1] ** 0.5


def _log(ratio: Tensor) -> Tensor:
    return (ratio.clamp_min(0) + FLOOR).log() / 2


def _asinh(x: Tensor) -> Tensor:
    """On a CPU, NumPy's uses SIMD and torch's does not."""
    return torch.from_numpy(np.arcsinh(x.numpy())) if suits_numba(x) else x.asinh()


def _earlier(x: Tensor, beats: int) -> Tensor:
    """(..., beat): `x` delayed by this many beats, padded with 0."""
    return F.pad(x, (beats, 0))[..., :-beats]
