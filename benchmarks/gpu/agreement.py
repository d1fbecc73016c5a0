"""Whether a device's results are the CPU's."""

import numpy as np
from numpy.typing import ArrayLike

AGREEING = 0.99  # of the values; a doubtful beat, or a tie between two paths, may fall either way


def close(ours: ArrayLike, theirs: ArrayLike, tolerance: float) -> np.ndarray:
    """For each value, whether it agrees. If the shapes differ, none does."""
    if np.shape(ours) != np.shape(theirs):
        return np.zeros(max(np.size(ours), np.size(theirs)), bool)
    return np.isclose(ours, theirs, rtol=1e-4, atol=tolerance, equal_nan=True).ravel()


def coinciding(ours_s: ArrayLike, theirs_s: ArrayLike, tolerance_s: float) -> np.ndarray:
    """For each time in either sorted series, whether the other has one beside it."""

    def is_matched(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
        return others_s.searchsorted(times_s - tolerance_s) < others_s.searchsorted(times_s + tolerance_s, "right")

    first, second = np.asarray(ours_s, float), np.asarray(theirs_s, float)
    return np.concatenate([is_matched(first, second), is_matched(second, first)])
