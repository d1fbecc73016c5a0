"""Sliding windows along the last axis."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import as_rows, suits_numba
from physiotorch.dsp import kernels
from physiotorch.dsp.kernels import MAX, MIN, SUM

TINY = 1e-12  # a floor for denominators
COMBINE: dict[int, Callable[[Tensor, Tensor], Tensor]] = {SUM: torch.add, MAX: torch.maximum, MIN: torch.minimum}
REDUCE: dict[int, Callable[[Tensor, int], Tensor]] = {SUM: torch.sum, MAX: torch.amax, MIN: torch.amin}
NARROW = 32  # samples: up to this width a GPU reduces each window directly


def hold_edges(x: Tensor, before: int, after: int) -> Tensor:
    """Pad by repeating the first and last samples."""
    leading = x.shape[:-1]
    return torch.cat([x[..., :1].expand(*leading, before), x, x[..., -1:].expand(*leading, after)], -1)


def moving_sum(x: Tensor, before: int, after: int) -> Tensor:
    """The sum from `before` samples back to `after` samples ahead; beyond the ends counts as zero."""
    return _slide(x, SUM, before, after, hold=False)


def triangular_sum(x: Tensor, radius: int) -> Tensor:
    """The sum under a triangle of height 1 that reaches twice `radius` samples to each side."""
    return moving_sum(moving_sum(x, radius, radius), radius, radius) / (2 * radius + 1)


def moving_mean(x: Tensor, radius: int) -> Tensor:
    """The mean within `radius` samples, with the edges held."""
    return _slide(x, SUM, radius, radius) / (2 * radius + 1)


def moving_max(x: Tensor, before: int, after: int) -> Tensor:
    """The largest value from `before` samples back to `after` samples ahead; for a mask, whether any is set."""
    return _slide(x, MAX, before, after)


def moving_min(x: Tensor, before: int, after: int) -> Tensor:
    return _slide(x, MIN, before, after)


def long_runs(mask: Tensor, width: int) -> Tensor:
    """The parts of `mask` that lie in a run of `width` or more."""
    width = max(width, 1)
    starts = ~moving_max(F.pad(~mask, (0, 1), value=True), 0, width - 1)[..., :-1]
    return moving_max(F.pad(starts, (1, 0)), width - 1, 0)[..., 1:]


def _slide(x: Tensor, how: int, before: int, after: int, hold: bool = True) -> Tensor:
    """Reduce every window in log(width) passes. Unlike with a cumulative sum, a huge artifact stays local."""
    if suits_numba(x) and min(before, after) >= 0:
        return torch.from_numpy(kernels.slide(as_rows(x), how, before, after, hold)).view(x.shape)
    padded = hold_edges(x, before, after) if hold else F.pad(x, (before, after))
    combine = COMBINE[how]
    length = x.shape[-1]
    width = before + after + 1
    if width <= NARROW and not x.is_cpu:  # on a GPU, rereading samples is cheaper than launching more kernels
        return REDUCE[how](padded.unfold(-1, width, 1), -1).to(x.dtype)

    # Build each window from the binary digits of its width. `padded` holds the reductions of `step` samples.
    total = None
    done = 0
    step = 1
    while True:
        if width & step:
            part = padded[..., done : done + length]
            total = part if total is None else combine(total, part)
            done += step
            if done == width:
                return total
        padded = combine(padded[..., :-step], padded[..., step:])
        step *= 2


def neighbours(x: Tensor, radius: int) -> Tensor:
    """(..., n) -> (..., n, 2 radius + 1): each element with those around it, 0 beyond the ends."""
    return F.pad(x, (radius, radius)).unfold(-1, 2 * radius + 1, 1)


def excerpts(x: Tensor, centres: Tensor, before: int, after: int, stride: int = 1) -> Tensor:
    """Cut `x` (..., time) around `centres` (..., n) into (..., n, window), with the edges held."""
    if suits_numba(x) and x.numel() and x.shape[:-1] == centres.shape[:-1]:
        points = (before + after) // stride + 1
        cut = kernels.excerpts(as_rows(x), as_rows(centres), before, points, stride)
        return torch.from_numpy(cut).view(*centres.shape, points)
    windows = hold_edges(x, before, after).unfold(-1, before + after + 1, 1)[..., ::stride]
    index = centres.clamp(0, x.shape[-1] - 1)[..., None]
    return windows.gather(-2, index.expand(*centres.shape, windows.shape[-1]))


def unit_shape(x: Tensor) -> Tensor:
    """Remove each window's mean and scale it to norm 1, so that a dot product is a correlation. Flat gives 0."""
    if suits_numba(x):
        return torch.from_numpy(kernels.unit_shape(as_rows(x), TINY)).view(x.shape)
    return F.normalize(x - x.mean(-1, keepdim=True), dim=-1, eps=TINY)


def vertex_offset(curve: Tensor, peak: Tensor) -> Tensor:
    """How far after each index `peak` the parabola through it and its two neighbors has its top."""
    last = curve.shape[-1] - 1
    left, top, right = (curve.gather(-1, (peak + k).clamp(0, last)) for k in (-1, 0, 1))
    curvature = 2 * top - left - right
    return (right - left) / (2 * curvature).clamp_min(TINY)


def ramp(x: Tensor, low: float, high: float) -> Tensor:
    """A linear ramp from 0 at `low` to 1 at `high`, clamped beyond them."""
    return ((x - low) / (high - low)).clamp(0, 1)
