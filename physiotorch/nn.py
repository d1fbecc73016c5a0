"""The parts of the analysis as modules: `Signals` in, and tensors out on the same device."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor
from torch.utils._pytree import GetAttrKey, register_pytree_node

from physiotorch.analysis.batch import Analyzer, BatchAnalysis, BeatChoice, PulseRows, QualityChoice, find_pulses
from physiotorch.analysis.tensors import Assessment, Segmentation, assessment_of, segmentation_of
from physiotorch.beats.evidence import extract_features
from physiotorch.devices import full_precision, upload
from physiotorch.signals import Signals
from physiotorch.signals.batch import require_signals

__all__ = ["Assessment", "Assessor", "Segmentation", "Segmenter"]

BY_BEAT = ("time_s", "mask", "confidence", "p_types", "weights")  # the fields of a `Segmentation` with a beat axis

# `torch.export` takes a batch as its two tensors, and makes a program for its layout of kinds.
register_pytree_node(
    Signals,
    flatten_fn=lambda signals: ([signals.samples, signals.mask], signals.kinds),
    unflatten_fn=lambda tensors, kinds: Signals(*tensors, kinds=kinds),  # type: ignore[misc]
    flatten_with_keys_fn=lambda signals: (
        [(GetAttrKey("samples"), signals.samples), (GetAttrKey("mask"), signals.mask)],
        signals.kinds,
    ),
)


class _Analyzing(torch.nn.Module):
    """Base class that holds private copies of the models, so that `to` does not move models that others share.

    A subclass registers only its own network as a submodule, so that its state dict holds that network alone.
    """

    def __init__(self, beat_model: BeatChoice, quality_model: QualityChoice) -> None:
        super().__init__()
        self._analyzer = copy.deepcopy(Analyzer.choose(beat_model, quality_model))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Also move the networks that are not submodules. `to` and `cuda` both go through this method."""
        detector = self._analyzer.detector
        for network in {detector.network, detector.rhythm_network}.difference(self.children()):
            network._apply(fn, recurse)
        return super()._apply(fn, recurse)


class Segmenter(_Analyzing):
    """Finds the beats of `Signals`, on their device. The beats have no gradient; `extract_features` has one.

    Templates and delays are learned from each item as a whole, so items should last minutes, not hours. For long
    records use `segment`, which splits them.

    Args:
        model: None for the shipped one, a model file or checkpoint, or a `BeatNetwork`.

    Examples:
        >>> import physiotorch as pt
        >>> found = pt.nn.Segmenter()(pt.Signals.from_records(pt.simulate(20).record))
        >>> int(found.mask.sum())
        25
    """

    def __init__(self, model: BeatChoice = None) -> None:
        super().__init__(model, None)
        self.network = self._analyzer.detector.network.train_features()

    @torch.no_grad()
    def forward(self, signals: Signals) -> Segmentation:
        require_signals(signals)
        detector = replace(self._analyzer.detector, network=self.network)
        return _trimmed(segmentation_of(BatchAnalysis(replace(self._analyzer, detector=detector), signals)))

    def extract_features(self, signals: Signals) -> Tensor:
        """(batch, frame, feature): the beat network's last hidden layer, for each 32 ms of all channels together.

        Gradients reach the network's weights, but not the samples. `requires_grad_(False)` freezes the weights.
        The features are computed on the device of `signals`. Move the module there to spare a copy in each call.

        Examples:
            >>> import physiotorch as pt
            >>> pt.nn.Segmenter().extract_features(pt.Signals.from_records(pt.simulate(8).record)).shape
            torch.Size([1, 250, 32])
        """
        require_signals(signals)
        network = self.network
        if next(network.parameters()).device != signals.device:  # a copy whose gradients flow back to these weights
            tensors = (*network.parameters(), *network.buffers())
            network = copy.deepcopy(network, memo={id(tensor): upload(tensor, signals.device) for tensor in tensors})
        return extract_features(network, signals)


class Assessor(_Analyzing):
    """Grades the PPG and arterial channels of `Signals`, on their device. No gradient is kept.

    Args:
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        beat_model: as for `Segmenter`. It finds the QRS complexes of any ECG beside the pulse waves.

    Examples:
        >>> import physiotorch as pt
        >>> found = pt.nn.Assessor()(pt.Signals.from_records(pt.simulate(12).record))
        >>> (found.p_good > 0.5).tolist()
        [[[False, False], [True, True], [True, True]]]
    """

    def __init__(self, model: QualityChoice = None, beat_model: BeatChoice = None) -> None:
        super().__init__(beat_model, model)
        self.grader = self._analyzer.grader

    @torch.no_grad()
    def forward(self, signals: Signals) -> Assessment:
        require_signals(signals)
        pulses = _pulses(signals, self.grader.onsets)
        batch = BatchAnalysis(replace(self._analyzer, grader=self.grader), signals, with_types=False)
        with full_precision(signals.device):
            return assessment_of(batch, [batch.graded(rows) for rows in pulses])


@torch.compiler.disable
def _trimmed(found: Segmentation) -> Segmentation:
    """Drop the empty slots after the last beat. A compiled graph has a slot for every possible beat."""
    slot_counts = torch.arange(1, found.mask.shape[1] + 1, device=found.mask.device)
    count = (slot_counts * found.mask).max().clamp_min(1).item()
    return found._replace(**{name: getattr(found, name)[:, :count] for name in BY_BEAT})


@torch.compiler.disable  # the number of pulses depends on the data
def _pulses(signals: Signals, onsets: str) -> list[PulseRows]:
    with full_precision(signals.device):
        return list(find_pulses(signals, onsets))
