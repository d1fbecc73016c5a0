"""Training the temporal network by expectation maximization (EM)."""

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning.trainer.states import TrainerFn
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.masked import median
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.network import ITERATIONS, TOLERANCE, Statistics
from physiotorch.training.data import origin_of
from physiotorch.training.figures import panel
from physiotorch.training.forecast.scores import outcomes, persistence
from physiotorch.training.module import TRAIN_LOSS, VALIDATION_LOSS, TrainableWithoutGradients

SCORED_SEGMENTS = 2000  # the most segments that are scored, which bounds the time that scoring takes
SCORING_DRAWS = 500  # sampled futures per segment; more give steadier quantiles, but take longer
PREDICTED_UNITS = 6  # `predict_step` forecasts this many units, as Waldin et al. do


class ForecastTraining(TrainableWithoutGradients):
    """An epoch is one EM iteration: statistics are summed over all batches and ranks, followed by one M-step.

    EM runs from `restarts` random starts, or once from pretrained weights. A start ends after `iterations`, or when the
    objective per sequence gains `tolerance` or less. The loss is a sequence's negative log-likelihood.
    Without validation rows, the start with the highest objective is kept.
    """

    network_class = TemporalNetwork
    start: Tensor
    iteration: Tensor
    last_objective: Tensor
    warm: Tensor  # the start is from given weights

    def __init__(
        self,
        network: TemporalNetwork,
        restarts: int = 1,
        iterations: int = ITERATIONS,
        tolerance: float = TOLERANCE,
        seed: int = 0,
    ) -> None:
        super().__init__(network)
        self.restarts = restarts
        self.iterations = iterations
        self.tolerance = tolerance
        self.seed = seed
        self.hparams.update(restarts=restarts, iterations=iterations, tolerance=tolerance, seed=seed)
        for name, value in {"start": 0, "iteration": 0, "warm": False}.items():
            self.register_buffer(name, torch.tensor(value))
        self.register_buffer("last_objective", torch.tensor(-torch.inf, dtype=torch.float64))
        self.sums: Statistics | None = None
        self.objective: float | None = None

    def prepare(self) -> None:
        self.start.zero_()
        self.iteration.zero_()
        self.warm.fill_(self.pretrained)
        units = self.training_sample()["units"]
        if not self.pretrained:
            self.model.emissions.calibrate(units)

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self.sums = self.objective = None
        if self.iteration == 0:
            self.last_objective.fill_(-torch.inf)
            if not self.warm:
                self.model.randomise(self.seed * self.restarts + int(self.start))

    @torch.no_grad()
    def training_step(self, batch: Table) -> None:
        statistics = self._expect("train", batch)
        self.sums = Statistics(*map(torch.add, self.sums, statistics)) if self.sums else statistics
        if self.trainer.is_last_batch:  # before validation, so that it judges the model that may be kept
            sums = Statistics(*(self.trainer.strategy.reduce(part.clone(), reduce_op="sum") for part in self.sums))
            self.objective = float(self.model.objective(sums))
            self.model.maximise(sums)
            self.count_step()

    def evaluate(self, split: str, batch: Table) -> None:
        self._expect(split, batch)

    def predict_step(self, batch: Table) -> Table:
        """The median pressure of each of the units that follow a segment."""
        futures = self.model.sample_means(batch["units"], PREDICTED_UNITS, SCORING_DRAWS)
        return origin_of(batch) | {"map_mmhg": median(futures, 1)}

    def on_validation_epoch_end(self) -> None:
        if self.fitting:
            self._log_curve("likelihood/validation", -self.trainer.callback_metrics[VALIDATION_LOSS])
        super().on_validation_epoch_end()

    def on_train_epoch_end(self) -> None:
        objective = self.objective
        if objective is None:  # a time limit cut the epoch short
            return
        self.log("em/objective", objective, logger=False, prog_bar=True, sync_dist=True)
        self._log_curve("em/objective", objective)
        self._log_curve("likelihood/train", -self.trainer.callback_metrics[TRAIN_LOSS])
        follows_best = self.best_loss == -self.last_objective  # the kept model is this start's last iteration
        if (-objective <= self.best_loss or follows_best) and not self.validated:
            self.keep(-objective)
        self.iteration += 1
        if objective - self.last_objective <= self.tolerance or self.iteration >= self.iterations:
            self.start += 1
            self.iteration.zero_()
        self.last_objective.fill_(objective)
        if self.start >= (1 if self.warm else self.restarts):
            self.finish()

    def scores(self, rows: Table) -> dict[str, float]:
        model, baseline = self._outcomes(rows)
        columns = {
            "mae": model["mmhg"],
            "persistence_mae": baseline["mmhg"],
            "bin_error": model["bins"].sum(-1),
            "covered": model["covered"],
        }
        return {name: float(values.mean()) for name, values in columns.items()}

    def figures(self, rows: Table) -> dict[str, Figure]:
        model, baseline = self._outcomes(rows)
        return forecast_figures(self.best, {"model": model["mmhg"].mean(0), "persistence": baseline["mmhg"].mean(0)})

    def _expect(self, split: str, batch: Table) -> Statistics:
        statistics = self.model.expect(batch["units"])
        losses = (-statistics.log_evidence / statistics.sequences).expand(len(batch["units"]))
        by_start = self.trainer.state.fn == TrainerFn.FITTING  # loggers then get a curve for each start instead
        self.log_loss(split, losses, logger=False if by_start else None)
        return statistics

    def _log_curve(self, name: str, value: Tensor | float) -> None:
        self.log(f"{name}/start_{int(self.start) + 1}", value, sync_dist=True)

    def _outcomes(self, rows: Table) -> tuple[Table, Table]:
        units = rows["units"][:: len(rows["units"]) // SCORED_SEGMENTS + 1]
        return outcomes(self.best, units, draws=SCORING_DRAWS), persistence(units)


def forecast_figures(network: TemporalNetwork, errors: dict[str, Tensor]) -> dict[str, Figure]:
    """Maps of the transitions and emissions, and each method's (lead,) `errors`."""
    transitions, axes = panel("Transitions", "to state", "from state")
    transitions.colorbar(axes.imshow(network.transition.numpy(force=True), cmap="Blues", vmin=0, aspect="auto"))
    axes.locator_params(integer=True)

    table, columns = network.emissions.summary()
    emissions, axes = panel("Emissions of the mean", "", "state")
    limit = float(table.abs().max())
    emissions.colorbar(axes.imshow(table.numpy(force=True), cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto"))
    axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right", rotation_mode="anchor")
    axes.locator_params("y", integer=True)

    by_lead, axes = panel("Error by lead", "lead (min)", "mean absolute error (mmHg)")
    for name, error in errors.items():
        axes.plot(network.unit_min * np.arange(len(error)), error.numpy(), "o-", label=name)
    axes.legend()
    return {"network/transitions": transitions, "network/emissions": emissions, "error/by_lead": by_lead}
