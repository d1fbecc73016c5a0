"""The parts of a batch's analysis as padded tensors, on its device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.analysis.batch import BatchAnalysis, GradedRows
from physiotorch.beats import FRAME
from physiotorch.devices import upload
from physiotorch.quality.features import TICKS
from physiotorch.quality.onsets import PULSATILE
from physiotorch.signals.rate import FS, WINDOW_S, samples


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

    Examples:
        >>> import physiotorch as pt
        >>> found = pt.nn.Segmenter()(pt.Signals.from_records(pt.simulate(20).record))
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


class Assessment(NamedTuple):
    """The quality of a batch, in whole windows of 6 s from each item's start.

    Attributes:
        p_good: (batch, channel, window) the probability that the window is free of artifacts.
        mask: (batch, channel) true for a PPG or an arterial pressure. The other channels have zeros.
        fault: (batch, channel, window) 0, or from 1 on: missing, clipped, impossible, test wave, damped, ringing.
        artifact: (batch, channel, tick) true in an artifact. A tick lasts a quarter of a second.

    Examples:
        >>> import physiotorch as pt
        >>> pt.nn.Assessor()(pt.Signals.from_records(pt.simulate(12).record)).p_good.shape
        torch.Size([1, 3, 2])
    """

    p_good: Tensor
    mask: Tensor
    fault: Tensor
    artifact: Tensor


def segmentation_of(batch: BatchAnalysis) -> Segmentation:
    evidence, _, _, beats = batch.detection
    length = batch.signals.samples.shape[-1]
    frames = slice(math.ceil(length / FRAME))
    return Segmentation(
        time_s=beats.position.double() / FS,
        mask=beats.kept & (beats.position >= 0) & (beats.position < length),
        confidence=beats.confidence,
        p_types=beats.p_types,
        weights=beats.weights,
        belief=evidence.belief[..., frames],
        trust=evidence.trust[..., frames],
        readable=evidence.readable[..., frames],
        fibrillation=evidence.fibrillation[..., frames],
    )


def assessment_of(batch: BatchAnalysis, graded: Sequence[GradedRows]) -> Assessment:
    signals = batch.signals
    *channels, length = signals.samples.shape
    windows = (length - batch.pulses_from) // samples(WINDOW_S)
    p_good = torch.zeros(*channels, windows, dtype=torch.float32, device=signals.device)
    fault = torch.zeros_like(p_good, dtype=torch.long)
    artifact = signals.mask.new_zeros(*channels, windows, TICKS)
    for places, grades, _ in graded:
        item, channel = upload(places, signals.device).unbind(-1)
        for by_channel, by_row in zip((p_good, fault, artifact), grades, strict=True):
            by_channel[item, channel] = by_row[:, :windows].to(by_channel.dtype)
    return Assessment(p_good, signals.is_kind(*PULSATILE), fault, artifact.flatten(-2))
