"""`viterbi.py` for a CPU, a span at a time."""

import numpy as np
import torch
from torch import Tensor

from physiotorch.compiling import njit

START = -1  # the parent of a path's first candidate


def run(gain: Tensor) -> Tensor:
    return torch.from_numpy(_best_paths(gain.contiguous().numpy()))


@njit(nogil=True, cache=True)
def _best_paths(gain: np.ndarray) -> np.ndarray:
    spans, count, ways = gain.shape
    on_path = np.zeros((spans, count), np.bool_)
    total = np.zeros(count + 1, gain.dtype)  # its last element is that of START
    parent = np.empty(count, np.int64)
    for span in range(spans):
        leader = before_a_pause = START
        for n in range(count):
            oldest = n - ways
            if oldest >= 0 and total[oldest] >= total[before_a_pause]:
                before_a_pause = oldest
            total[n] = total[before_a_pause] + gain[span, n, 0]
            parent[n] = before_a_pause
            for way in range(max(1, -oldest), ways):
                if total[oldest + way] + gain[span, n, way] > total[n]:
                    total[n] = total[oldest + way] + gain[span, n, way]
                    parent[n] = oldest + way
            if total[n] >= total[leader]:
                leader = n
        while leader != START:
            on_path[span, leader] = True
            leader = parent[leader]
    return on_path
