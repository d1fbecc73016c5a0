"""Stretches of ventricular flutter and fibrillation, from the network's probability."""

from torch import Tensor

from physiotorch.beats.features import frames
from physiotorch.dsp.masked import previous
from physiotorch.dsp.windows import long_runs, moving_mean

SMOOTHING_S = 1.5  # the radius of the moving mean, which keeps brief artifacts from passing for VF
# Hysteresis thresholds on the probability of VF.
SURE = 0.6  # a stretch must exceed this somewhere
LIKELY = 0.35  # and extends as far as it exceeds this
LEAST_S = 1.5  # shorter stretches are dropped


def fibrillation_probability(logit: Tensor, has_ecg: Tensor) -> Tensor:
    """(batch, frame). It is 0 without an ECG, since pulses cannot tell VF from any other cardiac arrest."""
    return moving_mean(logit.sigmoid() * has_ecg, frames(SMOOTHING_S))


def fibrillating(probability: Tensor) -> Tensor:
    """(batch, frame): the runs of likely VF that contain at least one sure frame."""
    likely = probability > LIKELY
    sure = probability > SURE
    forwards = previous(sure) > previous(~likely)
    backwards = previous(sure.flip(-1)) > previous(~likely.flip(-1))
    return long_runs(forwards | backwards.flip(-1), frames(LEAST_S))
