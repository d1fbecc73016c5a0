"""How far each pulse trails the QRS, and whether it follows the heart at all."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.features import FRAME_S, frames
from physiotorch.beats.network import advance
from physiotorch.dsp.windows import TINY, ramp, triangular_sum

EARLIEST_S, LATEST_S = -0.5, 1.2  # an archive may shift a pulse to before its own QRS
SPREAD_S, PRIOR_SHARE = 0.3, 0.4  # in a regular rhythm, only the usual delay tells which beat a pulse belongs to
BLOCK_S, TRACKING_BLOCKS = 4.096, 2
DRIFT_S, INERTIA = 0.064, 0.4  # a block's delay leaves the overall one only for a clearly better one
LEAST_EVIDENCE = 3.0  # about two clean beats
AGREEMENT = (0.3, 0.7)  # from chance to following the heart


class Delays(NamedTuple):
    delay: Tensor  # (pulse, frame) in frames
    agreement: Tensor  # (pulse, 1) from 0 to 1
    measured: Tensor  # (pulse,) against an ECG, and not assumed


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

    lag_s = FRAME_S * torch.arange(frames(EARLIEST_S), frames(LATEST_S), device=peak.device)
    by_block = _correlate(beat * beat_weight, peak * weight, len(lag_s))
    prior = 1 - PRIOR_SHARE + PRIOR_SHARE * _bell(lag_s - usual_s[:, None], SPREAD_S)
    overall = (by_block.sum(-1) + TINY) * prior
    near_overall = _bell(lag_s - lag_s[overall.argmax(-1), None], DRIFT_S)[..., None]
    local = triangular_sum(by_block, TRACKING_BLOCKS) * prior[..., None] * (1 - INERTIA + INERTIA * near_overall)
    lag = (local + LEAST_EVIDENCE * near_overall).argmax(1) + frames(EARLIEST_S)
    delay = lag.repeat_interleave(frames(BLOCK_S), -1)[:, : peak.shape[-1]]

    both, moved = beat_weight * advance(weight, delay), advance(peak, delay)
    shared, of_beats, of_pulses = ((both * x * y).sum(-1) for x, y in ((beat, moved), (beat, beat), (moved, moved)))
    agreement = (shared + LEAST_EVIDENCE) / ((of_beats * of_pulses).sqrt() + LEAST_EVIDENCE)
    return Delays(delay, ramp(agreement, *AGREEMENT)[:, None], has_ecg & (shared > LEAST_EVIDENCE))


def _correlate(x: Tensor, y: Tensor, lags: int) -> Tensor:
    """(row, lag, block): the sum over each block of `x` times `y` that much later, from EARLIEST_S on."""
    block, early = frames(BLOCK_S), -frames(EARLIEST_S)
    rest, size = -x.shape[-1] % block, block + block // 2
    x_blocks = F.pad(x, (0, rest)).unflatten(-1, (-1, block))
    y_blocks = F.pad(y, (early, rest + size - block - early)).unfold(-1, size, block)
    return torch.fft.irfft(torch.fft.rfft(x_blocks, size).conj() * torch.fft.rfft(y_blocks))[..., :lags].mT.relu()


def _bell(x: Tensor, width: float) -> Tensor:
    return (-(x / width).square() / 2).exp()
