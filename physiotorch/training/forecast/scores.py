"""`evaluate forecast`: forecasts against what followed, and Waldin et al.'s experiments.

A segment's first half is the history.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table, concatenate
from physiotorch.datasets.splits import subject_folds
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.bins import mean_bin, most_volatile
from physiotorch.forecast.futures import forecast_units
from physiotorch.forecast.plan import Horizon
from physiotorch.forecast.segments import learning_segments
from physiotorch.forecast.series import AGGREGATES, MEAN, PAPER_AGGREGATES
from physiotorch.models import load_model, placed_on
from physiotorch.records import Found, Record
from physiotorch.records.subjects import one_spelling
from physiotorch.training.reading import FolderReader

FOLDS = 3  # as in the paper
# The paper's final model has 7 states and these two features. The prior smooths the counts.
PUBLISHED: dict[str, Any] = {"states": 7, "emissions": "categorical", "features": ["mean", "kurtosis"], "prior": 0.01}
SELECTION_STATES = 23  # the paper selects its features with this many hidden states
STATE_COUNTS = range(2, 36)  # and then tries 2 to 35
RIDGE_PENALTY = 1.0  # keeps the baseline's regression well posed, since its inputs are strongly correlated


class Segments(NamedTuple):
    units: Tensor  # (segment, unit, AGGREGATES)
    subject: np.ndarray
    volatile: np.ndarray  # a mask of the segments that the paper would choose: one for each patient

    @classmethod
    def of(cls, subjects: Sequence[str], tables: Sequence[Table]) -> "Segments":
        """From each record's subject and `learning_segments`."""
        table = concatenate(tables)
        subject = np.repeat(one_spelling(subjects), [len(of_record["units"]) for of_record in tables])
        return cls(table.pop("units"), subject, most_volatile(subject.tolist(), **table))

    def where(self, chosen: np.ndarray) -> "Segments":
        return Segments(self.units[chosen], self.subject[chosen], self.volatile[chosen])

    def folds(self) -> Iterator[tuple["Segments", "Segments"]]:
        """Training and test segments, of different subjects."""
        fold = subject_folds(self.subject.tolist(), FOLDS, seed=0)
        return ((self.where(fold != k), self.where(fold == k)) for k in range(FOLDS))


def evaluate_forecast(
    reader: FolderReader, device: torch.device, model: str | None, cross_validated: bool, searched: bool
) -> None:
    """Print the errors of the model, those of networks that are fitted in folds, or those of the paper's search."""
    network = placed_on(load_model(TemporalNetwork, model), device)

    def cut(found: Found, record: Record) -> tuple[str, Table]:
        return reader.subject(found, record), learning_segments(record, network.unit_min, network.beat_mean, device)

    segments = Segments.of(*zip(*reader.read(reader.folders, cut), strict=True))
    fit = {"model": lambda train: network}
    if cross_validated:
        fit = {
            "published": lambda train: fitted(train.units[train.volatile], device, **PUBLISHED),
            "default": lambda train: fitted(train.units, device, **network.settings),
        }
    if searched:
        tables = search(segments, device)
    else:
        tables = compare(segments, fit, network.unit_min, with_ridge=reader.knows_subjects)
    if not reader.knows_subjects:
        print("The ridge baseline is left out, since it is fitted in folds by subject. Give --subjects.", end="\n\n")
    for title, table in tables.items():
        print(title, table.round(2).to_string(na_rep=""), sep="\n", end="\n\n")


def outcomes(network: TemporalNetwork, units: Tensor, lag: int | None = None, **sampling: int) -> Table:
    """(segment, lead) each: the error in `mmhg`, that of the likeliest bin in `bins`, and if the interval `covered`."""
    history, future = _halves(units)
    horizon = Horizon(tuple(range(future.shape[1])), lag or history.shape[1], 1)
    forecast = forecast_units(network, history[:, -horizon.lag :], horizon, **sampling)
    covered = (forecast["low_mmhg"] <= future) & (future <= forecast["high_mmhg"])
    errors = _errors(forecast["map_mmhg"], future) | {"covered": covered.double()}
    return errors | {"bins": (forecast["p_bins"].argmax(-1) - mean_bin(future)).abs().double()}


def persistence(units: Tensor) -> Table:
    """The errors of the baseline that repeats the last unit's mean."""
    history, future = _halves(units)
    return _errors(history[:, -1:, 0], future)


