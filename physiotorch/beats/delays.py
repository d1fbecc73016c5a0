"""How far each pulse channel trails the QRS, and whether it follows the heart at all. Nothing else estimates that."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.features import FRAME_S, frames
from physiotorch.beats.network import advance
from physiotorch.dsp.windows import TINY, ramp, triangular_sum

EARLIEST_S, LATEST_S = -0.5, 1.2  # an archive may shift a pulse to before its own QRS
LAGS = frames(LATEST_S) - frames(EARLIEST_S)
# In a regular rhythm a pulse follows every beat equally well, and only the usual delay tells which is its own.
PRIOR_SHARE = 0.4  # of the votes, which a lag loses if it is far from the usual one
PRIOR_SPREAD_S = 0.3
# A part of a record leaves the delay of the whole only for a clearly better one.
INERTIA = 0.4
DRIFT_S = 0.064  # how far the delay wanders with pressure and posture
BLOCK_S = 4.096  # the step in which it is tracked
TRACKING_BLOCKS = 2
LEAST_EVIDENCE = 3.0  # about two clean beats
AGREEMENT = (0.3, 0.7)  # from chance to following the heart


class Delays(NamedTuple):
    delay: Tensor  # (pulse, frame) in frames
    agreement: Tensor  # (pulse, 1) from 0 to 1
    measured: Tensor  # (pulse,) against an ECG, and not assumed
    votes: Tensor  # (pulse, LAGS): how well the upstrokes follow the beats at each lag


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
    evidence = (peak.square() * weight).sum(-1)
    best = torch.where(item[:, None] == item, evidence, -1).argmax(-1)
    usual = (usual_s[best, None] / FRAME_S).round().long().expand_as(peak)
    beat, beat_weight = (
        torch.where(has_ecg[:, None], of_ecg[item], advance(of_pulses[best], usual))
        for of_ecg, of_pulses in ((qrs, peak), (ecg_weight, weight))
    )

    by_block = _correlate(beat * beat_weight, peak * weight)
    votes = by_block.sum(-1)
    overall_s = likeliest_delay(votes, usual_s)
    local_votes = triangular_sum(by_block, TRACKING_BLOCKS).mT
    local_s = followed_delay(local_votes, usual_s[:, None], overall_s[:, None])
    lag = (local_s / FRAME_S).round().long()
    delay = lag.repeat_interleave(frames(BLOCK_S), -1)[:, : peak.shape[-1]]

    both, moved = beat_weight * advance(weight, delay), advance(peak, delay)
    shared, of_beats, of_pulses = ((both * x * y).sum(-1) for x, y in ((beat, moved), (beat, beat), (moved, moved)))
    agreement = (shared + LEAST_EVIDENCE) / ((of_beats * of_pulses).sqrt() + LEAST_EVIDENCE)
    measured = has_ecg & (shared > LEAST_EVIDENCE)
    return Delays(delay, ramp(agreement, *AGREEMENT)[:, None], measured, votes * measured[:, None])


def likeliest_delay(votes: Tensor, usual_s: Tensor) -> Tensor:
    """(..., LAGS) -> (...) seconds."""
    lag_s = _lags_s(votes.device)
    prior = _preference(lag_s - usual_s[..., None], PRIOR_SPREAD_S, PRIOR_SHARE)
    return lag_s[((votes + TINY) * prior).argmax(-1)]


def followed_delay(votes: Tensor, expected_s: Tensor, overall_s: Tensor) -> Tensor:
    """The same for a part of a stretch whose delay is `overall_s`. Without evidence the part keeps that one."""
    lag_s = _lags_s(votes.device)
    prior = _preference(lag_s - expected_s[..., None], PRIOR_SPREAD_S, PRIOR_SHARE)
    drift_s = lag_s - overall_s[..., None]
    score = votes * prior * _preference(drift_s, DRIFT_S, INERTIA) + LEAST_EVIDENCE * _bell(drift_s, DRIFT_S)
    return lag_s[score.argmax(-1)]


def _lags_s(device: torch.device) -> Tensor:
    return FRAME_S * torch.arange(frames(EARLIEST_S), frames(LATEST_S), device=device)


def _preference(distance_s: Tensor, spread_s: float, share: float) -> Tensor:
    """1 at no distance, and less by `share` far away."""
    return 1 - share + share * _bell(distance_s, spread_s)


def _correlate(x: Tensor, y: Tensor) -> Tensor:
    """(row, lag, block): the sum over each block of `x` times `y` that much later, from EARLIEST_S on."""
    block, early = frames(BLOCK_S), -frames(EARLIEST_S)
    rest, size = -x.shape[-1] % block, block + block // 2
    x_blocks = F.pad(x, (0, rest)).unflatten(-1, (-1, block))
    y_blocks = F.pad(y, (early, rest + size - block - early)).unfold(-1, size, block)
    return torch.fft.irfft(torch.fft.rfft(x_blocks, size).conj() * torch.fft.rfft(y_blocks))[..., :LAGS].mT.relu()


def _bell(x: Tensor, width: float) -> Tensor:
    return (-(x / width).square() / 2).exp()
