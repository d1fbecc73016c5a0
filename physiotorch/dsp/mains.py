"""Detect a channel that contains nothing but mains hum."""

import math

import torch
from torch import Tensor

MAINS_HZ = (50.0, 60.0)  # the two mains frequencies in use
LEAST_FS = 90.0  # at lower rates the hum aliases into the band of the signal, and is not looked for
STRIDE = 7  # coprime with the hum's period at common rates, and short enough to sample every QRS
REMAINDER = 0.01  # a channel is only hum if a notch filter leaves less than this share of it


def only_mains(x: Tensor, fs: float, size: int | Tensor) -> Tensor:
    """(row, time) -> (row, 1), judged by each row's first `size` samples.

    Filtering such a channel would leave only quantization error, which is periodic and can pass for beats.
    """
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    if fs < LEAST_FS or x.shape[-1] < fs:
        return found
    # A sinusoid satisfies x[t - lag] + x[t + lag] = 2 cos(2 pi hz lag / fs) x[t]. The lag is a quarter of a period.
    lags = {hz: max(round(fs / hz / 4), 1) for hz in MAINS_HZ}
    for lag in set(lags.values()):
        before, now, after = (x[:, k * lag : x.shape[-1] - (2 - k) * lag : STRIDE] for k in range(3))
        inside = (STRIDE * torch.arange(now.shape[-1], device=x.device) + 2 * lag < size).to(x.dtype)
        around, now = ((part - part[:, :1]).mul_(inside) for part in (before + after, now))  # without the offset
        limit = REMAINDER * torch.linalg.vector_norm(now, dim=-1, keepdim=True)
        for cosine in (math.cos(2 * math.pi * hz * lag / fs) for hz in MAINS_HZ if lags[hz] == lag):
            residual = torch.linalg.vector_norm(around.sub(now, alpha=2 * cosine), dim=-1, keepdim=True)
            found |= residual / (2 - 2 * cosine) < limit  # scaled to a gain of 1 for slow waves
    return found
