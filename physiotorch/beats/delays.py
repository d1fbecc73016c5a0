"""Each pulse channel's delay after the QRS, whether it follows the heartbeat at all, and each pulse's own QRS."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.features import FRAME_S, frames
from physiotorch.beats.network import CONFIDENT, TRUSTED
from physiotorch.beats.pooling import advance
from physiotorch.dsp.windows import TINY, ramp, triangular_sum
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import by_kind
from physiotorch.signals.rate import FS

USUAL_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36, Kind.PRESSURE: 0.18}  # QRS to upstroke
EARLIEST_S = -0.5  # negative, since an archive may shift a pulse to before its QRS
LATEST_S = 1.2  # allows for a monitor's processing delay on top of the transit time
LAGS = frames(LATEST_S) - frames(EARLIEST_S)
# In a regular rhythm, lags that differ by whole beats fit equally well. A prior around the usual delay decides.
PRIOR_SHARE = 0.4  # the share of its votes that a lag loses far from the usual delay
PRIOR_SPREAD_S = 0.3  # the standard deviation of that prior
INERTIA = 0.4  # the share of its votes that a local lag loses far from the overall delay
DRIFT_S = 0.064  # how far the delay wanders with pressure and posture
FAR_OUT = 12.0  # standard deviations; farther out, a bell would underflow, which is slow
BLOCK_S = 4.096  # the delay is tracked in blocks of this length
TRACKING_BLOCKS = 2  # the radius of the smoothing over blocks: more is steadier, but slower to follow a jump
LEAST_EVIDENCE = 3.0  # about two clean beats
AGREEMENT = (0.3, 0.7)  # the correlation with the beats, from chance level to following the heartbeat

RISE_S = 0.04  # from a pulse's onset to its steepest upstroke, to which the delay is measured
TOLERANCE_S = 0.064  # two frames of the delay; 99% of clean ICU pulses lie this near to where it puts them


class Delays(NamedTuple):
    delay: Tensor  # (pulse, frame) in frames
    agreement: Tensor  # (pulse, 1) from 0 to 1
    measured: Tensor  # (pulse,): true if measured against an ECG rather than assumed
    votes: Tensor  # (pulse, LAGS): how well the upstrokes follow the beats at each lag


def usual_delay(signals: Signals) -> Tensor:
    """(batch, channel) in samples."""
    return by_kind(signals, {kind: delay_s * FS for kind, delay_s in USUAL_DELAY_S.items()})


def measure_delays(
    qrs: Tensor, ecg_weight: Tensor, peak: Tensor, weight: Tensor, item: Tensor, usual_s: Tensor
) -> Delays:
    """Correlate the pulses' upstrokes with the QRS, or where no ECG is readable with the best pulse's upstrokes.

    Args:
        qrs, ecg_weight: (batch, frame) the probability of a QRS, and how much it counts.
        peak, weight: (pulse, frame) the same for an upstroke. `item` (pulse,) is each pulse's place in the batch.
        usual_s: (pulse,) the delay of each pulse's kind.
    """
    has_ecg = (qrs.square() * ecg_weight).sum(-1)[item] > LEAST_EVIDENCE

    # Without an ECG, the reference is the item's best pulse channel, moved back by its usual delay.
    evidence = (peak.square() * weight).sum(-1)
    best = torch.where(item[:, None] == item, evidence, -1).argmax(-1)
    usual = (usual_s[best, None] / FRAME_S).round().long()
    pulse = torch.stack([peak, weight])
    by_ecg = torch.stack([qrs, ecg_weight]).index_select(1, item)
    beat, beat_weight = by_ecg.where(has_ecg[:, None], advance(pulse.index_select(1, best), usual))

    by_block = _correlate(beat * beat_weight, peak * weight)
    votes = by_block.sum(-1)
    overall_s = likeliest_delay(votes, usual_s)
    local_votes = triangular_sum(by_block, TRACKING_BLOCKS).mT
    local_s = followed_delay(local_votes, usual_s[:, None], overall_s[:, None])
    lag = (local_s / FRAME_S).round().long()
    delay = lag.repeat_interleave(frames(BLOCK_S), -1)[:, : peak.shape[-1]]

    # The agreement is the normalized correlation after alignment. With little evidence it tends to 1.
    aligned, aligned_weight = advance(pulse, delay)
    joint_weight = beat_weight * aligned_weight
    overlap = (joint_weight * beat * aligned).sum(-1)
    beat_energy = (joint_weight * beat * beat).sum(-1)
    pulse_energy = (joint_weight * aligned * aligned).sum(-1)
    agreement = (overlap + LEAST_EVIDENCE) / ((beat_energy * pulse_energy).sqrt() + LEAST_EVIDENCE)
    measured = has_ecg & (overlap > LEAST_EVIDENCE)
    return Delays(delay, ramp(agreement, *AGREEMENT)[:, None], measured, votes * measured[:, None])


def likeliest_delay(votes: Tensor, usual_s: Tensor) -> Tensor:
    """(..., LAGS) -> (...): the delay in seconds with the most votes, weighted by the prior."""
    lag_s = _lags_s(votes.device)
    prior = _preference(lag_s - usual_s[..., None], PRIOR_SPREAD_S, PRIOR_SHARE)
    return lag_s[((votes + TINY) * prior).argmax(-1)]


def followed_delay(votes: Tensor, expected_s: Tensor, overall_s: Tensor) -> Tensor:
    """`likeliest_delay` for part of a stretch. It stays at `overall_s` unless another delay is clearly better."""
    lag_s = _lags_s(votes.device)
    prior = _preference(lag_s - expected_s[..., None], PRIOR_SPREAD_S, PRIOR_SHARE)
    drift_s = lag_s - overall_s[..., None]
    score = votes * prior * _preference(drift_s, DRIFT_S, INERTIA) + LEAST_EVIDENCE * _bell(drift_s, DRIFT_S)
    return lag_s[score.argmax(-1)]


def _lags_s(device: torch.device) -> Tensor:
    return FRAME_S * torch.arange(frames(EARLIEST_S), frames(LATEST_S), device=device)


def _preference(distance_s: Tensor, spread_s: float, share: float) -> Tensor:
    """1 at distance 0, falling to `1 - share` far away."""
    return 1 - share + share * _bell(distance_s, spread_s)


def _correlate(x: Tensor, y: Tensor) -> Tensor:
    """(row, lag, block): the cross-correlation of `x` and `y` in each block, for lags from EARLIEST_S on."""
    block = frames(BLOCK_S)
    negative_lags = -frames(EARLIEST_S)
    padding = -x.shape[-1] % block
    fft_size = block + block // 2
    x_blocks = F.pad(x, (0, padding)).unflatten(-1, (-1, block))
    y_blocks = F.pad(y, (negative_lags, padding + fft_size - block - negative_lags)).unfold(-1, fft_size, block)
    cross_spectrum = torch.fft.rfft(x_blocks, fft_size).conj() * torch.fft.rfft(y_blocks)
    return torch.fft.irfft(cross_spectrum)[..., :LAGS].mT.relu()


def _bell(x: Tensor, width: float) -> Tensor:
    return (x / width).square().clamp_max(FAR_OUT**2).div(-2).exp()


def shown_by_a_lead(second: Tensor, confidence: Tensor, lead_trust: Tensor) -> Tensor:
    """(..., beat): the confident beats in a trusted lead. A beat found from pulses alone would only confirm itself.

    Args:
        second, confidence: (..., beat) each beat's time on the axis of `lead_trust`, and its probability.
        lead_trust: (..., second) of the best lead.
    """
    trust = lead_trust.gather(-1, second.long().clamp(0, lead_trust.shape[-1] - 1))
    return (confidence >= CONFIDENT) & (trust >= TRUSTED)


def pair_pulses(onset_s: Tensor, delay_s: Tensor, qrs_s: Tensor) -> Tensor:
    """(..., pulse): the time of each pulse's QRS, or NaN if there is none where the channel's delay predicts it.

    Args:
        onset_s, delay_s: (..., pulse) each pulse's onset, and the channel's delay at that time (NaN if unknown).
        qrs_s: (..., qrs) in order.
    """
    expected_s = onset_s + RISE_S - delay_s
    qrs_s = F.pad(F.pad(qrs_s, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    after = torch.searchsorted(qrs_s, expected_s.nan_to_num())
    earlier_s = qrs_s.gather(-1, after - 1)
    later_s = qrs_s.gather(-1, after)
    nearest_s = torch.where(expected_s - earlier_s < later_s - expected_s, earlier_s, later_s)
    return torch.where((nearest_s - expected_s).abs() < TOLERANCE_S, nearest_s, torch.nan)
