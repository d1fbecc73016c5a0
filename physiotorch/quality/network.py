"""From a window's features to the probability that it is good."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import pick
from physiotorch.dsp.windows import ramp
from physiotorch.models import Classifier
from physiotorch.quality.faults import RHYTHM_FAULTS, SHAPE_FAULTS
from physiotorch.quality.features import AGREEMENT, BETTER_WHEN_HIGH, FEATURES, SHARES, feature, summaries
from physiotorch.quality.onsets import DETECTORS

LEAST_SPREAD = 0.05  # a feature that hardly varied in training must not swamp the others when it does

# The inputs of the two halves of the hidden layer.
REGULAR = (*SHARES, "noise", "swell", *summaries(SHAPE_FAULTS))
IRREGULAR = (
    *("live", "sqi4", "noise", "swell", "asymmetry", *AGREEMENT),
    *summaries([*RHYTHM_FAULTS, "neighbour", "warped_neighbour", "clipped", "detours"]),
)

# Fixed terms in the log-odds of the irregular half.
SHARP = 0.96  # the `asymmetry` of a sharply rising pulse, as from a finger or an artery
BLUNTNESS_COST = 20.0  # log-odds lost per unit below SHARP; steep, so that blunt pulses cannot pass as arrhythmia
SUPPORT = 1.5  # log-odds gained by pulses that follow the ECG one for one
AGREEING = (0.6, 0.9)  # the agreement with the ECG at which that gain starts, and at which it is full

# The L2 penalty on the hidden weights of each half.
REGULAR_PENALTY = 0.17
IRREGULAR_PENALTY = 0.08
FIRST_RANGE = 8.0  # each half's initial range of log-odds: from 2% to 98% if the classes are balanced


class QualityNetwork(Classifier):
    """A perceptron with one sigmoid hidden layer.

    If the network is monotone and `asymmetry` is one of its inputs, the hidden layer is split in two. One half judges
    the window as a regular rhythm, and the other as an irregular rhythm. Either half can call the window good, but the
    irregular half only if the pulses rise sharply.

    Args:
        inputs: the names of the features to use, or None for all.
        hidden: the number of hidden units.
        monotone: if true, a worse feature never raises the probability. This helps a model transfer to other sensors.
        onsets: the onset detector that the features are computed with, "robust" or "published".

    Examples:
        >>> QualityNetwork(["sqi1", "sqi2"], hidden=4).save("model.pt")  # `model=` takes the file
    """

    task = "quality"
    centre: Tensor
    scale: Tensor
    wiring: Tensor  # (hidden, input): the inputs that each hidden unit sees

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
        self.columns = [FEATURES.index(name) for name in inputs]
        self.monotone = monotone
        self.onsets = onsets
        self.register_buffer("centre", torch.zeros(len(inputs)))
        self.register_buffer("scale", torch.tensor([1.0 if name in BETTER_WHEN_HIGH else -1.0 for name in inputs]))
        self.hidden = torch.nn.Linear(len(inputs), hidden)
        self.output = torch.nn.Linear(hidden, 1)
        overrides_forward = type(self).forward is not QualityNetwork.forward
        self.in_halves = monotone and "asymmetry" in inputs and hidden > 1 and not overrides_forward
        wiring = [[name in (REGULAR if 2 * unit < hidden else IRREGULAR) for name in inputs] for unit in range(hidden)]
        self.register_buffer("wiring", torch.tensor(wiring), persistent=False)

    @property
    def uses_beats(self) -> bool:
        return self.in_halves or any(name in AGREEMENT for name in self.settings["inputs"])

    def prepare(self, inputs: Tensor, label: Tensor) -> None:
        chosen = self._chosen(inputs)
        self.centre.copy_(chosen.mean(0))
        spread = chosen.std(0, correction=0)
        self.scale.copy_(self.scale.sign() / spread.clamp_min(LEAST_SPREAD))
        if self.in_halves:
            self._start_at_full_range(label)

    @torch.no_grad()
    def _start_at_full_range(self, label: Tensor) -> None:
        """Start with large output weights, which the features need because the penalty keeps the hidden weights small.

        On a small data set, training has too few steps to grow them, and the fixed `support` alone would rank windows.
        """
        units_in_a_half = self.output.in_features / 2
        self.output.weight.fill_(FIRST_RANGE / units_in_a_half)
        self.output.bias.copy_(label.mean().logit(0.01) - FIRST_RANGE / 2)

    def standardise(self, inputs: Tensor) -> Tensor:
        """(..., FEATURES) -> (..., chosen): centered and scaled as in training, with higher meaning better."""
        return (self._chosen(inputs) - self.centre) * self.scale

    def forward(self, inputs: Tensor) -> Tensor:
        """(..., FEATURES) -> (...) logits."""
        if self.in_halves:
            return torch.logaddexp(*self._halves(inputs))
        hidden = self._layer(self.hidden, self.standardise(inputs)).sigmoid()
        return self._layer(self.output, hidden)[..., 0]

    def losses(self, inputs: Tensor, label: Tensor) -> Tensor:
        """Cross-entropy of the whole network and of the regular half alone, plus the L2 penalty.

        The regular half must do well alone, because only it applies to a blunt pulse, such as a wrist's.
        """
        if not self.in_halves:
            return super().losses(inputs, label)
        regular, irregular = self._halves(inputs)
        both = torch.stack([torch.logaddexp(regular, irregular), regular])
        errors = F.binary_cross_entropy_with_logits(both, label.expand_as(both), reduction="none").sum(0)
        regular_squares, irregular_squares = (self.hidden.weight * self.wiring).square().tensor_split(2)
        return errors + REGULAR_PENALTY * regular_squares.sum() + IRREGULAR_PENALTY * irregular_squares.sum()

    def _halves(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The log-odds that each window is good as a regular rhythm, and as an irregular one."""
        standardized = self.standardise(inputs)
        hidden = F.linear(standardized, self.hidden.weight.abs() * self.wiring, self.hidden.bias).sigmoid()
        contributions = hidden * self.output.weight[0].abs()
        regular, irregular = (half.sum(-1) for half in contributions.tensor_split(2, -1))
        agreement = feature(inputs, "follow_a_qrs") * feature(inputs, "qrs_followed")
        bluntness = (SHARP - feature(inputs, "asymmetry")).relu()
        support = SUPPORT * ramp(agreement, *AGREEING) - BLUNTNESS_COST * bluntness
        return regular + self.output.bias, irregular + self.output.bias + support

    def _chosen(self, inputs: Tensor) -> Tensor:
        return inputs if self.settings["inputs"] == list(FEATURES) else pick(inputs, self.columns)

    def _layer(self, layer: torch.nn.Linear, x: Tensor) -> Tensor:
        return F.linear(x, layer.weight.abs() if self.monotone else layer.weight, layer.bias)


@dataclass(frozen=True)
class Rule:
    """Li and Clifford's rule: a window is good if at least this share of its pulses is excellent or acceptable.

    Args:
        threshold: that share, from 0 to 1. The default is the value in their paper.
        onsets: the onset detector, "published" or "robust".

    Examples:
        >>> import physiotorch as pt
        >>> pt.assess(pt.simulate(12).record, model=Rule(0.5)).good_share
        1.0
    """

    threshold: float = 0.36
    onsets: str = "published"
    uses_beats = False

    @classmethod
    def search(cls, inputs: Tensor, label: Tensor) -> "Rule":
        """The most accurate threshold from 0 to 1 in steps of 0.01, for (window, FEATURES) labeled 1 if good."""
        rules = [cls(step / 100) for step in range(101)]
        return rules[int(torch.stack([(rule.probability(inputs) == label).sum() for rule in rules]).argmax())]

    def identity(self) -> str:
        return repr(self)

    def probability(self, inputs: Tensor) -> Tensor:
        return (feature(inputs, "qsqi") >= self.threshold).float()
