"""`Assessor`: the quality of a batch of signals, on its device."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import full_precision
from physiotorch.quality.agreement import find_qrs
from physiotorch.quality.analysis import find_pulses, padded_length
from physiotorch.quality.features import TICKS, WINDOW_S, window_features
from physiotorch.quality.grading import Choice, choose_grader, grade
from physiotorch.quality.indices import grade_pulses
from physiotorch.quality.onsets import DETECTORS, PULSATILE
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, require_signals
from physiotorch.signals.rate import samples


class Assessment(NamedTuple):
    """The quality of a batch, in whole windows of 6 s from each item's start.

    Attributes:
        p_good: (batch, channel, window) the probability that the window is free of artifacts.
        mask: (batch, channel) true for a PPG or an arterial pressure. The other channels have zeros.
        fault: (batch, channel, window) 0, or from 1 on: missing, clipped, impossible, test wave, damped, ringing.
        artifact: (batch, channel, tick) true in an artifact. A tick lasts a quarter of a second.

    Example:
        >>> import physiotorch as pt
        >>> Assessor()(pt.Signals.from_records(pt.simulate(12).record)).p_good.shape
        torch.Size([1, 3, 2])
    """

    p_good: Tensor
    mask: Tensor
    fault: Tensor
    artifact: Tensor


class Assessor(torch.nn.Module):
    """Grades the PPG and arterial channels of `Signals`, on their device. No gradient is kept.

    Args:
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.

    Example:
        >>> import physiotorch as pt
        >>> found = pt.nn.Assessor()(pt.Signals.from_records(pt.simulate(12).record))
        >>> (found.p_good > 0.5).tolist()
        [[[False, False], [True, True], [True, True]]]
    """

    def __init__(self, model: Choice = None) -> None:
        super().__init__()
        self.grader = copy.deepcopy(choose_grader(model))  # `to` must not move the one that others share

    @torch.no_grad()
    def forward(self, signals: Signals) -> Assessment:
        require_signals(signals)
        with full_precision(signals.device):
            return self._assess(signals)

    def _assess(self, signals: Signals) -> Assessment:
        *shape, length = signals.samples.shape
        windows, qrs = length // samples(WINDOW_S), find_qrs(signals)
        p_good, fault = (signals.samples.new_zeros(*shape, windows, dtype=own) for own in (torch.float32, torch.long))
        artifact = signals.mask.new_zeros(*shape, windows * TICKS)
        for kind in PULSATILE:
            places = [(i, j) for i, own in enumerate(signals.kinds) for j, other in enumerate(own) if other is kind]
            if places:
                excerpts = [Excerpt(i, [j], 0, length) for i, j in places]
                pulses = find_pulses(signals, qrs, excerpts, padded_length(length), DETECTORS[self.grader.onsets][kind])
                grades = grade(self.grader, window_features(pulses, grade_pulses(pulses)))
                for whole, own in zip((p_good, fault, artifact), grades, strict=True):
                    whole[tuple(signals.places(kind))] = own[:, : whole.shape[-1]].to(whole.dtype)
        return Assessment(p_good, signals.is_kind(*PULSATILE), fault, artifact)
