"""The parts of the analysis as modules: `Signals` in, and tensors out on the same device."""

import copy
from dataclasses import replace

import torch

from physiotorch.analysis.batch import Analyzer, BatchAnalysis, BeatChoice, QualityChoice
from physiotorch.analysis.tensors import Assessment, Segmentation, assessment_of, segmentation_of
from physiotorch.beats.robust import Robust
from physiotorch.devices import full_precision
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
        self._robust = Robust.choose(model)  # no submodule, so a saved state stays the beat network's
        self.network = copy.deepcopy(self._robust.network)  # `to` must not move the one that others share

    @torch.no_grad()
    def forward(self, signals: Signals) -> Segmentation:
        require_signals(signals)
        analyzer = Analyzer.choose(method=replace(self._robust, network=self.network))
        return segmentation_of(BatchAnalysis(analyzer, signals))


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
        self._robust = Robust.choose(beat_model)  # no submodule, so a saved state stays the grader's

    @torch.no_grad()
    def forward(self, signals: Signals) -> Assessment:
        require_signals(signals)
        batch = BatchAnalysis(Analyzer(self._robust, self.grader), signals)
        with full_precision(signals.device):
            return assessment_of(batch)
