"""Scores against a reference: of detected beats, and of a classifier's decisions and probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

TOLERANCE_S = 0.15  # the match window of ANSI/AAMI EC57

CALIBRATION_BINS = 10  # of equal width; more would resolve finer, but each would hold fewer cases


class Tally(NamedTuple):
    matched: int
    reference: int
    found: int


def match_beats(reference_s: ArrayLike, found_s: ArrayLike, tolerance_s: float = TOLERANCE_S) -> np.ndarray:
    """The largest one-to-one matching of two sorted series of times, as rows of (reference index, found index)."""
    reference = np.asarray(reference_s).tolist()
    found = np.asarray(found_s).tolist()
    pairs = []
    i = j = 0
    while i < len(reference) and j < len(found):
        if abs(reference[i] - found[j]) <= tolerance_s:
            pairs.append((i, j))
            i += 1
            j += 1
        elif reference[i] < found[j]:
            i += 1
        else:
            j += 1
    return np.array(pairs, dtype=int).reshape(-1, 2)


def tally(reference_s: ArrayLike, found_s: ArrayLike, tolerance_s: float = TOLERANCE_S) -> Tally:
    matched = len(match_beats(reference_s, found_s, tolerance_s))
    return Tally(matched, len(np.asarray(reference_s)), len(np.asarray(found_s)))


def beat_score(tallies: Sequence[Tally]) -> float:
    """The 2014 challenge's score: the mean of gross and per-record sensitivity and PPV, in percent."""
    counts = np.array(tallies, dtype=float)
    matched = counts[:, :1]
    totals = counts[:, 1:]  # reference beats for the sensitivity, found beats for the PPV
    gross = matched.sum() / np.maximum(totals.sum(0), 1)
    per_record = (matched / np.maximum(totals, 1)).mean(0)
    return float(100 * np.mean([gross, per_record]))


def boundary_errors_s(reference_s: ArrayLike, found_s: ArrayLike) -> np.ndarray:
    """The distance from each reference beat to the closest found one (Ganeshapillai and Guttag's error)."""
    reference = np.asarray(reference_s)
    found = np.concatenate([[-np.inf], np.asarray(found_s), [np.inf]])
    after = np.searchsorted(found, reference)
    return np.minimum(found[after] - reference, reference - found[after - 1])


def confusion(decided: Tensor, label: Tensor, classes: int = 2) -> Tensor:
    """(classes, classes) counts, with a row for each label."""
    return (classes * label.long() + decided.long()).bincount(minlength=classes**2).view(classes, classes)


def rates(decided: Tensor, label: Tensor) -> dict[str, float]:
    """Accuracy, balanced accuracy, sensitivity, specificity and PPV, in percent."""
    (tn, fp), (fn, tp) = confusion(decided, label)
    sensitivity = tp / (tp + fn)
    specificity = tn / (tn + fp)
    shares = {
        "accuracy": (tp + tn) / len(label),
        "balanced": (sensitivity + specificity) / 2,
        "sensitivity": sensitivity,
        "specificity": specificity,
        "ppv": tp / (tp + fp),
    }
    return {name: 100 * float(share) for name, share in shares.items()}


def curves(p: Tensor, label: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """False positive rate, recall and precision as the threshold falls through the distinct values of `p`."""
    _, rank = (-p).unique(return_inverse=True)
    tp, fp = (F.pad(rank.bincount(weights.double()).cumsum(0), (1, 0)) for weights in (label, 1 - label))
    return fp / fp[-1], tp / tp[-1], tp / (tp + fp)


def auroc(p: Tensor, label: Tensor) -> float:
    false_rate, recall, _ = curves(p, label)
    return float(torch.trapezoid(recall, false_rate))


def average_precision(p: Tensor, label: Tensor) -> float:
    _, recall, precision = curves(p, label)
    return float((recall.diff() * precision[1:]).sum())


def calibration_error(p: Tensor, label: Tensor) -> float:
    """The expected calibration error: the mean gap, over bins of `p`, between `p` and the share of positives."""
    bins = (p * CALIBRATION_BINS).long().clamp_max(CALIBRATION_BINS - 1)
    return float(bins.bincount((p - label).double()).abs().sum() / len(p))
