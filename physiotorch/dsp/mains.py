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
    for hz in MAINS_HZ:
        lag = max(round(fs / hz / 4), 1)
        before, now, after = (x[:, k * lag : x.shape[-1] - (2 - k) * lag : STRIDE] for k in range(3))
        inside = STRIDE * torch.arange(now.shape[-1], device=x.device) + 2 * lag < size
        cosine = math.cos(2 * math.pi * hz * lag / fs)
        rest = (before + after - 2 * cosine * now) / (2 - 2 * cosine)  # a notch that passes slow waves whole
        found |= _energy(rest, inside) < REMAINDER**2 * _energy(now, inside)
    return found


def _energy(x: Tensor, inside: Tensor) -> Tensor:
    return ((x - x[:, :1]) * inside).square().sum(-1, keepdim=True)
