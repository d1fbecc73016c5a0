"""Pearson correlations between windows, channels and rows of samples. Where a window is flat they are 0."""

from torch import Tensor

from physiotorch.dsp.windows import unit_shape

__all__ = ["between_channels", "between_rows", "successive_windows"]


def successive_windows(x: Tensor, width: int, step: int | None = None) -> Tensor:
    """The correlation of each window with the one that follows it.

    Args:
        x: (..., time).
        width: in samples.
        step: samples from one pair to the next; by default `width`.

    Returns:
        (..., pair).

    Examples:
        >>> import torch
        >>> successive_windows(torch.tensor([0.0, 1, 2, 2, 1, 0]), 3).round().tolist()
        [-1.0]
    """
    first, second = _windows(x, 2 * width, step or width).chunk(2, -1)
    return _pearson(first, second)


def between_channels(x: Tensor, y: Tensor, width: int, step: int = 1) -> Tensor:
    """The correlation of two signals in sliding windows.

    Args:
        x, y: (..., time).
        width, step: in samples. With a `step` of `width` the windows do not overlap.

    Returns:
        (..., window).

    Examples:
        >>> import torch
        >>> between_channels(torch.arange(4.0), -torch.arange(4.0), 3).round().tolist()
        [-1.0, -1.0]
    """
    return _pearson(_windows(x, width, step), _windows(y, width, step))


def between_rows(x: Tensor) -> Tensor:
    """The correlation of the channels' values at each instant with those at the next.

    Args:
        x: (..., channel, time).

    Returns:
        (..., time - 1).

    Examples:
        >>> import torch
        >>> between_rows(torch.tensor([[0.0, 0.0], [1.0, 2.0], [2.0, 4.0]])).round().tolist()
        [1.0]
    """
    return _pearson(x.mT[..., :-1, :], x.mT[..., 1:, :])


def _windows(x: Tensor, width: int, step: int) -> Tensor:
    """Sliding windows, aligned so that the last one ends with the signal, where the alarm is."""
    return x[..., (x.shape[-1] - width) % step :].unfold(-1, width, step)


def _pearson(x: Tensor, y: Tensor) -> Tensor:
    return (unit_shape(x) * unit_shape(y)).sum(-1)
