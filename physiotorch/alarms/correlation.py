"""Pearson correlations between windows, channels and rows of samples. Where a window is flat they are 0."""

from torch import Tensor

from physiotorch.dsp.windows import unit_shape

__all__ = ["between_channels", "between_rows", "successive_windows"]


def successive_windows(x: Tensor, width: int, step: int | None = None) -> Tensor:
    """(..., time) -> (..., pair): each window with the one that follows it. Pairs tumble, or slide by `step`."""
    first, second = _windows(x, 2 * width, step or width).chunk(2, -1)
    return _pearson(first, second)


def between_channels(x: Tensor, y: Tensor, width: int, step: int = 1) -> Tensor:
    """(..., time) twice -> (..., window). Windows slide; with a `step` of `width` they tumble."""
    return _pearson(_windows(x, width, step), _windows(y, width, step))


def between_rows(x: Tensor) -> Tensor:
    """(..., channel, time) -> (..., time - 1): the channels' values at each instant with those at the next."""
    return _pearson(x.mT[..., :-1, :], x.mT[..., 1:, :])


def _windows(x: Tensor, width: int, step: int) -> Tensor:
    """The last one ends with the signal, where the alarm is."""
    return x[..., (x.shape[-1] - width) % step :].unfold(-1, width, step)


def _pearson(x: Tensor, y: Tensor) -> Tensor:
    return (unit_shape(x) * unit_shape(y)).sum(-1)
