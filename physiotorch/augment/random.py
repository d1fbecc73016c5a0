"""Seeded random draws."""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

Range = tuple[float, float]  # the limits of a random draw
Option = TypeVar("Option")


class Random:
    """Draws of any shape, or single ones. They are made on the CPU, so that every device gets the same."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.device = device

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return torch.empty(shape).uniform_(low, high, generator=self.generator).to(self.device)

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        return self.uniform(math.log(low), math.log(high), *shape).exp()

    def normal(self, mean: float, spread: float, *shape: int) -> Tensor:
        return torch.empty(shape).normal_(mean, spread, generator=self.generator).to(self.device)

    def integers(self, stop: int, *shape: int) -> Tensor:
        return torch.randint(stop, shape, generator=self.generator).to(self.device)

    def chance(self, share: float, *shape: int) -> Tensor:
        return self.uniform(0, 1, *shape) < share

    def sign(self, *shape: int) -> Tensor:
        return self.uniform(-1, 1, *shape).sign()

    def rows(self, share: float, count: int) -> Tensor:
        """A random subset of `range(count)`, in which each index has the probability `share`."""
        return (torch.rand(count, generator=self.generator) < share).nonzero()[:, 0].to(self.device)

    def exponential(self, mean: float) -> float:
        return float(torch.empty(()).exponential_(1 / mean, generator=self.generator))

    def poisson(self, mean: float) -> int:
        return int(torch.poisson(torch.tensor(mean), self.generator))

    def choice(self, options: Sequence[Option], odds: Sequence[float] | None = None) -> Option:
        weights = torch.tensor(odds, dtype=torch.float) if odds else torch.ones(len(options))
        return options[int(torch.multinomial(weights, 1, generator=self.generator))]
