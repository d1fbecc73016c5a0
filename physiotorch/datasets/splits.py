"""Splits that keep each subject on one side."""

from collections.abc import Sequence

import numpy as np


def split_subjects(subjects: Sequence[str], validation: float, test: float, seed: int) -> dict[str, np.ndarray]:
    """Masks over `subjects` for "train", "validation" and "test". A share above 0 gets a validation subject."""
    rank, count = _shuffled(subjects, seed)
    validating = max(round(validation * count), int(validation > 0))
    held_out = validating + int(test * count + 0.5)
    if held_out >= count:
        raise ValueError(f"splitting by subject takes at least {held_out + 1} subjects, got {count}")
    return {
        "train": rank >= held_out,
        "validation": rank < validating,
        "test": (rank >= validating) & (rank < held_out),
    }


def subject_folds(subjects: Sequence[str], folds: int, seed: int) -> np.ndarray:
    """The fold of each of `subjects`."""
    rank, count = _shuffled(subjects, seed)
    if count < folds:
        raise ValueError(f"{folds} folds take at least {folds} subjects, got {count}")
    return rank % folds


def stratified_folds(strata: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """The fold of each item. Every stratum is dealt out evenly."""
    if len(strata) < folds:
        raise ValueError(f"{folds} folds take at least {folds} records, got {len(strata)}")
    return np.lexsort((np.random.default_rng(seed).random(len(strata)), strata)).argsort() % folds


def _shuffled(subjects: Sequence[str], seed: int) -> tuple[np.ndarray, int]:
    names, index = np.unique(subjects, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(names))[index], len(names)
