"""The default emissions: in each state, a unit is a linear regression on the earlier units, with Gaussian noise.

The regression is on log pressures, because pressure jumps up further than it falls, and varies more when it is high.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import previous
from physiotorch.forecast.emissions import Emissions

PRESSURES = ("mean", "latest", "late", "lowest")
USUAL_MMHG = 80.0  # pressures are divided by this, so that their logarithms lie near 0
LEAST_VARIANCE = 1e-5  # a floor in every direction, so that no state collapses; an SD of 0.3% of the pressure
PRIOR_VARIANCE = 0.01  # an SD of 10% of the pressure
INITIAL_SD = (0.01, 0.2)  # the states start with standard deviations that span this range
PLAUSIBLE_LOG = 3.0  # sampled log pressures are clamped to this, so that a very long forecast cannot diverge


class Autoregressive(Emissions):
    """The regressors are the last two units, the average of all earlier ones, and a constant.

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
        to_residual = F.pad(-self.weights, (size, 0)) + torch.eye(size, size + regressors.shape[-1]).to(z)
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
        for t in range(steps):
            noise = torch.randn(draws // 2, len(self.features), generator=generator).to(last)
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
        return (units[..., self.columns] / USUAL_MMHG).log()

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
