"""`evaluate alarms`: verdicts against the experts', and the cross-validation of every method."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.alarms import AlarmNetwork, AlarmType, challenge_score
from physiotorch.alarms.network import THRESHOLD, type_numbers
from physiotorch.alarms.published.rules import ReportRules
from physiotorch.alarms.types import experts_verdict, type_of
from physiotorch.batching import Table, concatenate
from physiotorch.datasets.splits import stratified_folds
from physiotorch.metrics import rates
from physiotorch.models import load_model
from physiotorch.records import Found, Record, Source, find_records
from physiotorch.records.subjects import one_spelling
from physiotorch.training.alarms.examples import (
    AlarmSource,
    LabelledAlarm,
    alarm_tables,
    implied_alarms,
    simulated_example,
)
from physiotorch.training.reading import FolderReader

FOLDS = 5  # each fit sees four fifths of the subjects
INNER_FOLDS = 3  # for choosing the penalty; fewer, since they run for each penalty in each outer fold
PENALTIES = (0.0003, 0.001, 0.003, 0.01)  # the weight penalties that are tried, about a factor of 3 apart
STEPS = 200  # optimizer steps of one fit
RATE = 0.1  # their learning rate
SIMULATED = 100  # as many as the shipped weights train on
IMPLIED = {
    "lethal rhythms": (AlarmSource.EPISODE, True),
    "noise episodes": (AlarmSource.EPISODE, False),
    "annotated runs": (AlarmSource.RUN, True),
    "added noise": (AlarmSource.NOISE, False),
}

Labelled = tuple[Source, Sequence[LabelledAlarm] | None, str]  # a record, its implied alarms, and its subject


def evaluate_alarms(
    reader: FolderReader, device: torch.device, model: str | None, cross_validated: bool, noise: str | None
) -> None:
    """Print the scores on the monitors' alarms, and how many of those that annotations imply are let stand."""
    network = load_model(AlarmNetwork, model)
    records = [record for folder in reader.folders for record in labelled_alarms(reader, folder)]
    rows = labelled_rows(records, device, noise)
    verdict = cross_validate(rows, simulated_rows(device)) if cross_validated else verdicts_of(network, rows)

    if sources := [source for source, implied, _ in records if implied is None]:
        real = select(rows | {"verdict": verdict}, rows["origin"] == AlarmSource.MONITOR)
        if cross_validated:
            statistics = concatenate(alarm_tables(sources, [None] * len(sources), device, for_report=True))
            verdicts = cross_validate_published(real | statistics) | {"default": real["verdict"]}
        else:
            verdicts = {"always_true": torch.ones_like(real["verdict"]), "model": real["verdict"]}
        print(score_table(verdicts, real["type"], real["label"]).round(1).to_string())
    for line in standing_lines(verdict, rows):
        print(line)


def labelled_alarms(reader: FolderReader, folder: Path) -> list[Labelled]:
    """Each record with the alarms that its annotations imply, or None for the one in its header, and its subject."""
    records = find_records(folder)
    implied = dict(zip(records, implied_alarms(folder, records), strict=True))

    def label(found: Found, record: Record) -> Labelled:
        if implied[found] is None:  # these two refuse a header that lacks the type or the verdict
            type_of(record, None)
            experts_verdict(record)
        return record, implied[found], reader.subject(found, record)

    return reader.read([folder], label)


def labelled_rows(records: Sequence[Labelled], device: torch.device, noise: str | None = None) -> Table:
    """The rows of `alarm_tables`, joined, with the columns `type` and `subject` added as numbers."""
    sources, labels, subjects = zip(*records, strict=True)
    tables = alarm_tables(sources, labels, device, noise=noise)
    rows = concatenate(tables)
    _, numbers = np.unique(one_spelling(subjects), return_inverse=True)
    subject = torch.from_numpy(numbers.repeat([len(table["label"]) for table in tables]))
    return rows | {"type": type_numbers(rows["inputs"]), "subject": subject}


