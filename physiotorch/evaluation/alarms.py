"""Alarm verdicts against the experts', and the cross-validation of every method."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.alarms import AlarmNetwork, AlarmType, challenge_score
from physiotorch.alarms.network import THRESHOLD
from physiotorch.alarms.rules import ReportRules
from physiotorch.batching import Table
from physiotorch.datasets.splits import stratified_folds
from physiotorch.evaluation.class_metrics import rates

FOLDS, INNER_FOLDS = 5, 3
PENALTIES = (0.0003, 0.001, 0.003, 0.01)
STEPS, RATE = 200, 0.1


def score_table(verdicts: Table, number: Tensor, label: Tensor) -> pd.DataFrame:
    """A row for each method: its score on each type and on all, and the shares of alarms that it keeps and silences."""
    types = {str(own): number == i for i, own in enumerate(AlarmType) if (number == i).any()}
    rows = {}
    for method, verdict in verdicts.items():
        scores = {name: float(challenge_score(verdict[own], label[own])) for name, own in types.items()}
        shares = rates(verdict, label)
        overall = {"true kept": shares["sensitivity"], "false silenced": shares["specificity"]}
        rows[method] = scores | {"all": float(challenge_score(verdict, label))} | overall
    return pd.DataFrame(rows).T


def cross_validate(rows: Table, seed: int = 0) -> pd.DataFrame:
    """Thresholds, weights, the penalty and the best method for each type are all chosen inside the training folds."""
    verdicts: Table = {}
    for train, test, held_out in _folds(rows, FOLDS, seed):
        network = fit_network(train, min(PENALTIES, key=lambda penalty: _inner_cost(train, penalty, seed)))
        found = ReportRules().fit(train).verdicts(test) | {"default": network.probability(test["inputs"]) >= THRESHOLD}
        for method, verdict in found.items():
            verdicts.setdefault(method, torch.zeros_like(held_out))[held_out] = verdict
    return score_table(verdicts, rows["type"], rows["label"])


def fit_network(rows: Table, penalty: float) -> AlarmNetwork:
    return AlarmNetwork(penalty).fit(rows["inputs"], rows["label"], STEPS, RATE)


def _inner_cost(rows: Table, penalty: float, seed: int) -> float:
    """The negated score on subfolds."""
    verdict = torch.zeros_like(rows["label"], dtype=torch.bool)
    for train, test, held_out in _folds(rows, INNER_FOLDS, seed):
        verdict[held_out] = fit_network(train, penalty).probability(test["inputs"]) >= THRESHOLD
    return -float(challenge_score(verdict, rows["label"]))


def _folds(rows: Table, count: int, seed: int) -> Iterator[tuple[Table, Table, Tensor]]:
    fold = stratified_folds(np.asarray(2 * rows["type"].numpy() + rows["label"].numpy()), count, seed)
    for k in range(count):
        held_out = torch.from_numpy(fold == k)
        train, test = ({name: column[own] for name, column in rows.items()} for own in (~held_out, held_out))
        yield train, test, held_out
