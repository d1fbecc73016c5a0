"""From a window's features to the probability that it is good."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.models import Classifier
from physiotorch.quality.features import FEATURES, MERITS
from physiotorch.quality.onsets import DETECTORS

LEAST_SPREAD = 0.05  # a feature that hardly varied in training must not swamp the others when it does


class QualityNetwork(Classifier):
    """A perceptron with one sigmoid hidden layer.

    Args:
        inputs: names of features; None is all of them.
        monotone: no fault can raise the probability. This is what lets a model carry over to other sensors.
        onsets: the detector whose pulses the features describe, "robust" or "published".
    """

    task = "quality"
    centre: Tensor
    scale: Tensor

    def __init__(
        self, inputs: Sequence[str] | None = None, hidden: int = 16, monotone: bool = True, onsets: str = "robust"
    ) -> None:
        inputs = list(FEATURES if inputs is None else inputs)
        if not inputs or not set(inputs) <= set(FEATURES):
            raise ValueError(f"inputs must be among {', '.join(FEATURES)}, got {inputs}")
        if hidden < 1:
            raise ValueError(f"hidden must be at least 1, got {hidden}")
        if onsets not in DETECTORS:
            raise ValueError(f"onsets must be one of {', '.join(DETECTORS)}, got {onsets!r}")
        super().__init__(inputs=inputs, hidden=hidden, monotone=monotone, onsets=onsets)
        self.columns, self.monotone, self.onsets = [FEATURES.index(name) for name in inputs], monotone, onsets
        self.register_buffer("centre", torch.zeros(len(inputs)))
        self.register_buffer("scale", torch.tensor([1.0 if name in MERITS else -1.0 for name in inputs]))
        self.hidden, self.output = torch.nn.Linear(len(inputs), hidden), torch.nn.Linear(hidden, 1)

    def prepare(self, inputs: Tensor, label: Tensor) -> None:
        spread, centre = torch.std_mean(inputs[:, self.columns], 0, correction=0)
        self.centre.copy_(centre)
        self.scale.copy_(self.scale.sign() / spread.clamp_min(LEAST_SPREAD))

    def standardise(self, inputs: Tensor) -> Tensor:
        """(..., FEATURES) -> (..., chosen): centred and scaled as in training, with higher meaning better."""
        return (inputs[..., self.columns] - self.centre) * self.scale

    def forward(self, inputs: Tensor) -> Tensor:
        """(..., FEATURES) -> (...) logits."""
        hidden = self._layer(self.hidden, self.standardise(inputs)).sigmoid()
        return self._layer(self.output, hidden)[..., 0]

    def _layer(self, layer: torch.nn.Linear, x: Tensor) -> Tensor:
        return F.linear(x, layer.weight.abs() if self.monotone else layer.weight, layer.bias)


@dataclass(frozen=True)
class Rule:
    """Li and Clifford's rule: a window is good if at least this share of its pulses is excellent or acceptable."""

    threshold: float = 0.36
    onsets: str = "published"

    @classmethod
    def search(cls, inputs: Tensor, label: Tensor) -> "Rule":
        """The most accurate threshold from 0 to 1 in steps of 0.01, for (window, FEATURES) labelled 1 if good."""
        rules = [cls(step / 100) for step in range(101)]
        return rules[int(torch.stack([(rule.probability(inputs) == label).sum() for rule in rules]).argmax())]

    def identity(self) -> str:
        return repr(self)

    def probability(self, inputs: Tensor) -> Tensor:
        return (inputs[..., FEATURES.index("qsqi")] >= self.threshold).float()
