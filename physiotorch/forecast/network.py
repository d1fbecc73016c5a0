"""The temporal Bayesian network: a hidden state for each unit, which emits the unit's aggregates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.forecast import hmm
from physiotorch.forecast.autoregressive import Autoregressive
from physiotorch.forecast.categorical import Categorical
from physiotorch.forecast.emissions import Emissions, normalise, random_rows
from physiotorch.forecast.series import BEAT_MEANS
from physiotorch.models import Model

FAMILIES = {"autoregressive": Autoregressive, "categorical": Categorical}
DRAWS = 2000
ITERATIONS, TOLERANCE = 100, 1e-3  # the paper's stopping rule; the tolerance is on the objective of one sequence


class Statistics(NamedTuple):
    """What an E-step finds. Each field adds up over batches and ranks."""

    sequences: Tensor
    log_evidence: Tensor
    initial: Tensor
    transition: Tensor
    emissions: Tensor


class TemporalNetwork(Model):
    """The defaults are the shipped model's. `units` are (batch, step, AGGREGATES), NaN where missing.

    Args:
        states: of the hidden chain.
        emissions: "autoregressive", or the paper's "categorical".
        features: the aggregates that are emitted, the mean first.
        unit_min: the minutes that a step covers.
        beat_mean: a beat's mean is its "integral" over time; or the paper's "formula" (2 diastolic + systolic) / 3,
            and then only the beats that the paper's rules accept count.
        prior: how many observations the priors are worth.

    Example:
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
        self.unit_min, self.beat_mean, self.prior = unit_min, beat_mean, prior
        self.emissions: Emissions = FAMILIES[emissions](features, states, prior)
        self.register_buffer("initial", torch.full((states,), 1 / states, dtype=torch.float64))
        self.register_buffer("transition", self.initial.repeat(states, 1))

    def randomise(self, seed: int) -> None:
        generator, states = torch.Generator().manual_seed(seed), len(self.initial)
        self.initial.fill_(1 / states)
        self.transition.copy_((random_rows(states, states, generator=generator) + torch.eye(states)) / 2)
        self.emissions.randomise(generator)

    def expect(self, units: Tensor) -> Statistics:
        observed = self.emissions.observe(units)
        log_evidence, posterior, pairs = hmm.smooth(
            self.initial, self.transition, self.emissions.log_likelihood(observed)
        )
        emitted = self.emissions.statistics(observed, posterior)
        return Statistics(pairs.new_full((), len(units)), log_evidence.sum(), posterior[:, 0].sum(0), pairs, emitted)

    def objective(self, statistics: Statistics) -> Tensor:
        """Log evidence and log prior, for each sequence. No M-step lowers it."""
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
        for_states, for_noise = (torch.Generator().manual_seed(seed) for seed in (0, 1))
        states = hmm.sample(
            self.next_states(units, 1)[:, 0].float(), self.transition.float(), steps, draws // 2, for_states
        )
        return self.emissions.sample(units, states.repeat(1, 2, 1), for_noise)
