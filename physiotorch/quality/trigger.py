"""The onset detector's adaptive threshold: the one part of it that must go from peak to peak."""

import numpy as np
import torch
from torch import Tensor

from physiotorch.compiling import njit

TRIGGER = 1 / 3  # of the running peak level
ADAPTATION = 0.1
GREATEST_LEAP = 3.0  # a pulse counts towards the level as this many levels at most, so an artifact blinds only briefly
PATIENCE_S = 2.5  # after this long without a pulse the level starts to sink
HALF_LIFE_S = 0.5


def trigger(time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float) -> Tensor:
    """Which of the slope sum's peaks (row, peak) are pulses, given each row's first `level` and its `floor`."""
    if height.is_cpu:
        arrays = (tensor.contiguous().numpy() for tensor in (time_s, height, level, floor))
        return torch.from_numpy(_row_by_row(*arrays, np.float32(eye_closing_s)))
    return all_rows_at_once(time_s, height, level, floor, eye_closing_s)


def all_rows_at_once(time_s: Tensor, height: Tensor, level: Tensor, floor: Tensor, eye_closing_s: float) -> Tensor:
    last_s, fired = torch.full_like(level, -eye_closing_s), []
    for now_s, peak in zip(time_s.T.contiguous(), height.T.contiguous(), strict=True):
        waited_s = now_s - last_s
        sunk = torch.maximum(level * torch.exp2((PATIENCE_S - waited_s).clamp_max(0) / HALF_LIFE_S), floor)
        fires = (peak > TRIGGER * sunk) & (waited_s >= eye_closing_s)
        level = torch.where(fires, sunk.lerp(torch.minimum(peak, GREATEST_LEAP * sunk), ADAPTATION), level)
        last_s = torch.where(fires, now_s, last_s)
        fired.append(fires)
    return torch.stack(fired, -1)


@njit(nogil=True, cache=True)
def _row_by_row(
    time_s: np.ndarray, height: np.ndarray, first: np.ndarray, floor: np.ndarray, eye_closing_s: float
) -> np.ndarray:
    fired = np.zeros(height.shape, np.bool_)
    for row in range(len(height)):
        level, last_s = first[row], -eye_closing_s
        for i, peak in enumerate(height[row]):
            waited_s = time_s[row, i] - last_s
            sunk = max(level * 2 ** (min(PATIENCE_S - waited_s, 0) / HALF_LIFE_S), floor[row])
            if peak > TRIGGER * sunk and waited_s >= eye_closing_s:
                level = sunk + ADAPTATION * (min(peak, GREATEST_LEAP * sunk) - sunk)
                last_s, fired[row, i] = time_s[row, i], True
    return fired
