"""`trigger.py` for a CPU, a row at a time."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from physiotorch.quality.trigger import ADAPTATION, GREATEST_LEAP, HALF_LIFE_S, PATIENCE_S, TRIGGER


def run(time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float) -> Tensor:
    arrays = (tensor.contiguous().numpy() for tensor in (time_s, height, level, floor))
    return torch.from_numpy(_fire(*arrays, np.float32(eye_closing_s)))


@njit(nogil=True, cache=True)
def _fire(
    time_s: np.ndarray, height: np.ndarray, first_level: np.ndarray, floor: np.ndarray, eye_closing_s: float
) -> np.ndarray:
    fired = np.zeros(height.shape, np.bool_)
    for row in range(len(height)):
        level = first_level[row]
        last_s = -eye_closing_s
        for i, peak in enumerate(height[row]):
            waited_s = time_s[row, i] - last_s
            decay = 2 ** (min(PATIENCE_S - waited_s, 0) / HALF_LIFE_S)
            decayed = max(level * decay, floor[row])
            if peak > TRIGGER * decayed and waited_s >= eye_closing_s:
                level = decayed + ADAPTATION * (min(peak, GREATEST_LEAP * decayed) - decayed)
                last_s = time_s[row, i]
                fired[row, i] = True
    return fired
