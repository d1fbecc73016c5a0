"""The parts of the analysis as modules: `Signals` in, and tensors out on the same device."""

import copy

import torch

from physiotorch.analysis.batch import Analyzer, BatchAnalysis, BeatChoice, QualityChoice
from physiotorch.analysis.tensors import Assessment, Segmentation, assessment_of, segmentation_of
from physiotorch.beats import BeatNetwork
from physiotorch.devices import full_precision
from physiotorch.models import load_model
from physiotorch.quality.grading import choose_grader
from physiotorch.signals import Signals
from physiotorch.signals.batch import require_signals

__all__ = ["Assessment", "Assessor", "Segmentation", "Segmenter"]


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

    def __init__(self, model: BeatChoice = None) -> None:
        super().__init__()
        self.network = copy.deepcopy(load_model(BeatNetwork, model))  # `to` must not move the one that others share

    @torch.no_grad()
    def forward(self, signals: Signals) -> Segmentation:
        require_signals(signals)
        return segmentation_of(BatchAnalysis(Analyzer.choose(self.network), signals))


class Assessor(torch.nn.Module):
    """Grades the PPG and arterial channels of `Signals`, on their device. No gradient is kept.

    Args:
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        beat_model: as for `Segmenter`. It finds the QRS complexes of any ECG beside the pulse waves.

    Example:
        >>> import physiotorch as pt
        >>> found = pt.nn.Assessor()(pt.Signals.from_records(pt.simulate(12).record))
        >>> (found.p_good > 0.5).tolist()
        [[[False, False], [True, True], [True, True]]]
    """

    def __init__(self, model: QualityChoice = None, beat_model: BeatChoice = None) -> None:
        super().__init__()
        self.grader = copy.deepcopy(choose_grader(model))  # `to` must not move the one that others share
        self._beat_network = (load_model(BeatNetwork, beat_model),)  # no submodule, so a saved state stays the grader's

    @torch.no_grad()
    def forward(self, signals: Signals) -> Assessment:
        require_signals(signals)
        batch = BatchAnalysis(Analyzer.choose(*self._beat_network, self.grader), signals)
        with full_precision(signals.device):
            return assessment_of(batch)
