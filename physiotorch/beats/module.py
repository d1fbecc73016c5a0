"""`Segmenter`: the default method as a module, from `Signals` to tensors on their device."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.features import FRAME
from physiotorch.beats.network import BeatNetwork, Choice
from physiotorch.beats.robust import Robust
from physiotorch.models import load_model
from physiotorch.signals import Signals
from physiotorch.signals.batch import pad, require_signals
from physiotorch.signals.rate import CELL, FS


class Segmentation(NamedTuple):
    """The beats of a batch, padded to the most that any item has. A frame lasts 32 ms.

    Attributes:
        time_s: (batch, beat) float64, the QRS from the item's start, in order.
        mask: (batch, beat) false for padding.
        confidence: (batch, beat) the probability that the beat is real.
        p_types: (batch, beat, 3) the probability that it is normal, ventricular or paced.
        weights: (batch, beat, channel) the share that each channel had in finding it.
        belief: (batch, channel, frame) near 1 at a QRS or an upstroke, as each channel shows it on its own.
        trust: (batch, channel, frame) from 0 to 1, how far that can be believed.
        readable: (batch, frame) from 0 to 1, the same for all channels together.
        fibrillation: (batch, frame) the probability of ventricular flutter or fibrillation.

    Example:
        >>> import physiotorch as pt
        >>> found = Segmenter()(pt.Signals.from_records(pt.simulate(20).record))
        >>> found.time_s[0, found.mask[0]].shape
        torch.Size([25])
    """

    time_s: Tensor
    mask: Tensor
    confidence: Tensor
    p_types: Tensor
    weights: Tensor
    belief: Tensor
    trust: Tensor
    readable: Tensor
    fibrillation: Tensor


class Segmenter(torch.nn.Module):
    """Finds the beats of `Signals`, on their device. No gradient is kept.

    Templates and delays are learnt from each item as a whole, so give it minutes and not hours; `segment` cuts records.

    Args:
        model: None for the shipped one, a model file or checkpoint, or a `BeatNetwork`.

    Example:
        >>> import physiotorch as pt
        >>> found = pt.nn.Segmenter()(pt.Signals.from_records(pt.simulate(20).record))
        >>> int(found.mask.sum())
        25
    """

    def __init__(self, model: Choice = None) -> None:
        super().__init__()
        self.network = copy.deepcopy(load_model(BeatNetwork, model))  # `to` must not move the one that others share

    @torch.no_grad()
    def forward(self, signals: Signals) -> Segmentation:
        require_signals(signals)
        length = signals.samples.shape[-1]
        evidence, marks = Robust(self.network).analyse(pad(signals, -length % CELL))
        frames = math.ceil(length / FRAME)
        assert marks.p_types is not None
        mask = marks.kept & (marks.position >= 0) & (marks.position < length)
        by_frame = (
            x[..., :frames] for x in (evidence.belief, evidence.trust, evidence.readable, evidence.fibrillation)
        )
        return Segmentation(
            marks.position.double() / FS, mask, marks.confidence, marks.p_types, marks.weights, *by_frame
        )
