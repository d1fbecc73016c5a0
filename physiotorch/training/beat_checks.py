"""Scores of a beat model on a run's held-out annotated records: the whole method, without augmentation."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from physiotorch.beats.robust import Robust
from physiotorch.datasets.beat_labels import UNMARKED_S
from physiotorch.evaluation.beat_metrics import beat_score, match_beats, tally
from physiotorch.evaluation.beats import annotate, detector, outside
from physiotorch.inputs import open_input
from physiotorch.records import Found, Record
from physiotorch.records.layout import Settings
from physiotorch.report.training import WORST_WINDOWS, beat_error_figure

LONGEST_S = 3600.0  # only a record's first hour is scored, so that scoring takes far less time than training
WINDOW_S = 8.0  # the length of a picture of errors


class Checked(NamedTuple):
    record: Record
    labelled_s: np.ndarray
    found_s: np.ndarray

    def errors_s(self) -> np.ndarray:
        """The times of the missed and the false beats."""
        pairs = match_beats(self.labelled_s, self.found_s)
        return np.r_[np.delete(self.labelled_s, pairs[:, 0]), np.delete(self.found_s, pairs[:, 1])]


def record_scores(method: Robust, records: Sequence[Found], layout: Settings, device: torch.device) -> dict[str, float]:
    """The scores that `physiotorch evaluate beats` gives; empty without an annotated record."""
    tallies = [tally(checked.labelled_s, checked.found_s) for checked in _check(method, records, layout, device)]
    if not tallies:
        return {}
    matched, labelled, found = np.sum(tallies, 0)
    return {
        "score": beat_score(tallies),
        "sensitivity": float(matched / max(labelled, 1)),
        "predictivity": float(matched / max(found, 1)),
    }


def worst_figures(
    method: Robust, records: Sequence[Found], layout: Settings, device: torch.device
) -> dict[str, Figure]:
    """Pictures of the windows with the most errors, at most one from each record."""
    windows = map(_worst_window, _check(method, records, layout, device))
    worst = heapq.nlargest(WORST_WINDOWS, windows, key=lambda window: window[0])
    return {f"worst_windows/{i}": beat_error_figure(*checked, errors) for i, (errors, checked) in enumerate(worst, 1)}


def _worst_window(checked: Checked) -> tuple[int, Checked]:
    counts = np.bincount((checked.errors_s().clip(0) // WINDOW_S).astype(int), minlength=1)
    start_s = WINDOW_S * int(counts.argmax())
    return int(counts.max()), checked._replace(record=checked.record.crop(start_s, start_s + WINDOW_S))


def _check(method: Robust, records: Sequence[Found], layout: Settings, device: torch.device) -> Iterator[Checked]:
    """The annotated and the found beats of each annotated record, with one record in memory at a time."""
    detect = detector(method.to(device), device)
    for found in records:
        if not found.path.with_suffix(".atr").is_file():
            continue
        record = replace(open_input(found.path, "first_row", layout).crop(0, LONGEST_S), name=found.name)
        _, labelled_s, left_out_s = annotate(found.path.with_suffix(""), record)
        labelled_s = labelled_s[labelled_s < record.end_s]
        if not len(labelled_s):
            continue
        unmarked_s = [[-np.inf, labelled_s[0] - UNMARKED_S], [labelled_s[-1] + UNMARKED_S, np.inf]]
        left_out_s = np.r_[left_out_s, unmarked_s]
        (found_s,) = detect([record])
        yield Checked(record, labelled_s[outside(labelled_s, left_out_s)], found_s[outside(found_s, left_out_s)])
