"""Sliding windows along the last axis."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

TINY = 1e-12


def hold_edges(x: Tensor, before: int, after: int) -> Tensor:
    """Pad by repeating the first and last samples."""
    leading = x.shape[:-1]
    return torch.cat([x[..., :1].expand(*leading, before), x, x[..., -1:].expand(*leading, after)], -1)


def moving_sum(x: Tensor, before: int, after: int) -> Tensor:
    """The sum from `before` samples back to `after` samples ahead; beyond the ends counts as zero."""
    return _slide(torch.add, F.pad(x, (before, after)), before + after + 1)


def triangular_sum(x: Tensor, radius: int) -> Tensor:
    """The sum under a triangle of height 1 that reaches twice `radius` samples to each side."""
    return moving_sum(moving_sum(x, radius, radius), radius, radius) / (2 * radius + 1)


def moving_mean(x: Tensor, radius: int) -> Tensor:
    """The mean within `radius` samples, with the edges held."""
    return _slide(torch.add, hold_edges(x, radius, radius), 2 * radius + 1) / (2 * radius + 1)


def moving_max(x: Tensor, before: int, after: int) -> Tensor:
    """The largest value from `before` samples back to `after` samples ahead; for a mask, whether any is set."""
    return _slide(torch.maximum, hold_edges(x, before, after), before + after + 1)


def moving_min(x: Tensor, before: int, after: int) -> Tensor:
    return _slide(torch.minimum, hold_edges(x, before, after), before + after + 1)


def long_runs(mask: Tensor, width: int) -> Tensor:
    """The parts of `mask` that lie in a run of `width` or more."""
    width = max(width, 1)
    starts = ~moving_max(F.pad(~mask, (0, 1), value=True), 0, width - 1)[..., :-1]
    return moving_max(F.pad(starts, (1, 0)), width - 1, 0)[..., 1:]


def _slide(combine: Callable[[Tensor, Tensor], Tensor], padded: Tensor, width: int) -> Tensor:
    """Reduce every window in log(width) passes. Unlike a cumulative sum, one huge artifact costs no later digits."""
    length = padded.shape[-1] - width + 1
    total, done, step = None, 0, 1
    while True:
        if width & step:
            part = padded[..., done : done + length]
            total, done = part if total is None else combine(total, part), done + step
            if done == width:
                return total
        padded, step = combine(padded[..., :-step], padded[..., step:]), 2 * step


def neighbours(x: Tensor, radius: int) -> Tensor:
    """(..., n) -> (..., n, 2 radius + 1): each element with those around it, 0 beyond the ends."""
    return F.pad(x, (radius, radius)).unfold(-1, 2 * radius + 1, 1)


def excerpts(x: Tensor, centres: Tensor, before: int, after: int, stride: int = 1) -> Tensor:
    """Cut `x` (..., time) around `centres` (..., n) into (..., n, window), with the edges held."""
    windows = hold_edges(x, before, after).unfold(-1, before + after + 1, 1)[..., ::stride]
    index = centres.clamp(0, x.shape[-1] - 1)[..., None]
    return windows.gather(-2, index.expand(*centres.shape, windows.shape[-1]))


def unit_shape(x: Tensor) -> Tensor:
    """Remove each window's mean and scale it to norm 1, so that a dot product is a correlation. Flat gives 0."""
    return F.normalize(x - x.mean(-1, keepdim=True), dim=-1, eps=TINY)


def ramp(x: Tensor, low: float, high: float) -> Tensor:
    """0 at `low`, 1 at `high`, and held beyond them."""
    return ((x - low) / (high - low)).clamp(0, 1)
