"""The temporal Bayesian network: a hidden state for each unit, which emits the unit's aggregates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.forecast import hmm
from physiotorch.forecast.emissions import Autoregressive, Categorical, Emissions, normalise, random_rows
from physiotorch.forecast.series import BEAT_MEANS
from physiotorch.models import Model

FAMILIES = {"autoregressive": Autoregressive, "categorical": Categorical}
DRAWS = 2000  # sampled futures; a probability then has a sampling error of about 0.01 at most
ITERATIONS = 100  # the paper's stopping rule for EM: this many iterations,
TOLERANCE = 1e-3  # or a smaller gain than this in the objective per sequence


class Statistics(NamedTuple):
    """The sufficient statistics from an E-step. Each field can be summed over batches and ranks."""

    sequences: Tensor
    log_evidence: Tensor
    initial: Tensor
    transition: Tensor
    emissions: Tensor


class TemporalNetwork(Model):
    """An HMM over units of time, fitted by EM. The defaults are those of the shipped model.

    Its methods take `units` of shape (batch, step, AGGREGATES), with NaN where a unit is missing.

    Args:
        states: the number of hidden states.
        emissions: "autoregressive", or the paper's "categorical".
        features: the aggregates that are emitted, the mean first.
        unit_min: the minutes that a step covers.
        beat_mean: how a beat's mean pressure is taken: as its "integral" over time, or by the paper's "formula",
            (2 diastolic + systolic) / 3. With the formula, only the beats that pass the paper's rules count.
        prior: how many observations the priors are worth.

    Examples:
        >>> TemporalNetwork(states=4).save("model.pt")  # `model=` takes the file
    """

    task = "forecast"
    training_settings = ("prior",)
    initial: Tensor
    transition: Tensor

    def __init__(
        self,
        states: int = 20,
        emissions: str = "autoregressive",
        features: Sequence[str] = ("mean", "latest"),
        unit_min: float = 20.0,
        beat_mean: str = "integral",
        prior: float = 1.0,
    ) -> None:
        for name, value, allowed in (("emissions", emissions, FAMILIES), ("beat_mean", beat_mean, BEAT_MEANS)):
            if value not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")
        if not min(states, unit_min, prior) > 0:
            raise ValueError(f"states, unit_min and prior must be positive, got {states}, {unit_min} and {prior}")
        chosen = {"emissions": emissions, "features": list(features), "unit_min": unit_min, "beat_mean": beat_mean}
        super().__init__(states=states, prior=prior, **chosen)
        self.unit_min = unit_min
        self.beat_mean = beat_mean
        self.prior = prior
        self.emissions: Emissions = FAMILIES[emissions](features, states, prior)
        self.register_buffer("initial", torch.full((states,), 1 / states, dtype=torch.float64))
        self.register_buffer("transition", self.initial.repeat(states, 1))

    def randomise(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        states = len(self.initial)
        self.initial.fill_(1 / states)
        self.transition.copy_((random_rows(states, states, generator=generator) + torch.eye(states)) / 2)
        self.emissions.randomise(generator)

    def expect(self, units: Tensor) -> Statistics:
        observed = self.emissions.observe(units)
        log_likelihood = self.emissions.log_likelihood(observed)
        log_evidence, posterior, pairs = hmm.smooth(self.initial, self.transition, log_likelihood)
        emitted = self.emissions.statistics(observed, posterior)
        return Statistics(pairs.new_full((), len(units)), log_evidence.sum(), posterior[:, 0].sum(0), pairs, emitted)

    def objective(self, statistics: Statistics) -> Tensor:
        """The log evidence plus the log prior, per sequence. An M-step never lowers it."""
        log_prior = self.prior * (self.initial.log().sum() + self.transition.log().sum()) + self.emissions.log_prior()
        return (statistics.log_evidence + log_prior) / statistics.sequences

    def maximise(self, statistics: Statistics) -> None:
        self.initial.copy_(normalise(statistics.initial + self.prior))
        self.transition.copy_(normalise(statistics.transition + self.prior))
        self.emissions.maximise(statistics.emissions)

    def fit(self, units: Tensor, seed: int = 0, iterations: int = ITERATIONS) -> list[float]:
        """One run of EM on data in memory. Returns the objective before each M-step."""
        self.emissions.calibrate(units)
        self.randomise(seed)
        objectives = [-torch.inf]
        for _ in range(iterations):
            statistics = self.expect(units)
            objectives.append(float(self.objective(statistics)))
            self.maximise(statistics)
            if objectives[-1] - objectives[-2] <= TOLERANCE:
                break
        return objectives[1:]

    def next_states(self, units: Tensor, steps: int) -> Tensor:
        """(batch, steps, state): the distribution of the states that follow `units`."""
        log_likelihood = self.emissions.log_likelihood(self.emissions.observe(units))
        belief = hmm.forward_filter(self.initial, self.transition, log_likelihood).filtered[:, -1]
        return hmm.predict(belief, self.transition, steps)

    def sample_means(self, units: Tensor, steps: int, draws: int = DRAWS) -> Tensor:
        """(batch, draws, steps): futures of the units' mean pressure."""
        return self.sample(units, steps, draws)[..., 0]

    def sample(self, units: Tensor, steps: int, draws: int = DRAWS) -> Tensor:
        """(batch, draws, steps, pressure), in the order of the features. A history always gives the same futures."""
        for_states = torch.Generator().manual_seed(0)
        for_noise = torch.Generator().manual_seed(1)
        next_state = self.next_states(units, 1)[:, 0].float()
        # Each path is used twice, so that the emissions can pair it with opposite noise.
        states = hmm.sample(next_state, self.transition.float(), steps, draws // 2, for_states)
        return self.emissions.sample(units, states.repeat(1, 2, 1), for_noise)
