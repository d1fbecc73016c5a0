"""`Assessor`: the quality of a batch of signals, on its device."""

import torch
from torch import Tensor

from physiotorch.quality.analysis import padded_length
from physiotorch.quality.assessor import Choice, choose_grader, p_good
from physiotorch.quality.features import WINDOW_S, window_features
from physiotorch.quality.indices import grade_pulses
from physiotorch.quality.onsets import DETECTORS, PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, cut
from physiotorch.signals.rate import samples


class Assessor(torch.nn.Module):
    """`model` is that of `assess`."""

    def __init__(self, model: Choice = None) -> None:
        super().__init__()
        self.grader = choose_grader(model)

    def forward(self, signals: Signals) -> Tensor:
        """(batch, channel, window): the probability that each whole 6 s window is good; 0 unless PPG or arterial."""
        *shape, length = signals.samples.shape
        windows = length // samples(WINDOW_S)
        result = signals.samples.new_zeros(*shape, windows)
        for kind in PULSATILE:
            places = [(i, j) for i, own in enumerate(signals.kinds) for j, other in enumerate(own) if other is kind]
            if places:
                rows = cut(signals, [Excerpt(i, [j], 0, length) for i, j in places], padded_length(length))
                pulses = Pulses.find(rows, DETECTORS[self.grader.onsets][kind])
                features = window_features(pulses, grade_pulses(pulses))[:, :windows]
                result[signals.is_kind(kind)] = p_good(self.grader, features.flatten(0, 1)).view(len(places), windows)
        return result
