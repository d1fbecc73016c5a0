"""Training the temporal network by expectation maximization (EM)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning.trainer.states import TrainerFn
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.masked import median
from physiotorch.evaluation.forecast import outcomes, persistence
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.bins import most_volatile
from physiotorch.forecast.network import ITERATIONS, TOLERANCE, Statistics
from physiotorch.forecast.segments import SEGMENT_UNITS, learning_segments
from physiotorch.forecast.units import AGGREGATES
from physiotorch.records import Record, Source, simulate_trend
from physiotorch.report.training import forecast_figures
from physiotorch.training.data import origin_of
from physiotorch.training.examples import Examples
from physiotorch.training.module import TRAIN_LOSS, VALIDATION_LOSS, TrainableWithoutGradients
from physiotorch.training.table import MappedTable

SIMULATED_RUNS = 3  # a simulated record is as long as this many runs
SCORED_SEGMENTS = 2000  # the most segments that are scored, which bounds the time that scoring takes
SCORING_DRAWS = 500  # sampled futures per segment; more give steadier quantiles, but take longer
PREDICTED_UNITS = 6  # `predict_step` forecasts this many units, as Waldin et al. do


@dataclass(frozen=True)
class ForecastExamples(Examples):
    """Runs of `length` valid units, which start `stride` units apart. They need no labels."""

    unit_min: float
    beat_mean: str
    length: int = SEGMENT_UNITS
    stride: int = 1

    def __repr__(self) -> str:
        runs = "" if (self.length, self.stride) == (SEGMENT_UNITS, 1) else f", runs={self.length}/{self.stride}"
        return f"ForecastExamples(unit_min={self.unit_min!r}, beat_mean={self.beat_mean!r}{runs})"

    def recipe(self) -> dict[str, Any]:
        return {"features": AGGREGATES}

    def simulate(self, seed: int) -> tuple[Record, None]:
        return simulate_trend(SIMULATED_RUNS * self.length * self.unit_min * 60, seed=seed), None

    def tables(self, sources: Sequence[Source], annotations: Sequence[None], device: torch.device) -> list[Table]:
        return [
            learning_segments(source, self.unit_min, self.beat_mean, device, self.length, self.stride)
            for source in sources
        ]


def volatile_rows(table: MappedTable) -> np.ndarray:
    """The paper's choice of segments, as `RecordData.select`."""
    columns = {name: table.column(name) for name in ("volatility", "low_beats", "unbroken")}
    return most_volatile(np.repeat(table.subjects, table.counts).tolist(), **columns)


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