def simulated_rows(device: torch.device) -> Table:
    return labelled_rows([(*simulated_example(seed), "") for seed in range(SIMULATED)], device)


def select(rows: Table, chosen: Tensor) -> Table:
    return {name: column[chosen] for name, column in rows.items()}


def score_table(verdicts: Table, number: Tensor, label: Tensor) -> pd.DataFrame:
    """A row for each method: its score on each type and on all, and the shares of alarms that it keeps and silences."""
    of_type = {str(alarm_type): number == i for i, alarm_type in enumerate(AlarmType) if (number == i).any()}
    rows = {}
    for method, verdict in verdicts.items():
        scores = {name: float(challenge_score(verdict[mask], label[mask])) for name, mask in of_type.items()}
        shares = rates(verdict, label)
        overall = {"true kept": shares["sensitivity"], "false silenced": shares["specificity"]}
        rows[method] = scores | {"all": float(challenge_score(verdict, label))} | overall
    return pd.DataFrame(rows).T


def standing_lines(verdict: Tensor, rows: Table) -> list[str]:
    """For each kind of alarm that annotations imply, a line that says how many are not silenced."""
    lines = []
    for name, (origin, true) in IMPLIED.items():
        stands = verdict[(rows["origin"] == origin) & (rows["label"] == true)]
        if len(stands):
            lines.append(f"{name}: {int(stands.sum())} of {len(stands)} stand")
    return lines


def cross_validate(rows: Table, simulated: Table, seed: int = 0) -> Tensor:
    """The alarm network's held-out verdicts. Its weights and penalty are chosen inside the training folds."""
    verdict = torch.zeros_like(rows["label"], dtype=torch.bool)
    for train, test, held_out in _folds(rows, FOLDS, seed):
        penalty = max(PENALTIES, key=lambda candidate: _inner_score(train, simulated, candidate, seed))
        verdict[held_out] = verdicts_of(fit_network([train, simulated], penalty), test)
    return verdict


def cross_validate_published(rows: Table, seed: int = 0) -> Table:
    """Each published method's verdicts. Thresholds and each type's best method come from the training folds."""
    verdicts: Table = {}
    for train, test, held_out in _folds(rows, FOLDS, seed):
        for method, verdict in ReportRules().fit(train).verdicts(test).items():
            verdicts.setdefault(method, torch.zeros_like(held_out))[held_out] = verdict
    return verdicts


def fit_network(tables: Sequence[Table], penalty: float) -> AlarmNetwork:
    rows = concatenate(tables)
    return AlarmNetwork(penalty).fit(rows["inputs"], rows["label"], STEPS, RATE)


def verdicts_of(network: AlarmNetwork, rows: Table) -> Tensor:
    return network.probability(rows["inputs"]) >= THRESHOLD


def _inner_score(rows: Table, simulated: Table, penalty: float, seed: int) -> float:
    verdict = torch.zeros_like(rows["label"], dtype=torch.bool)
    for train, test, held_out in _folds(rows, INNER_FOLDS, seed):
        verdict[held_out] = verdicts_of(fit_network([train, simulated], penalty), test)
    return float(challenge_score(verdict, rows["label"]))


def _folds(rows: Table, count: int, seed: int) -> Iterator[tuple[Table, Table, Tensor]]:
    """Training rows, test rows and test mask. Folds are stratified by each subject's first alarm."""
    _, first, subject = np.unique(rows["subject"].numpy(), return_index=True, return_inverse=True)
    origin_and_type = len(AlarmType) * rows["origin"] + rows["type"]
    strata = (2 * origin_and_type + rows["label"]).numpy()
    fold = stratified_folds(strata[first], count, seed)[subject]
    for k in range(count):
        held_out = torch.from_numpy(fold == k)
        yield select(rows, ~held_out), select(rows, held_out), held_out
