"""The rhythm network: which candidates are beats, each beat's type, and whether it is in atrial fibrillation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.beats.candidates import CANDIDATE_FEATURES
from physiotorch.beats.network_cpu import is_plain_inference, run_stack
from physiotorch.beats.sequence import (
    INTERVAL_FEATURES,
    LEAD_FEATURES,
    LONG_ROW,
    TIMING_FEATURES,
    TYPE_FEATURES,
    BeatSequence,
)
from physiotorch.dsp.masked import pick, weighted_mean
from physiotorch.dsp.windows import ramp
from physiotorch.migrations import add_timing_branch
from physiotorch.models import Model

CLASSES = ("normal", "supraventricular", "ventricular", "paced")
TYPE_OF_CLASS = [0, 0, 1, 2]  # each class's index in BEAT_TYPES
DILATIONS = (1, 2, 4, 8, 1)  # 16 beats to each side
TIMING_DILATIONS = (1, 2, 4, 8, 16, 32, 1)  # 64 beats to each side
TIMING_WIDTH = 32  # its features per beat
RESCORING_DILATIONS = (1, 2)  # enough for the spikes and waves that belong to the neighboring beats
DROPOUT = 0.1  # of whole feature channels, against overfitting to the patients; the rescoring is worse with it
# The class probabilities of a beat that no lead shows. An infant's pulse alone would otherwise pass for VT.
UNSEEN_CLASSES = [0.9, 0.0, 0.05, 0.05]

# How the branches are combined, chosen by cross-validation over patients. A strip has too few beats for the timing to
# tell AF. In a long record the timing is surer than the shapes, to which a lead without P waves is AF all day.
ENOUGH_BEATS = (60, 130)  # from a strip to a long record, in which the timing branch sees its whole reach
STRIP_SHAPES = 0.7  # the shapes' share in the log-odds of AF
LONG_SHAPES = 0.15
STRIP_BIAS = 1.0  # in log-odds: the timing branch doubts what it sees little of


class TimingLogits(NamedTuple):
    """(batch, beat) log-odds."""

    supraventricular: Tensor  # against a normal beat
    atrial_fibrillation: Tensor


class RhythmLogits(NamedTuple):
    """Logits."""

    classes: Tensor  # (batch, beat, CLASSES)
    atrial_fibrillation: Tensor  # (batch, beat)


class RhythmNetwork(Model):
    """A dilated convolutional network over the sequence of beats, for any number of leads or none.

    Its timing branch reads only the intervals, so it learns from patients whose beats are known without a signal. The
    shapes of the beats add to its log-odds.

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
        self.candidates = _AlongBeats(CANDIDATE_FEATURES, candidate_width, RESCORING_DILATIONS, 1, dropout=0.0)
        self.timing = _AlongBeats(INTERVAL_FEATURES + 1, TIMING_WIDTH, TIMING_DILATIONS, len(TimingLogits._fields))
        self.timing.register_buffer("is_trained", torch.ones(()))  # 0 in a model that was stored without this branch
        for parameter in self.candidates.head.parameters():
            nn.init.zeros_(parameter)  # untrained, it changes no odds

    def rescore(self, log_odds: Tensor, features: Tensor, real: Tensor) -> Tensor:
        """(batch, n): the beat network's `log_odds`, corrected by the features from `describe_candidates`."""
        return log_odds + self.candidates(features, real)[..., 0]

    def read_timing(self, intervals: Tensor, real: Tensor, p_ventricular: Tensor) -> TimingLogits:
        """`intervals` are from `describe_intervals`, and the others are (batch, beat)."""
        return TimingLogits(*self.timing(torch.cat([intervals, p_ventricular[..., None]], -1), real).unbind(-1))

    def read_shapes(self, sequence: BeatSequence) -> RhythmLogits:
        weight = sequence.weight[..., None]
        by_lead = self.lead(sequence.leads.contiguous()) * (weight > 0)
        types = sequence.types * (weight > 0).any(2)
        # A ventricular beat may look abnormal in only one lead, so the leads are pooled by maximum as well as by mean.
        inputs = torch.cat([sequence.timing, types / 3, weighted_mean(by_lead, weight, 2), by_lead.amax(2)], -1)
        logits = self.beats(inputs, sequence.real)

        # The output is a correction to the beat network's types, so those prevail for an unfamiliar patient.
        return RhythmLogits(logits[..., :-1] + pick(types, TYPE_OF_CLASS), logits[..., -1])

    def forward(self, sequence: BeatSequence) -> RhythmLogits:
        """The two branches are trained apart and err on different patients, so together they beat either."""
        classes, af_by_shapes = self.read_shapes(sequence)
        by_timing = self.read_timing(sequence.intervals, sequence.real, sequence.p_ventricular)
        has_timing = self.get_buffer("timing.is_trained")

        is_long = ramp(sequence.real.sum(-1, keepdim=True, dtype=classes.dtype), *ENOUGH_BEATS)
        shapes_share = (STRIP_SHAPES + (LONG_SHAPES - STRIP_SHAPES) * is_long) * sequence.in_a_lead
        af = by_timing.atrial_fibrillation.lerp(af_by_shapes, shapes_share) + STRIP_BIAS * (1 - is_long)

        # The shapes give the type, and the timing whether a normal one is premature. The P waves add nothing to that.
        normal, supraventricular, *others = classes.unbind(-1)
        early = (supraventricular - normal).lerp(by_timing.supraventricular, has_timing)
        on_time = normal.logaddexp(supraventricular) + F.logsigmoid(-early)
        return RhythmLogits(torch.stack([on_time, on_time + early, *others], -1), af_by_shapes.lerp(af, has_timing))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        add_timing_branch(state, self.timing.state_dict(prefix=f"{prefix}timing."))
        super()._load_from_state_dict(state, prefix, *rest)


class _AlongBeats(nn.Module):
    """Residual convolutions: (batch, n, inputs) -> (batch, n, outputs). Padding, which is not `real`, has no effect."""

    def __init__(
        self, inputs: int, width: int, dilations: Sequence[int], outputs: int, dropout: float = DROPOUT
    ) -> None:
        super().__init__()
        self.dropout = dropout
        self.stem = nn.Conv1d(inputs, width, 1)
        self.blocks = nn.ModuleList(nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in dilations)
        self.head = nn.Conv1d(width, outputs, 1)

    def forward(self, inputs: Tensor, real: Tensor) -> Tensor:
        if is_plain_inference(inputs) and real.shape[-1] >= LONG_ROW and not self.training and _comes_first(real):
            return run_stack([inputs], self, 0, real.sum(-1).tolist())[1]
        mask = real[:, None, None]
        x = _convolve(self.stem, inputs[:, None].permute(0, 3, 1, 2)).relu() * mask
        for block in self.blocks:
            x = x + F.dropout2d(_convolve(block, x).relu(), self.dropout, self.training) * mask
        return _convolve(self.head, x).permute(0, 2, 3, 1).squeeze(1)


def _comes_first(real: Tensor) -> bool:
    return not (real[:, 1:] > real[:, :-1]).any()


def _convolve(layer: Any, x: Tensor) -> Tensor:
    """On (batch, feature, 1, n) in channels-last layout, which takes a quarter less time on a CPU."""
    return F.conv2d(x, layer.weight[:, :, None], layer.bias, 1, (0, int(layer.padding[0])), (1, layer.dilation[0]))
