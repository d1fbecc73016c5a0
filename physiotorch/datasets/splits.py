"""Splits that keep each subject on one side."""

from collections.abc import Sequence

import numpy as np

QUARTILES = (0.25, 0.5, 0.75)


def split_subjects(
    subjects: Sequence[str], validation: float, test: float, seed: int, strata: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Masks over `subjects` for "train", "validation" and "test". A share above 0 gets a validation subject.

    With `strata`, as for `deal`, each side gets a like mix of them, and `subjects` must have no repeats.
    """
    rank, count = _shuffled(subjects, seed)
    validating = max(round(validation * count), int(validation > 0))
    held_out = validating + int(test * count + 0.5)
    if held_out >= count:
        raise ValueError(f"splitting by subject takes at least {held_out + 1} subjects, got {count}")
    if strata is not None:
        side = deal(strata, [count - held_out, validating, held_out - validating], seed)
        return {"train": side == 0, "validation": side == 1, "test": side == 2}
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


def deal(strata: np.ndarray, sizes: Sequence[int], seed: int) -> np.ndarray:
    """(subject,) the group of each, so that groups of these `sizes` get a like mix of the strata.

    `strata` is (subject, stratum): how many windows a subject has of each. The subjects of the rarest strata choose
    first, and each joins the group that so far has least of what it brings.
    """
    mix = strata / strata.sum(1, keepdims=True)  # each subject counts once, however long its records are
    brought = mix / np.maximum(mix.sum(0), np.finfo(float).tiny)
    shuffled = np.random.default_rng(seed).permutation(len(mix))
    rarity = np.floor(np.log2(brought.max(1)))  # coarse, so that the seed decides among the like
    room = np.array(sizes)
    held = np.zeros((len(sizes), mix.shape[1]))
    group = np.empty(len(mix), int)
    for subject in shuffled[np.argsort(-rarity[shuffled], kind="stable")]:
        crowding = (held + brought[subject] / 2) @ brought[subject] / np.maximum(sizes, 1)
        chosen = np.lexsort((-room, crowding, room == 0))[0]
        group[subject] = chosen
        held[chosen] += brought[subject]
        room[chosen] -= 1
    return group


def strata_of(labels: np.ndarray, are_classes: bool) -> np.ndarray:
    """Each label's stratum: its class, its value if there are few, or else its quartile."""
    values, stratum = np.unique(labels, return_inverse=True)
    if are_classes or len(values) <= len(QUARTILES) + 1:
        return stratum
    return np.quantile(labels, QUARTILES).searchsorted(labels)


def _shuffled(subjects: Sequence[str], seed: int) -> tuple[np.ndarray, int]:
    names, index = np.unique(subjects, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(names))[index], len(names)
