"""What `TemporalNetwork` emits in each state: the interface, the default regression, and the paper's bins."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import constant, upload
from physiotorch.dsp.masked import previous
from physiotorch.forecast.bins import BINS, EDGES_MMHG, OUTER_MMHG, fit_edges
from physiotorch.forecast.series import AGGREGATES

PRESSURES = ("mean", "latest", "late", "lowest")
USUAL_MMHG = 80.0  # pressures are divided by this, so that their logarithms lie near 0
LEAST_VARIANCE = 1e-5  # a floor in every direction, so that no state collapses; an SD of 0.3% of the pressure
PRIOR_VARIANCE = 0.01  # an SD of 10% of the pressure
INITIAL_SD = (0.01, 0.2)  # the states start with standard deviations that span this range
PLAUSIBLE_LOG = 3.0  # sampled log pressures are clamped to this, so that a very long forecast cannot diverge


class Emissions(torch.nn.Module):
    """`units` are (batch, step, AGGREGATES), NaN where missing. `observe` encodes them for the other methods."""

    def __init__(self, features: Sequence[str], allowed: Sequence[str]) -> None:
        super().__init__()
        if list(features[:1]) != ["mean"] or not set(features) <= set(allowed):
            raise ValueError(f"features must start with mean and be among {', '.join(allowed)}, got {list(features)}")
        self.features = list(features)
        self.columns = tuple(AGGREGATES.index(name) for name in features)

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


class Autoregressive(Emissions):
    """The default: in each state, a unit is a linear regression on the earlier units, with Gaussian noise.

    It is on log pressures, because pressure jumps up further than it falls, and varies more when it is high.
    The regressors are the last two units, the average of all earlier ones, and a constant.

    The prior is worth `prior` observations, and pulls the regression toward persistence (no change from the last unit).
    """

    weights: Tensor  # (state, feature, regressor)
    covariance: Tensor  # (state, feature, feature)

    def __init__(self, features: Sequence[str], states: int, prior: float) -> None:
        super().__init__(features, PRESSURES)
        self.prior = prior
        size = len(features)
        self.register_buffer("weights", torch.eye(size, 3 * size + 1, dtype=torch.float64).repeat(states, 1, 1))
        self.register_buffer("covariance", PRIOR_VARIANCE * torch.eye(size, dtype=torch.float64).repeat(states, 1, 1))

    def randomise(self, generator: torch.Generator) -> None:
        states, size, _ = self.weights.shape
        lowest, highest = map(math.log10, INITIAL_SD)
        sd = torch.logspace(lowest, highest, states).to(self.weights)[:, None, None]
        jitter = 0.1 * torch.randn(self.weights.shape, generator=generator).to(sd)
        self.weights.copy_(self._persistence() + jitter)
        self.covariance.copy_(sd.square() * torch.eye(size).to(sd))

    def observe(self, units: Tensor) -> tuple[Tensor, ...]:
        """Features (batch, step, feature), their regressors, and whether both are known."""
        z = self._encode(units)
        last, before, average, count = self._context(z)
        known = z[:, 1:, 0].isfinite() & (count[:, :-1, 0] > 0)
        regressors = _regressors(last, before, average)[:, :-1]
        return z.nan_to_num(), F.pad(regressors, (0, 0, 1, 0)), F.pad(known, (1, 0))

    def log_likelihood(self, observed: tuple[Tensor, ...]) -> Tensor:
        z, regressors, known = observed
        size = z.shape[-1]
        cholesky = torch.linalg.cholesky_ex(self.covariance).L
        # The matrix [I, -weights] maps [z, regressors] to the residual, so one product gives the whitened residual.
        to_residual = F.pad(-self.weights, (size, 0)) + torch.eye(size, size + regressors.shape[-1], device=z.device)
        whitening = torch.linalg.solve_triangular(cholesky, to_residual, upper=False)
        mahalanobis = torch.einsum("btr,kfr->btfk", torch.cat([z, regressors], -1), whitening).square_().sum(-2)
        half_log_determinant = cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_normalizer = half_log_determinant + size * math.log(2 * math.pi) / 2
        return -(mahalanobis / 2 + log_normalizer) * known[..., None]

    def statistics(self, observed: tuple[Tensor, ...], posterior: Tensor) -> Tensor:
        """(state, n, n): the weighted outer products of [features, regressors]. The last entry is the count."""
        z, regressors, known = observed
        joint = torch.cat([z, regressors], -1).flatten(0, 1)
        weights = (posterior * known[..., None]).flatten(0, 1)
        return torch.stack([(joint * weight[:, None]).T @ joint for weight in weights.T])

    def maximise(self, statistics: Tensor) -> None:
        size = len(self.features)
        strength = self.prior * PRIOR_VARIANCE
        persistence = self._persistence()

        # Weighted least squares of the features z on the regressors x, with the prior as pseudo-observations.
        zz = statistics[:, :size, :size] + 2 * strength * persistence @ persistence.T
        zx = statistics[:, :size, size:] + strength * persistence
        xx = statistics[:, size:, size:] + strength * torch.eye(persistence.shape[1]).to(zx)
        self.weights.copy_(torch.linalg.solve(xx, zx.mT).mT)

        # The residual covariance, with a floor on its eigenvalues.
        count = statistics[:, -1:, -1:] + self.prior
        variances, axes = torch.linalg.eigh((zz - self.weights @ zx.mT) / count)
        self.covariance.copy_(axes * variances.clamp_min(LEAST_VARIANCE)[:, None] @ axes.mT)

    def log_prior(self) -> Tensor:
        departure = self.weights - self._persistence()
        scatter = PRIOR_VARIANCE * (departure @ departure.mT + torch.eye(len(self.features)).to(departure))
        trace = torch.linalg.solve(self.covariance, scatter).diagonal(dim1=-2, dim2=-1).sum()
        return -self.prior / 2 * (self.covariance.logdet().sum() + trace)

    def sample(self, units: Tensor, states: Tensor, generator: torch.Generator) -> Tensor:
        _, draws, steps = states.shape
        contexts = self._context(self._encode(units))
        last, before, average, count = (part[:, -1:].float().expand(-1, draws, -1) for part in contexts)
        # [weights, Cholesky factor] maps [regressors, white noise] to the next unit.
        to_next = torch.cat([self.weights, torch.linalg.cholesky_ex(self.covariance).L], -1).float()
        pressures = []
        # Drawn step by step, so that a step's noise is the same however many follow.
        noises = [torch.randn(draws // 2, len(self.features), generator=generator) for _ in range(steps)]
        for t, noise in enumerate(upload(torch.stack(noises), last.device, last.dtype)):
            antithetic = torch.cat([noise, -noise]).expand_as(last)  # opposite pairs reduce the sampling error
            inputs = torch.cat([_regressors(last, before, average), antithetic], -1)
            by_state = F.linear(inputs, to_next.flatten(0, 1)).unflatten(-1, to_next.shape[:2])
            z = by_state.take_along_dim(states[..., t, None, None], -2)[..., 0, :].clamp(-PLAUSIBLE_LOG, PLAUSIBLE_LOG)
            before = last
            last = z
            average = average + (z - average) / (count + t + 1)
            pressures.append(USUAL_MMHG * z.exp())
        return torch.stack(pressures, -2).to(units)

    def summary(self) -> tuple[Tensor, list[str]]:
        """The mean's coefficient on each past pressure, and ten times its noise's standard deviation."""
        weights = self.weights[:, 0, :-1].unflatten(-1, (3, -1))
        noise = self.covariance[:, 0, :1].sqrt()
        table = torch.cat([weights[:, 0], weights[:, 1:].sum(-1), 10 * noise], -1)
        return table, [*self.features, "before", "average", "noise x 10"]

    def _persistence(self) -> Tensor:
        return torch.eye(*self.weights.shape[1:]).to(self.weights)

    def _encode(self, units: Tensor) -> Tensor:
        return (units[..., constant(self.columns, units.device)] / USUAL_MMHG).log()

    @staticmethod
    def _context(z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """After each step: the last known unit, the known one before that, their average so far, and their count."""
        known = z[..., 0].isfinite()
        z = z.nan_to_num()
        last_or_none = previous(known)  # -1 until a unit is known
        last = last_or_none.clamp_min(0)
        before = F.pad(last_or_none, (1, 0), value=-1).gather(-1, last)
        before = torch.where(before < 0, last, before)  # the first known unit stands in for the one before it
        count = known.cumsum(-1)[..., None]
        z_last, z_before = (z.take_along_dim(index[..., None], 1) for index in (last, before))
        return z_last, z_before, z.cumsum(1) / count.clamp_min(1), count


def _regressors(last: Tensor, before: Tensor, average: Tensor) -> Tensor:
    return F.pad(torch.cat([last, before, average], -1), (0, 1), value=1)


class Categorical(Emissions):
    """The paper's: each aggregate falls in one of ten bins, independently given the state.

    `prior` is added to every count, so that no bin is ever impossible.
    """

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
        uniform = upload(torch.rand(steps, 2, draws, generator=generator), units.device, units.dtype)
        for_bin, within_bin = uniform.permute(1, 2, 0)
        cumulative = self.tables[0].cumsum(-1)[states, :-1]
        bins = (cumulative <= for_bin[..., None]).sum(-1)
        edges = constant((OUTER_MMHG[0], *EDGES_MMHG, OUTER_MMHG[1]), units.device, units.dtype)
        return torch.lerp(edges[bins], edges[bins + 1], within_bin)[..., None]

    def summary(self) -> tuple[Tensor, list[str]]:
        return self.tables[0], [f"<{EDGES_MMHG[0]}", *(f"{edge}+" for edge in EDGES_MMHG)]
