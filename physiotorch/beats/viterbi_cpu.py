"""`viterbi.py` for a CPU, a span at a time."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

START = -1  # the parent of a path's first candidate


def run(gain: Tensor) -> Tensor:
    return torch.from_numpy(_best_paths(gain.contiguous().numpy()))


@njit(nogil=True, cache=True)
def _best_paths(gain: np.ndarray) -> np.ndarray:
    spans, count, transitions = gain.shape
    on_path = np.zeros((spans, count), np.bool_)
    total = np.zeros(count + 1, gain.dtype)  # its last element is that of START
    parent = np.empty(count, np.int64)
    for span in range(spans):
        best = START  # the end of the best path so far
        best_older = START  # the same among the candidates that can be reached only across a pause
        for n in range(count):
            oldest = n - transitions
            if oldest >= 0 and total[oldest] >= total[best_older]:
                best_older = oldest
            total[n] = total[best_older] + gain[span, n, 0]
            parent[n] = best_older
            for transition in range(max(1, -oldest), transitions):
                if total[oldest + transition] + gain[span, n, transition] > total[n]:
                    total[n] = total[oldest + transition] + gain[span, n, transition]
                    parent[n] = oldest + transition
            if total[n] >= total[best]:
                best = n
        while best != START:
            on_path[span, best] = True
            best = parent[best]
    return on_path
