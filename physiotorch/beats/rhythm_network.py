"""The rhythm network: which candidates are beats, each beat's type, and whether it is in atrial fibrillation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.beats.candidates import CANDIDATE_FEATURES
from physiotorch.beats.sequence import LEAD_FEATURES, TIMING_FEATURES, TYPE_FEATURES, BeatSequence
from physiotorch.dsp.masked import pick, weighted_mean
from physiotorch.models import Model

CLASSES = ("normal", "supraventricular", "ventricular", "paced")
TYPE_OF_CLASS = [0, 0, 1, 2]  # each class's index in BEAT_TYPES
DILATIONS = (1, 2, 4, 8, 1)  # 16 beats to each side
RESCORING_DILATIONS = (1, 2)  # enough for the spikes and waves that belong to the neighboring beats
DROPOUT = 0.1  # of whole feature channels, against overfitting to the training patients
# The class probabilities of a beat that no lead shows. An infant's pulse alone would otherwise pass for VT.
UNSEEN_CLASSES = [0.9, 0.0, 0.05, 0.05]


class RhythmLogits(NamedTuple):
    """Logits."""

    classes: Tensor  # (batch, beat, CLASSES)
    atrial_fibrillation: Tensor  # (batch, beat)


class RhythmNetwork(Model):
    """A dilated convolutional network over the sequence of beats, for any number of leads or none.

    Args:
        width, lead_width, candidate_width: the number of features per beat, per lead of a beat, and per candidate.
    """

    task = "rhythm"
    companion_of = "beats"

    def __init__(self, width: int = 48, lead_width: int = 32, candidate_width: int = 32) -> None:
        super().__init__(width=width, lead_width=lead_width, candidate_width=candidate_width)
        if min(self.settings.values()) < 1:
            raise ValueError(f"each width must be at least 1, got {self.settings}")
        self.lead = nn.Sequential(nn.Linear(LEAD_FEATURES, width), nn.ReLU(), nn.Linear(width, lead_width), nn.ReLU())
        self.beats = _AlongBeats(TIMING_FEATURES + TYPE_FEATURES + 2 * lead_width, width, DILATIONS, len(CLASSES) + 1)
        self.candidates = _AlongBeats(CANDIDATE_FEATURES, candidate_width, RESCORING_DILATIONS, 1)
        for parameter in self.candidates.head.parameters():
            nn.init.zeros_(parameter)  # untrained, it changes no odds

    def rescore(self, log_odds: Tensor, features: Tensor, real: Tensor) -> Tensor:
        """(batch, n): the beat network's `log_odds`, corrected by the features from `describe_candidates`."""
        return log_odds + self.candidates(features, real)[..., 0]

    def forward(self, sequence: BeatSequence) -> RhythmLogits:
        weight = sequence.weight[..., None]
        by_lead = self.lead(sequence.leads) * (weight > 0)
        types = sequence.types * (weight > 0).any(2)
        # A ventricular beat may look abnormal in only one lead, so the leads are pooled by maximum as well as by mean.
        inputs = torch.cat([sequence.timing, types / 3, weighted_mean(by_lead, weight, 2), by_lead.amax(2)], -1)
        logits = self.beats(inputs, sequence.real)

        # The output is a correction to the beat network's types, so those prevail for an unfamiliar patient.
        return RhythmLogits(logits[..., :-1] + pick(types, TYPE_OF_CLASS), logits[..., -1])


class _AlongBeats(nn.Module):
    """Residual convolutions: (batch, n, inputs) -> (batch, n, outputs). Padding, which is not `real`, has no effect."""

    def __init__(self, inputs: int, width: int, dilations: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.stem = nn.Conv1d(inputs, width, 1)
        self.blocks = nn.ModuleList(nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in dilations)
        self.head = nn.Conv1d(width, outputs, 1)

    def forward(self, inputs: Tensor, real: Tensor) -> Tensor:
        x = self.stem(inputs.mT).relu() * real[:, None]
        for block in self.blocks:
            x = x + F.dropout1d(block(x).relu(), DROPOUT, self.training) * real[:, None]
        return self.head(x).mT
