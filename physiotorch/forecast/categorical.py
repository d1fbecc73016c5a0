"""The paper's emissions: each aggregate falls in one of ten bins, independently given the state."""

from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.forecast.bins import BINS, EDGES_MMHG, OUTER_MMHG, fit_edges
from physiotorch.forecast.emissions import Emissions, normalise, random_rows
from physiotorch.forecast.units import AGGREGATES


class Categorical(Emissions):
    """`prior` is added to every count, so that no bin is ever impossible."""

    edges: Tensor  # (feature, BINS - 1)
    tables: Tensor  # (feature, state, BINS)

    def __init__(self, features: Sequence[str], states: int, prior: float) -> None:
        super().__init__(features, AGGREGATES)
        self.prior = prior
        self.register_buffer("edges", torch.tensor(EDGES_MMHG, dtype=torch.float64).repeat(len(features), 1))
        self.register_buffer("tables", torch.full((len(features), states, BINS), 1 / BINS, dtype=torch.float64))

    @property
    def pressures(self) -> list[str]:
        return self.features[:1]

    def calibrate(self, units: Tensor) -> None:
        for edges, column in zip(self.edges[1:], self.columns[1:], strict=True):
            edges.copy_(fit_edges(units[..., column]))

    def randomise(self, generator: torch.Generator) -> None:
        self.tables.copy_(random_rows(*self.tables.shape, generator=generator))

    def observe(self, units: Tensor) -> tuple[Tensor, ...]:
        """The (step, batch) bins of each feature, laid out as inference reads them. Bin `BINS` means missing."""
        values = torch.stack([units[..., column].T for column in self.columns])
        bins = torch.searchsorted(self.edges, values.flatten(1), right=True).view(values.shape)
        return bins.masked_fill(values.isnan(), BINS).unbind()

    def log_likelihood(self, observed: tuple[Tensor, ...]) -> Tensor:
        log_tables = F.pad(self.tables.log(), (0, 1))  # a missing value has a log likelihood of 0
        by_feature = (
            table.gather(1, bins.flatten().expand(len(table), -1))
            for bins, table in zip(observed, log_tables, strict=True)
        )
        return reduce(torch.add, by_feature).unflatten(1, observed[0].shape).permute(2, 1, 0)

    def statistics(self, observed: tuple[Tensor, ...], posterior: Tensor) -> Tensor:
        weights = posterior.permute(2, 1, 0).flatten(1)
        counts = weights.new_zeros(len(observed), len(weights), BINS + 1)
        for feature_counts, bins in zip(counts, observed, strict=True):
            feature_counts.scatter_add_(1, bins.flatten().expand_as(weights), weights)
        return counts[..., :BINS]

    def maximise(self, statistics: Tensor) -> None:
        self.tables.copy_(normalise(statistics + self.prior))

    def log_prior(self) -> Tensor:
        return self.prior * self.tables.log().sum()

    def sample(self, units: Tensor, states: Tensor, generator: torch.Generator) -> Tensor:
        """Sample the mean only: first a bin, then a pressure uniformly within it."""
        _, draws, steps = states.shape
        for_bin, within_bin = torch.rand(steps, 2, draws, generator=generator).to(units).permute(1, 2, 0)
        cumulative = self.tables[0].cumsum(-1)[states, :-1]
        bins = (cumulative <= for_bin[..., None]).sum(-1)
        edges = units.new_tensor([OUTER_MMHG[0], *EDGES_MMHG, OUTER_MMHG[1]])
        return torch.lerp(edges[bins], edges[bins + 1], within_bin)[..., None]

    def summary(self) -> tuple[Tensor, list[str]]:
        return self.tables[0], [f"<{EDGES_MMHG[0]}", *(f"{edge}+" for edge in EDGES_MMHG)]
