"""Splits that keep each subject on one side."""

from collections.abc import Sequence

import numpy as np

SPLITS = ("train", "validation", "test")

QUARTILES = (0.25, 0.5, 0.75)  # the edges of the strata, for labels that are numbers


def split_subjects(
    subjects: Sequence[str], validation: float, test: float, seed: int, strata: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Masks over `subjects` for "train", "validation" and "test". Any validation share above 0 gets a subject.

    With `strata`, as for `deal`, the split is stratified, and `subjects` must have no repeats.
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
    """(subject,) each subject's group, so that groups of these `sizes` get a similar mix of the strata.

    `strata` is (subject, stratum): the number of a subject's windows in each. The subjects of the rarest strata are
    placed first, each in the group that so far has the least of its strata.
    """
    mix = strata / strata.sum(1, keepdims=True)  # each subject counts once, however long its records are
    share = mix / np.maximum(mix.sum(0), np.finfo(float).tiny)  # each subject's share of each stratum
    shuffled = np.random.default_rng(seed).permutation(len(mix))
    rarity = np.floor(np.log2(share.max(1)))  # coarse, so that the seed decides among similar subjects
    room = np.array(sizes)
    held = np.zeros((len(sizes), mix.shape[1]))
    group = np.empty(len(mix), int)
    for subject in shuffled[np.argsort(-rarity[shuffled], kind="stable")]:
        crowding = (held + share[subject] / 2) @ share[subject] / np.maximum(sizes, 1)
        chosen = np.lexsort((-room, crowding, room == 0))[0]  # not full, then least crowded, then with most room
        group[subject] = chosen
        held[chosen] += share[subject]
        room[chosen] -= 1
    return group


def strata_of(labels: np.ndarray, are_classes: bool) -> np.ndarray:
    """Each label's stratum: its class, its value if there are few, or else its quartile."""
    values, stratum = np.unique(labels, return_inverse=True)
    if are_classes or len(values) <= len(QUARTILES) + 1:
        return stratum
    return np.quantile(labels, QUARTILES).searchsorted(labels)


def _shuffled(subjects: Sequence[str], seed: int) -> tuple[np.ndarray, int]:
    """Each entry's position in a random order of the distinct subjects, and their number."""
    names, index = np.unique(subjects, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(names))[index], len(names)
