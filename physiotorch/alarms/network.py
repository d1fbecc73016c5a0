"""From evidence to the probability that an alarm is true."""

from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.evidence import BEARS_ON, COLUMNS, EVIDENCE
from physiotorch.alarms.types import AlarmType
from physiotorch.files import content_digest
from physiotorch.migrations import evidence_names, networks_behind
from physiotorch.models import SHIPPED, Classifier

MISS_COST = 5.0  # the 2015 challenge's score counts a silenced true alarm as five false ones
THRESHOLD = 1 / (1 + MISS_COST)  # the p_true at which silencing and sounding have the same expected cost
SHARPNESS = 2.0  # of the soft maximum over moments; higher is closer to a hard maximum
EVEN = 0.5  # even odds: the lowest p_true of an alarm that no channel refutes
REFUTED = 0.3  # the refutation needed at every moment; lowering it silences more alarms, true ones too
DIGEST_LENGTH = 16  # hexadecimal digits, as `files.digest` gives
FIRST_WEIGHT = -1.0  # initial value before softplus: a small positive weight of about 0.3
FIRST_BIAS = -2.0  # initial value; offsets what the soft maximum adds, log(MOMENTS) / SHARPNESS


class AlarmNetwork(Classifier):
    """A logistic model for each alarm type: a weighted sum of the evidence, at the moment where it is greatest.

    Weights are non-negative, so no evidence can count the wrong way. True and false alarms of each type have equal
    weight in training, so the model does not learn a ward's base rates.

    Args:
        penalty: the strength of the L2 penalty on the weights in training.

    Examples:
        >>> AlarmNetwork(penalty=0.01).save("model.pt")  # `model=` takes the file
    """

    task = "alarms"
    training_settings = ("penalty",)
    names: Tensor  # EVIDENCE as UTF-8 bytes, so that every state dict carries the feature names
    networks: Tensor  # the digest of the beat and quality networks whose evidence it was fitted to, likewise
    bears: Tensor  # (type, EVIDENCE): whether a feature applies to an alarm type
    centre: Tensor  # (type, EVIDENCE): each feature's mean in training
    balance: Tensor  # (type, 2): the loss weights of false and true alarms

    def __init__(self, penalty: float = 0.001) -> None:
        super().__init__(penalty=penalty)
        self.penalty = penalty
        self.register_buffer("names", _as_bytes(" ".join(EVIDENCE)))
        self.register_buffer("networks", _as_bytes(_shipped_networks()))
        applies = [[name in BEARS_ON[kind] for name in EVIDENCE] for kind in AlarmType]
        self.register_buffer("bears", torch.tensor(applies))
        self.register_buffer("centre", torch.zeros(self.bears.shape))
        self.register_buffer("balance", torch.ones(len(AlarmType), 2))
        self.raw_weights = torch.nn.Parameter(torch.full(self.bears.shape, FIRST_WEIGHT))
        self.bias = torch.nn.Parameter(torch.full((len(AlarmType),), FIRST_BIAS))

    @property
    def weights(self) -> Tensor:
        """(type, EVIDENCE)."""
        return F.softplus(self.raw_weights) * self.bears

    @property
    def fits_shipped_networks(self) -> bool:
        return bytes(self.networks.tolist()).decode() == _shipped_networks()

    def prepare(self, inputs: Tensor, label: Tensor) -> None:
        self.weigh_classes(inputs, label)
        self.centre.copy_(F.normalize(_members(inputs), 1) @ _evidence(inputs).mean(1))

    def weigh_classes(self, inputs: Tensor, label: Tensor) -> None:
        self.networks.copy_(_as_bytes(_shipped_networks()))  # fine-tuning fits an old model to today's evidence
        counts = _members(inputs) @ torch.stack([1 - label, label], -1)
        self.balance.copy_(len(label) / (2 * counts.clamp_min(1)))

    def by_moment(self, inputs: Tensor) -> Tensor:
        """(alarm, MOMENTS, COLUMNS) -> (alarm, MOMENTS) log-odds."""
        alarm_type = type_numbers(inputs)
        weights = self.weights
        offset = self.bias - (weights * self.centre).sum(-1)
        return (_evidence(inputs) @ weights[alarm_type, :, None])[..., 0] + offset[alarm_type, None]

    def forward(self, inputs: Tensor) -> Tensor:
        return (SHARPNESS * self.by_moment(inputs)).logsumexp(-1) / SHARPNESS

    def losses(self, inputs: Tensor, label: Tensor) -> Tensor:
        balanced = super().losses(inputs, label) * self.balance[type_numbers(inputs), label.long()]
        return balanced + self.penalty * self.weights.square().sum()

    def probability(self, inputs: Tensor) -> Tensor:
        """p_true. It is below 0.5 only if a channel refutes the alarm, and it is 1 if none could."""
        floor = torch.where(refutable(inputs), EVEN * ~refuted(inputs), 1)
        return super().probability(inputs).maximum(floor)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        """Match weights to features by name, so that older models load. Features that they lack get no weight."""
        state, prefix = arguments[:2]
        if prefix + "centre" in state:
            names = stored_names(state, prefix)
            state.setdefault(prefix + "networks", _as_bytes(networks_behind(state, prefix)))
            for matrix in ("raw_weights", "bears", "centre"):
                state[prefix + matrix] = in_todays_order(state[prefix + matrix], names)
            state[prefix + "names"] = self.names
        super()._load_from_state_dict(*arguments, **options)


@cache
def _shipped_networks() -> str:
    """Training always takes its evidence from these."""
    return content_digest([SHIPPED / "beats.pt", SHIPPED / "quality.pt"])[:DIGEST_LENGTH]


def _as_bytes(text: str) -> Tensor:
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def stored_names(state: dict[str, Tensor], prefix: str) -> list[str]:
    """The feature names of a stored network, in the order of its matrices' columns."""
    if prefix + "names" not in state:
        return evidence_names(state[prefix + "centre"])
    return bytes(state[prefix + "names"].tolist()).decode().split()


def in_todays_order(by_evidence: Tensor, names: list[str]) -> Tensor:
    """Reorder the columns, (type, names) -> (type, EVIDENCE), with zeros for the features not in `names`."""
    if unknown := set(names) - set(EVIDENCE):
        raise ValueError(f"it weighs evidence that this release does not know: {', '.join(sorted(unknown))}")
    with_zero_column = F.pad(by_evidence, (0, 1))
    columns = [names.index(name) if name in names else -1 for name in EVIDENCE]
    return with_zero_column[:, columns]


def refuted(inputs: Tensor) -> Tensor:
    """Whether at every moment some channel contradicts the alarm."""
    return _column(inputs, "refuted").amin(-1) >= REFUTED


def type_numbers(inputs: Tensor) -> Tensor:
    return _column(inputs, "type")[:, 0].long()


def refutable(inputs: Tensor) -> Tensor:
    return _column(inputs, "refutable")[:, 0] > 0


def _members(inputs: Tensor) -> Tensor:
    """(type, alarm), 1 where the alarm is of the type."""
    return F.one_hot(type_numbers(inputs), len(AlarmType)).to(inputs).T


def _column(inputs: Tensor, name: str) -> Tensor:
    return inputs[..., COLUMNS.index(name)]


def _evidence(inputs: Tensor) -> Tensor:
    return inputs[..., COLUMNS.index(EVIDENCE[0]) :]
