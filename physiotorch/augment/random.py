"""Seeded random draws."""

import math

import torch
from torch import Tensor

from physiotorch.augment.waves import (
    LENGTH,
)
from physiotorch.signals.rate import FS


class Random:
    """Seeded draws of any shape. They are made on the CPU, so that every device gets the same."""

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

    def stretch(self, shortest_s: float, longest_s: float, *shape: int) -> Tensor:
        """(*shape, LENGTH): 1 in a stretch of random place and length, with edges that are sharp or soft."""
        half_s = self.log_uniform(shortest_s, longest_s, *shape, 1) / 2
        middle_s = self.uniform(0, LENGTH / FS, *shape, 1)
        inside_s = half_s - (torch.arange(LENGTH, device=self.device) / FS - middle_s).abs()
        return (inside_s / self.log_uniform(0.01, 0.6, *shape, 1)).clamp(0, 1)
