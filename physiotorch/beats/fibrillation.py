"""Stretches of ventricular flutter and fibrillation, from the network's probability."""

from torch import Tensor

from physiotorch.beats.features import frames
from physiotorch.dsp.masked import previous
from physiotorch.dsp.windows import long_runs, moving_mean

SMOOTHING_S = 1.5
LIKELY, SURE = 0.35, 0.6
LEAST_S = 1.5


def fibrillation_probability(logit: Tensor, has_ecg: Tensor) -> Tensor:
    """(batch, frame). Without an ECG, fibrillation cannot be told from any other arrest."""
    return moving_mean(logit.sigmoid() * has_ecg, frames(SMOOTHING_S))


def fibrillating(probability: Tensor) -> Tensor:
    """(batch, frame): a stretch that is sure somewhere reaches as far as it is likely."""
    likely, sure = probability > LIKELY, probability > SURE
    forwards = previous(sure) > previous(~likely)
    backwards = previous(sure.flip(-1)) > previous(~likely.flip(-1))
    return long_runs(forwards | backwards.flip(-1), frames(LEAST_S))
