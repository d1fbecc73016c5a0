"""Training the temporal network by expectation maximisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.evaluation.forecast import outcomes, persistence
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.bins import most_volatile
from physiotorch.forecast.network import Statistics
from physiotorch.forecast.segments import learning_segments
from physiotorch.records import Record, Source, simulate_trend
from physiotorch.report.training import forecast_figures
from physiotorch.training.cache import MappedTable
from physiotorch.training.module import TrainableWithoutGradients

SIMULATED_UNITS = 36
SCORED_SEGMENTS, SCORING_DRAWS = 2000, 500


@dataclass(frozen=True)
class ForecastExamples:
    """Every run of twelve valid units. They need no labels."""

    unit_min: float
    beat_mean: str

    def annotations(self, folder: Path, names: Sequence[str]) -> list[None]:
        return [None] * len(names)

    def simulate(self, seed: int) -> tuple[Record, None]:
        return simulate_trend(SIMULATED_UNITS * self.unit_min * 60, seed=seed), None

    def tables(self, sources: Sequence[Source], annotations: Sequence[None], device: torch.device) -> list[Table]:
        return [learning_segments(source, self.unit_min, self.beat_mean, device) for source in sources]


def volatile_rows(table: MappedTable) -> np.ndarray:
    """The paper's choice of segments, as `RecordData.select`."""
    columns = {name: table.column(name) for name in ("volatility", "low_beats", "unbroken")}
    return most_volatile(np.repeat(table.subjects, table.counts).tolist(), **columns)


class ForecastTraining(TrainableWithoutGradients):
    """An epoch is one iteration: statistics are summed over all batches and ranks, and then comes one M-step.

    A start ends after `iterations`, or when the objective of a sequence gains `tolerance` or less. The best of
    `restarts` starts is kept.
    """

    start: Tensor
    iteration: Tensor
    last_objective: Tensor

    def __init__(self, network: TemporalNetwork, restarts: int, iterations: int, tolerance: float, seed: int) -> None:
        super().__init__(network)
        self.restarts, self.iterations, self.tolerance, self.seed = restarts, iterations, tolerance, seed
        self.register_buffer("start", torch.tensor(0))
        self.register_buffer("iteration", torch.tensor(0))
        self.register_buffer("last_objective", torch.tensor(-torch.inf, dtype=torch.float64))

    def on_fit_start(self) -> None:
        if self.trainer.ckpt_path is None:
            self.model.emissions.calibrate(self.data.sample("train")["units"].to(self.device))

    def on_train_epoch_start(self) -> None:
        if self.iteration == 0:
            self.model.randomise(self.seed * self.restarts + int(self.start))
            self.last_objective.fill_(-torch.inf)
        self.sums: dict[str, Statistics] = {}

    def training_step(self, batch: Table) -> None:
        self._add("train", batch)

    def validation_step(self, batch: Table) -> None:
        self._add("validation", batch)

    def on_train_epoch_end(self) -> None:
        sums = {split: Statistics(*map(self.total, own)) for split, own in self.sums.items()}
        objective = self.model.objective(sums["train"])
        self.model.maximise(sums["train"])
        self.record(em_objective=objective, em_start=self.start)
        self.record(**{f"likelihood_{split}": own.log_evidence / own.sequences for split, own in sums.items()})
        if -objective <= self.best_loss or self.best_loss == -self.last_objective:  # this start leads
            self.keep(-objective)
        self.iteration += 1
        if objective - self.last_objective <= self.tolerance or self.iteration >= self.iterations:
            self.start += 1
            self.iteration.zero_()
        self.last_objective.copy_(objective)
        if self.start >= self.restarts:
            self.finish()

    def scores(self, rows: Table) -> dict[str, float]:
        ours, held = self._outcomes(rows)
        errors = {"mae": ours["mmhg"], "persistence_mae": held["mmhg"], "bin_error": ours["bins"].sum(-1)}
        return {name: float(values.mean()) for name, values in (errors | {"covered": ours["covered"]}).items()}

    def figures(self, rows: Table) -> dict[str, Figure]:
        ours, held = self._outcomes(rows)
        return forecast_figures(self.best, {"model": ours["mmhg"].mean(0), "persistence": held["mmhg"].mean(0)})

    @torch.no_grad()
    def _add(self, split: str, batch: Table) -> None:
        found = self.model.expect(batch["units"])
        self.sums[split] = Statistics(*map(torch.add, self.sums[split], found)) if split in self.sums else found

    def _outcomes(self, rows: Table) -> tuple[Table, Table]:
        units = rows["units"][:: len(rows["units"]) // SCORED_SEGMENTS + 1]
        return outcomes(self.best, units, draws=SCORING_DRAWS), persistence(units)