def ridge(train: Tensor, test: Tensor) -> Table:
    """The errors of a ridge regression for each lead time, on the units' means and the last minutes' pressure."""

    def design(units: Tensor) -> Tensor:
        history = _halves(units)[0]
        recent = history[:, -1, [AGGREGATES.index("latest"), AGGREGATES.index("late")]]
        return F.pad(torch.cat([history[..., MEAN], recent], -1), (0, 1), value=1)

    x = design(train)
    _, future = _halves(train)
    penalized_gram = x.T @ x + RIDGE_PENALTY * torch.eye(x.shape[1])
    weights = torch.linalg.solve(penalized_gram, x.T @ future)
    return _errors(design(test) @ weights, _halves(test)[1])


def compare(
    segments: Segments, fit: dict[str, Callable[[Segments], TemporalNetwork]], unit_min: float, with_ridge: bool = True
) -> dict[str, pd.DataFrame]:
    """Tables of the networks that `fit` returns for each fold's training subjects, beside persistence and ridge."""
    on_all: dict[str, list[Table]] = {}
    on_volatile: dict[tuple[str, str], list[Table]] = {}
    for train, test in segments.folds():
        networks = {name: make(train) for name, make in fit.items()}
        results = {"persistence": persistence(test.units)}
        if with_ridge:
            results["ridge"] = ridge(train.units, test.units)
        results |= {name: outcomes(network, test.units) for name, network in networks.items()}
        for name, table in results.items():
            on_all.setdefault(name, []).append(table)

        volatile = test.units[test.volatile]
        longest_lag = volatile.shape[1] // 2 if len(volatile) else 0
        on_volatile.setdefault(("persistence", f"{unit_min:g}"), []).append(persistence(volatile))
        for name, network in networks.items():
            for lag in range(1, longest_lag + 1):
                on_volatile.setdefault((name, f"{lag * unit_min:g}"), []).append(outcomes(network, volatile, lag))

    mmhg = _by_lead(on_all, "mmhg", unit_min)
    mmhg["all"] = mmhg.mean(axis=1)
    mmhg["gain %"] = 100 - 100 * mmhg["all"] / mmhg["all"]["persistence"]
    mmhg["covered %"] = 100 * _by_lead(on_all, "covered", unit_min).mean(axis=1)
    bins = _by_lead(on_volatile, "bins", unit_min).sort_index(level=0, sort_remaining=False)
    bins["E"] = bins.sum(axis=1)
    return {
        f"Mean absolute error in mmHg by lead in minutes, on all {len(segments.units)} segments": mmhg,
        f"Error in bins by lag and lead, on {segments.volatile.sum()} volatile segments": bins,
    }


def fitted(units: Tensor, device: torch.device, **settings: Any) -> TemporalNetwork:
    network = TemporalNetwork(**settings).to(device)
    network.fit(units.to(device))
    return network


def search(segments: Segments, device: torch.device) -> dict[str, pd.DataFrame]:
    """The paper's forward selection of features, and then of the number of states, by the cross-validated error E."""
    folds = list(segments.where(segments.volatile).folds())

    def error(features: tuple[str, ...], states: int = SELECTION_STATES) -> float:
        settings = PUBLISHED | {"features": features, "states": states}
        tables = [outcomes(fitted(train.units, device, **settings), test.units) for train, test in folds]
        return float(concatenate(tables)["bins"].sum(-1).mean())

    chosen: tuple[str, ...] = ("mean",)
    tried = {chosen: error(chosen)}
    while True:
        tried |= {(*chosen, name): error((*chosen, name)) for name in PAPER_AGGREGATES if name not in chosen}
        best = min(tried, key=tried.__getitem__)
        if best == chosen:
            break
        chosen = best
    by_states = pd.DataFrame({"E": {states: error(chosen, states) for states in STATE_COUNTS}})
    return {
        f"Features, with {SELECTION_STATES} states": pd.DataFrame({"E": {" ".join(k): e for k, e in tried.items()}}),
        f"States, with {' '.join(chosen)}; the best is {by_states['E'].idxmin()}": by_states,
    }


def _halves(units: Tensor) -> tuple[Tensor, Tensor]:
    """All aggregates of the first half of each segment, and the mean pressures of the second."""
    history, future = units.chunk(2, 1)
    return history, future[..., MEAN]


def _errors(mmhg: Tensor, future: Tensor) -> Table:
    errors = {"mmhg": (mmhg - future).abs(), "bins": (mean_bin(mmhg) - mean_bin(future)).abs().double()}
    return errors | {"covered": torch.full_like(future, torch.nan)}


def _by_lead(results: dict[Any, list[Table]], column: str, unit_min: float) -> pd.DataFrame:
    table = pd.DataFrame({name: concatenate(folds)[column].mean(0).numpy() for name, folds in results.items()}).T
    return table.rename(columns={lead: f"{lead * unit_min:g}" for lead in range(table.shape[1])})
