"""A channel that picks up the mains and nothing else."""

import math

import torch
from torch import Tensor

MAINS_HZ = (50.0, 60.0)
LEAST_FS = 90.0
STRIDE = 7  # prime to the cycle at the usual rates, and short enough to meet every QRS
REMAINDER = 0.01  # of the hum's size


def only_mains(x: Tensor, fs: float, size: int | Tensor) -> Tensor:
    """(row, time) -> (row, 1), judged by each row's first `size` samples.

    Filtered, such a channel would leave only its rounding, which repeats as beats do.
    """
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    if fs < LEAST_FS or x.shape[-1] < fs:
        return found
    lags = {hz: max(round(fs / hz / 4), 1) for hz in MAINS_HZ}
    for lag in set(lags.values()):
        before, now, after = (x[:, k * lag : x.shape[-1] - (2 - k) * lag : STRIDE] for k in range(3))
        inside = (STRIDE * torch.arange(now.shape[-1], device=x.device) + 2 * lag < size).to(x.dtype)
        around, now = ((own - own[:, :1]).mul_(inside) for own in (before + after, now))
        least = REMAINDER * torch.linalg.vector_norm(now, dim=-1, keepdim=True)
        for cosine in (math.cos(2 * math.pi * hz * lag / fs) for hz in MAINS_HZ if lags[hz] == lag):
            rest = torch.linalg.vector_norm(around.sub(now, alpha=2 * cosine), dim=-1, keepdim=True)
            found |= rest / (2 - 2 * cosine) < least  # a notch that passes slow waves whole
    return found
