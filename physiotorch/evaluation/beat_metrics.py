"""Scores of found beats against reference beats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

TOLERANCE_S = 0.15  # the match window of ANSI/AAMI EC57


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
