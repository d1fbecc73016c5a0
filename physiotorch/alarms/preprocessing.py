"""The preprocessing of Margolis et al., for signals (..., time). Their other filters are in `physiotorch.dsp`."""

import torch
from torch import Tensor

from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.masked import bridge
from physiotorch.dsp.windows import hold_edges, moving_max

__all__ = ["downsample", "remove_baseline_wander", "remove_pacemaker_spikes"]

WANDER_HZ = 1.0  # the cutoff that Margolis et al. use
SPIKE = 2.0  # standard deviations of the signal; a QRS bends far less from one sample to the next


def downsample(x: Tensor, factor: int = 2) -> Tensor:
    """Keep every `factor`-th sample.

    Args:
        x: (..., time).
        factor: a whole number.

    Returns:
        (..., time / factor).

    Examples:
        >>> import torch
        >>> downsample(torch.arange(5)).tolist()
        [0, 2, 4]
    """
    return x[..., ::factor]


def remove_baseline_wander(x: Tensor, fs: float, cutoff_hz: float = WANDER_HZ) -> Tensor:
    """Remove baseline wander by subtracting a low-pass filtered copy of the signal.

    Args:
        x: (..., time).
        fs, cutoff_hz: in Hz.

    Returns:
        The shape of `x`.

    Examples:
        >>> import torch
        >>> float(remove_baseline_wander(torch.ones(500), 125).abs().max())
        0.0
    """
    return x - butterworth(x, fs, None, cutoff_hz)


def remove_pacemaker_spikes(x: Tensor, threshold: float = SPIKE) -> Tensor:
    """Interpolate linearly across each sample that stands out from its neighbors.

    Args:
        x: (..., time).
        threshold: in standard deviations.

    Returns:
        The shape of `x`.

    Examples:
        >>> import torch
        >>> float(remove_pacemaker_spikes(torch.eye(200)[100]).max())
        0.0
    """
    padded = hold_edges(x, 1, 1)
    neighbor_mean = (padded[..., 2:] + padded[..., :-2]) / 2
    is_spike = (x - neighbor_mean).abs() > threshold * x.std(-1, keepdim=True)
    near_spike = moving_max(is_spike, 1, 1)
    return torch.where(near_spike, bridge(x, near_spike), x)
