"""ARIMA(p, d, q) for a batch of series (..., time), fitted by conditional least squares.

No step loops over time: the moving average is undone by a power series and one convolution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

__all__ = ["Arima", "fit", "one_step_errors", "rolling_errors", "search_order"]

Order = tuple[int, int, int]
LONG_AR = 20  # lags beyond p + q of the autoregression whose errors stand in for the shocks at first
REFINEMENTS = 12
RIDGE = 1e-12  # relative: lets a constant series be solved


class Arima(NamedTuple):
    """After `d` differences, y[t] - mean = sum ar[i] (y[t-1-i] - mean) + e[t] + sum ma[j] e[t-1-j]."""

    ar: Tensor  # (..., p)
    ma: Tensor  # (..., q)
    mean: Tensor  # (..., 1); 0 for a differenced series
    d: int


def fit(x: Tensor, order: Order) -> Arima:
    """Fit an ARIMA model to each series, by conditional least squares.

    Args:
        x: (..., time).
        order: (p, d, q).

    Returns:
        An `Arima`: `ar` (..., p), `ma` (..., q), `mean` and `d`.

    Example:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> fit(x, (2, 0, 0)).ar.round(decimals=1).tolist()[1]
        -1.0
    """
    p, d, q = order
    least = d + 2 * (p + q + LONG_AR * bool(q)) + 2
    if min(order) < 0 or x.shape[-1] < least:
        raise ValueError(f"order must not be negative, and {order} takes {least} samples, got {x.shape[-1]}")
    y = x.double().diff(n=d)
    mean = y.mean(-1, keepdim=True) * (d == 0)
    y = y - mean
    if not q:
        return Arima(_autoregress(y, p), y[..., :0], mean, d)

    # Hannan and Rissanen's estimate, then Gauss-Newton steps, which shrink wherever they do not help.
    skip = p + q + LONG_AR
    shocks = _shocks(y, _autoregress(y, skip), y[..., :0])
    guess = _least_squares(torch.cat([_lags(y, p), _lags(shocks, q)], -2)[..., skip + q :], y[..., skip + q :])
    best, step_size = torch.zeros_like(guess), torch.ones_like(mean)
    errors = _shocks(y, guess[..., :p] * 0, guess[..., p:] * 0)
    for _ in range(REFINEMENTS):
        tried = _shocks(y, guess[..., :p], guess[..., p:])
        better = tried.square().sum(-1, keepdim=True) <= errors.square().sum(-1, keepdim=True)
        best, errors = torch.where(better, guess, best), torch.where(better, tried, errors)
        step_size = torch.where(better, 1, step_size / 2)
        past, earlier_errors = _divide(torch.stack([y, errors]), best[..., p:])
        guess = best + step_size * _least_squares(torch.cat([_lags(past, p), _lags(earlier_errors, q)], -2), errors)
    return Arima(best[..., :p], best[..., p:], mean, d)


def one_step_errors(x: Tensor, model: Arima) -> Tensor:
    """Each sample less its forecast from those before it.

    Args:
        x: (..., time).
        model: from `fit`.

    Returns:
        (..., time). The first p + d, which have no forecast, are 0.

    Example:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> bool(one_step_errors(x, fit(x, (2, 0, 0))).abs().max() < 0.05)
        True
    """
    return F.pad(_shocks(x.double().diff(n=model.d) - model.mean, model.ar, model.ma), (model.d, 0))


def rolling_errors(x: Tensor, order: Order, history: int, refit_every: int) -> Tensor:
    """One-step errors of a model that is fitted again block by block.

    Args:
        x: (..., time).
        order: (p, d, q).
        history, refit_every: the samples that each fit sees, and that it serves for.

    Returns:
        (..., time - history).

    Example:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> rolling_errors(x, (2, 0, 0), 50, 25).shape
        torch.Size([150])
    """
    ahead = x.shape[-1] - history
    if ahead < 1 or refit_every < 1:
        raise ValueError(
            f"history must be below {x.shape[-1]} and refit_every above 0, got {history} and {refit_every}"
        )
    blocks = F.pad(x, (0, -ahead % refit_every)).unfold(-1, history + refit_every, refit_every)
    return one_step_errors(blocks, fit(blocks[..., :history], order))[..., history:].flatten(-2)[..., :ahead]


def search_order(x: Tensor, orders: Sequence[Order]) -> Tensor:
    """The order that, fitted on the first half of a series, best forecasts the second.

    Args:
        x: (..., time).
        orders: each (p, d, q).

    Returns:
        (...), a place in `orders`.

    Example:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> int(search_order(x, [(1, 0, 0), (2, 0, 0)]))
        1
    """
    half = x.shape[-1] // 2
    errors = [rolling_errors(x, order, half, x.shape[-1] - half).square().mean(-1) for order in orders]
    return torch.stack(errors).nan_to_num(torch.inf).argmin(0)


def _lags(y: Tensor, count: int) -> Tensor:
    """(..., count, time): `y` delayed by 1 to `count` samples."""
    return F.pad(y, (count, 0)).unfold(-1, y.shape[-1], 1)[..., :count, :].flip(-2)


def _autoregress(y: Tensor, p: int) -> Tensor:
    return _least_squares(_lags(y, p)[..., p:], y[..., p:])


def _least_squares(regressors: Tensor, target: Tensor) -> Tensor:
    gram = regressors @ regressors.mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += RIDGE * (diagonal + RIDGE)
    return torch.linalg.solve_ex(gram, regressors @ target[..., None]).result[..., 0]


def _shocks(y: Tensor, ar: Tensor, ma: Tensor) -> Tensor:
    p = ar.shape[-1]
    rest = y[..., p:].clone()
    for lag, weight in enumerate(ar.unbind(-1), 1):
        rest.addcmul_(y[..., p - lag : -lag], weight[..., None], value=-1)
    return F.pad(_divide(rest, ma) if ma.shape[-1] else rest, (p, 0))


def _divide(x: Tensor, ma: Tensor) -> Tensor:
    """Solve e[t] + sum ma[j] e[t-1-j] = x[t]. Newton's iteration doubles the known terms of the inverse each time."""
    series, inverse = F.pad(ma, (1, 0), value=1), torch.ones_like(ma[..., :1])
    while inverse.shape[-1] < x.shape[-1]:
        terms = 2 * inverse.shape[-1]
        excess = _convolve(series, inverse, terms)[..., terms // 2 :]
        inverse = torch.cat([inverse, -_convolve(inverse, excess, terms // 2)], -1)
    return _convolve(x, inverse, x.shape[-1])


def _convolve(a: Tensor, b: Tensor, terms: int) -> Tensor:
    size = 1 << (2 * terms - 1).bit_length()
    spectrum = torch.fft.rfft(a[..., :terms], size) * torch.fft.rfft(b[..., :terms], size)
    return torch.fft.irfft(spectrum, size)[..., :terms]
