"""Metrics of binary decisions. Labels are 1 and 0."""

import torch
import torch.nn.functional as F
from torch import Tensor

CALIBRATION_BINS = 10  # of equal width; more would resolve finer, but each would hold fewer cases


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
