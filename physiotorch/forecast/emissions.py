"""The interface that `TemporalNetwork` needs from a family of emission distributions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physiotorch.forecast.units import AGGREGATES


class Emissions(torch.nn.Module):
    """`units` are (batch, step, AGGREGATES), NaN where missing. `observe` encodes them for the other methods."""

    def __init__(self, features: Sequence[str], allowed: Sequence[str]) -> None:
        super().__init__()
        if list(features[:1]) != ["mean"] or not set(features) <= set(allowed):
            raise ValueError(f"features must start with mean and be among {', '.join(allowed)}, got {list(features)}")
        self.features = list(features)
        self.columns = [AGGREGATES.index(name) for name in features]

    @property
    def pressures(self) -> list[str]:
        """The features that `sample` draws."""
        return self.features

    def calibrate(self, units: Tensor) -> None:
        """Fit the parameters that EM does not, such as bin edges."""

    def randomise(self, generator: torch.Generator) -> None:
        raise NotImplementedError

    def observe(self, units: Tensor) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def log_likelihood(self, observed: tuple[Tensor, ...]) -> Tensor:
        """(batch, step, state), 0 where there is no observation."""
        raise NotImplementedError

    def statistics(self, observed: tuple[Tensor, ...], posterior: Tensor) -> Tensor:
        """Expected sufficient statistics, which add up over batches."""
        raise NotImplementedError

    def maximise(self, statistics: Tensor) -> None:
        raise NotImplementedError

    def log_prior(self) -> Tensor:
        raise NotImplementedError

    def sample(self, units: Tensor, states: Tensor, generator: torch.Generator) -> Tensor:
        """(batch, draw, step, pressure) to follow `units` along paths of `states`. The mean is the first pressure."""
        raise NotImplementedError

    def summary(self) -> tuple[Tensor, list[str]]:
        """A (state, column) table that shows what the states stand for, and the columns' names."""
        raise NotImplementedError


def random_rows(*shape: int, generator: torch.Generator) -> Tensor:
    """Distributions over the last axis, drawn uniformly."""
    weights = torch.empty(shape, dtype=torch.float64).exponential_(generator=generator)
    return normalise(weights)


def normalise(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)
