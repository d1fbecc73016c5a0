"""`evaluate quality`: quality models against marked artifacts, and Li and Clifford's experiment."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import concatenate
from physiotorch.datasets.labels import ARTIFACTS_FILE, MarkedArtifacts, read_artifacts, require_inside
from physiotorch.datasets.splits import split_subjects, subject_folds
from physiotorch.metrics import auroc, calibration_error, rates
from physiotorch.quality import LevenbergMarquardt, QualityNetwork, Rule
from physiotorch.quality.features import PAPER_INPUTS
from physiotorch.quality.grading import Grader, choose_grader, p_good
from physiotorch.quality.tables import LIKELY
from physiotorch.records import Found, Record, find_records
from physiotorch.records.subjects import one_spelling
from physiotorch.training.quality.examples import labelled_windows, pulsatile_channels
from physiotorch.training.reading import FolderReader

FOLDS = 5  # each fit sees four fifths of the subjects
HIDDEN_SIZES = range(2, 21)  # the paper tries 2 to 20 hidden nodes
PAPER_SHARES = (0.25, 0.05)  # the paper's shares for validation and pre-testing
PAPER_EPOCHS = 200  # the paper's limit
PATIENCE = 6  # a fit stops after this many epochs without a lower validation error
ADAM_STEPS = 300  # optimizer steps of one fit of the default network
ADAM_RATE = 0.02  # their learning rate


class MarkedRecord(NamedTuple):
    record: Record
    marked: MarkedArtifacts
    subject: str


class GradedWindows(NamedTuple):
    inputs: Tensor
    label: Tensor
    subject: np.ndarray

    @classmethod
    def of(cls, marked_records: Sequence[MarkedRecord], onsets: str, device: torch.device) -> "GradedWindows":
        records, marks, subjects = zip(*marked_records, strict=True)
        tables = labelled_windows(records, marks, device, onsets=onsets)
        table = concatenate(tables)
        counts = [len(of_record["label"]) for of_record in tables]
        return cls(table["inputs"], table["label"], np.repeat(one_spelling(subjects), counts))

    def where(self, chosen: np.ndarray) -> "GradedWindows":
        return GradedWindows(self.inputs[chosen], self.label[chosen], self.subject[chosen])


def evaluate_quality(reader: FolderReader, device: torch.device, model: str | None, cross_validated: bool) -> None:
    """Print the model's scores on each folder, or those of all methods on the folders together."""
    grader = choose_grader(model)
    by_folder = {str(folder): _marked_records(reader, folder) for folder in reader.folders}
    if cross_validated:
        rows = cross_validate([record for records in by_folder.values() for record in records], device)
    else:
        rows = {}
        for folder, records in by_folder.items():
            windows = GradedWindows.of(records, grader.onsets, device)
            rows[folder] = _scores(p_good(grader, windows.inputs), windows.label)
    print(pd.DataFrame(rows).T.round(4).to_string(float_format="{:g}".format))


def _marked_records(reader: FolderReader, folder: Path) -> list[MarkedRecord]:
    names = [found.name for found in find_records(folder)]
    marks = dict(zip(names, read_artifacts(folder, names), strict=True))

    def label(found: Found, record: Record) -> MarkedRecord:
        pulsatile_channels(record)  # refuses a record without one
        require_inside(marks[found.name].artifacts_s, folder / ARTIFACTS_FILE, found.name, record.end_s)
        return MarkedRecord(record, marks[found.name], reader.subject(found, record))

    return reader.read([folder], label)


def cross_validate(records: Sequence[MarkedRecord], device: torch.device, seed: int = 0) -> dict[str, dict[str, float]]:
    """The paper's table 3 with the default beside it. Each subject is judged by models that never saw it."""
    published, robust = (GradedWindows.of(records, onsets, device) for onsets in ("published", "robust"))
    methods: dict[str, tuple[GradedWindows, Callable[[GradedWindows], Grader]]] = {
        "rule": (published, lambda train: Rule.search(train.inputs, train.label)),
        "4 inputs": (published, lambda train: fit_as_published(train, PAPER_INPUTS[:4], seed)),
        "6 inputs": (published, lambda train: fit_as_published(train, PAPER_INPUTS, seed)),
        "default": (robust, lambda train: QualityNetwork().fit(train.inputs, train.label, ADAM_STEPS, ADAM_RATE)),
    }
    rows = {}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        for name, (windows, fit) in methods.items():
            fold = subject_folds(windows.subject.tolist(), FOLDS, seed)
            p = torch.empty_like(windows.label)
            for k in range(FOLDS):
                p[fold == k] = p_good(fit(windows.where(fold != k)), windows.inputs[fold == k])
            rows[name] = _scores(p, windows.label)
    return rows


def fit_as_published(windows: GradedWindows, inputs: Sequence[str], seed: int) -> QualityNetwork:
    """Levenberg-Marquardt for each hidden size; the most accurate on the validation subjects wins."""
    splits = split_subjects(windows.subject.tolist(), *PAPER_SHARES, seed)
    train = windows.where(splits["train"])
    validation = windows.where(splits["validation"])

    def fit(hidden: int) -> QualityNetwork:
        network = QualityNetwork(inputs, hidden, monotone=False, onsets="published")
        network.prepare(train.inputs, train.label)
        optimizer = LevenbergMarquardt(network.parameters())
        history = []
        for epoch in range(PAPER_EPOCHS):
            optimizer.step(lambda: network(train.inputs).sigmoid() - train.label)
            error = float(F.mse_loss(network.probability(validation.inputs), validation.label))
            history.append((error, epoch, copy.deepcopy(network)))
            _, best_epoch, best_network = min(history)
            if optimizer.converged or epoch - best_epoch >= PATIENCE:
                break
        return best_network

    def accuracy(network: QualityNetwork) -> float:
        return rates(network.probability(validation.inputs) >= LIKELY, validation.label)["accuracy"]

    return max(map(fit, HIDDEN_SIZES), key=accuracy)


def _scores(p: Tensor, label: Tensor) -> dict[str, float]:
    counts = {"good": float(label.sum()), "bad": float((1 - label).sum())}
    return counts | rates(p >= LIKELY, label) | {"auroc": auroc(p, label), "calibration": calibration_error(p, label)}
