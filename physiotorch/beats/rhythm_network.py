"""The rhythm network: each beat's type, and whether it is in atrial fibrillation."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.beats.sequence import LEAD_FEATURES, TIMING_FEATURES, TYPE_FEATURES, BeatSequence
from physiotorch.dsp.masked import pick, weighted_mean
from physiotorch.models import Model

CLASSES = ("normal", "supraventricular", "ventricular", "paced")
TYPE_OF_CLASS = [0, 0, 1, 2]  # its place in BEAT_TYPES
DILATIONS = (1, 2, 4, 8, 1)  # 16 beats to each side
DROPOUT = 0.1
UNSEEN_CLASSES = [0.9, 0.0, 0.05, 0.05]  # without a lead: an infant's pulse alone would pass for a ventricular run


class RhythmOutput(NamedTuple):
    """Logits."""

    classes: Tensor  # (batch, beat, CLASSES)
    atrial_fibrillation: Tensor  # (batch, beat)


class RhythmNetwork(Model):
    """Dilated convolutions along the beats, for any number of leads or none.

    Args:
        width, lead_width: the features of a beat, and of one lead's view of it.
    """

    task = "rhythm"

    def __init__(self, width: int = 48, lead_width: int = 32) -> None:
        super().__init__(width=width, lead_width=lead_width)
        if min(self.settings.values()) < 1:
            raise ValueError(f"each width must be at least 1, got {self.settings}")
        self.lead = nn.Sequential(nn.Linear(LEAD_FEATURES, width), nn.ReLU(), nn.Linear(width, lead_width), nn.ReLU())
        self.stem = nn.Conv1d(TIMING_FEATURES + TYPE_FEATURES + 2 * lead_width, width, 1)
        self.blocks = nn.ModuleList(nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in DILATIONS)
        self.head = nn.Conv1d(width, len(CLASSES) + 1, 1)

    def forward(self, sequence: BeatSequence) -> RhythmOutput:
        weight = sequence.weight[..., None]
        by_lead = self.lead(sequence.leads) * (weight > 0)
        types = sequence.types * (weight > 0).any(2)
        # A ventricular beat may be odd in one lead alone, so the maximum stands beside the mean.
        inputs = torch.cat([sequence.timing, types / 3, weighted_mean(by_lead, weight, 2), by_lead.amax(2)], -1)

        real = sequence.real[:, None]
        x = self.stem(inputs.mT).relu() * real
        for block in self.blocks:
            x = x + F.dropout1d(block(x).relu(), DROPOUT, self.training) * real
        logits = self.head(x).mT

        # It corrects the beat network, whose opinion therefore stands for a patient unlike any that it has seen.
        return RhythmOutput(logits[..., :-1] + pick(types, TYPE_OF_CLASS), logits[..., -1])
