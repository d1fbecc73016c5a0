"""From evidence to the probability that an alarm is true."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.evidence import BEARS_ON, COLUMNS, EVIDENCE
from physiotorch.alarms.types import AlarmType
from physiotorch.legacy.alarm_models import evidence_names, todays_centre
from physiotorch.models import Classifier

MISS_COST = 5.0  # of a true alarm that is silenced, in false ones that sound
THRESHOLD = 1 / (1 + MISS_COST)
SHARPNESS = 2.0  # of the soft maximum over moments
EVEN, REFUTED = 0.5, 0.3
FIRST_WEIGHT, FIRST_BIAS = -1.0, -2.0


class AlarmNetwork(Classifier):
    """For each type, a sum of the evidence that bears on it, taken at the moment where it is greatest.

    No weight is negative, so no evidence can count the wrong way. True and false alarms of each type weigh the same in
    training, so the model does not learn a ward's base rates.

    Args:
        penalty: holds the weights' squares down in training.

    Example:
        >>> AlarmNetwork(penalty=0.01).save("model.pt")  # `model=` takes the file
    """

    task = "alarms"
    training_settings = ("penalty",)
    names: Tensor  # of EVIDENCE, as the bytes of a text, so that every stored state carries them
    bears: Tensor
    centre: Tensor
    balance: Tensor

    def __init__(self, penalty: float = 0.001) -> None:
        super().__init__(penalty=penalty)
        self.penalty = penalty
        self.register_buffer("names", torch.tensor(list(" ".join(EVIDENCE).encode()), dtype=torch.uint8))
        self.register_buffer(
            "bears", torch.tensor([[name in BEARS_ON[kind] for name in EVIDENCE] for kind in AlarmType])
        )
        self.register_buffer("centre", torch.zeros(self.bears.shape))
        self.register_buffer("balance", torch.ones(len(AlarmType), 2))
        self.raw_weights = torch.nn.Parameter(torch.full(self.bears.shape, FIRST_WEIGHT))
        self.bias = torch.nn.Parameter(torch.full((len(AlarmType),), FIRST_BIAS))

    @property
    def weights(self) -> Tensor:
        """(type, EVIDENCE)."""
        return F.softplus(self.raw_weights) * self.bears

    def prepare(self, inputs: Tensor, label: Tensor) -> None:
        self.weigh_classes(inputs, label)
        self.centre.copy_(F.normalize(_members(inputs), 1) @ _evidence(inputs).mean(1))

    def weigh_classes(self, inputs: Tensor, label: Tensor) -> None:
        counts = _members(inputs) @ torch.stack([1 - label, label], -1)
        self.balance.copy_(len(label) / (2 * counts.clamp_min(1)))

    def by_moment(self, inputs: Tensor) -> Tensor:
        """(alarm, MOMENTS, COLUMNS) -> (alarm, MOMENTS) log-odds."""
        number, weights = type_numbers(inputs), self.weights
        offset = self.bias - (weights * self.centre).sum(-1)
        return (_evidence(inputs) @ weights[number, :, None])[..., 0] + offset[number, None]

    def forward(self, inputs: Tensor) -> Tensor:
        return (SHARPNESS * self.by_moment(inputs)).logsumexp(-1) / SHARPNESS

    def losses(self, inputs: Tensor, label: Tensor) -> Tensor:
        balanced = super().losses(inputs, label) * self.balance[type_numbers(inputs), label.long()]
        return balanced + self.penalty * self.weights.square().sum()

    def probability(self, inputs: Tensor) -> Tensor:
        """Only an alarm that a channel refutes can fall below even odds. It is 1 where no signal is usable."""
        least = torch.where(usable(inputs), EVEN * ~refuted(inputs), 1)
        return super().probability(inputs).maximum(least)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        """Weights are matched with the evidence by name. Evidence that a model does not know gets no weight."""
        state, prefix = arguments[:2]
        if prefix + "centre" in state:
            names = stored_names(state, prefix)
            if prefix + "names" not in state:
                state[prefix + "centre"] = todays_centre(state[prefix + "centre"])
            for matrix in ("raw_weights", "bears", "centre"):
                state[prefix + matrix] = in_todays_order(state[prefix + matrix], names)
            state[prefix + "names"] = self.names
        super()._load_from_state_dict(*arguments, **options)


def stored_names(state: dict[str, Tensor], prefix: str) -> list[str]:
    """The evidence that the matrices of a stored network go by."""
    if prefix + "names" not in state:
        return evidence_names(state[prefix + "centre"])
    return bytes(state[prefix + "names"].tolist()).decode().split()


def in_todays_order(by_evidence: Tensor, names: list[str]) -> Tensor:
    """(type, names) -> (type, EVIDENCE), with zeros for the evidence that it lacks."""
    if unknown := set(names) - set(EVIDENCE):
        raise ValueError(f"it weighs evidence that this release does not know: {', '.join(sorted(unknown))}")
    return F.pad(by_evidence, (0, 1))[:, [names.index(name) if name in names else -1 for name in EVIDENCE]]


def refuted(inputs: Tensor) -> Tensor:
    """Whether at every moment some channel contradicts the alarm."""
    return _column(inputs, "refuted").amin(-1) >= REFUTED


def type_numbers(inputs: Tensor) -> Tensor:
    return _column(inputs, "type")[:, 0].long()


def usable(inputs: Tensor) -> Tensor:
    return _column(inputs, "usable")[:, 0] > 0


def _members(inputs: Tensor) -> Tensor:
    """(type, alarm), 1 where the alarm is of the type."""
    return F.one_hot(type_numbers(inputs), len(AlarmType)).to(inputs).T


def _column(inputs: Tensor, name: str) -> Tensor:
    return inputs[..., COLUMNS.index(name)]


def _evidence(inputs: Tensor) -> Tensor:
    return inputs[..., COLUMNS.index(EVIDENCE[0]) :]
