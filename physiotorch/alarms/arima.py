"""ARIMA(p, d, q) for a batch of series (..., time), fitted by conditional least squares.

No step loops over time: the MA part is inverted as a power series and applied with one convolution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

__all__ = ["Arima", "fit", "one_step_errors", "rolling_errors", "search_order"]

Order = tuple[int, int, int]
LONG_AR = 20  # extra lags, beyond p + q, of the long AR model whose residuals are the first estimate of the shocks
REFINEMENTS = 12  # Gauss-Newton steps; a fixed count, so that the whole batch runs in lockstep
RIDGE = 1e-12  # relative to the diagonal; keeps the normal equations solvable for a constant series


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
        An `Arima` with `ar` (..., p), `ma` (..., q), `mean` and `d`.

    Examples:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> fit(x, (2, 0, 0)).ar.round(decimals=1).tolist()[1]
        -1.0
    """
    p, d, q = order
    min_samples = d + 2 * (p + q + LONG_AR * bool(q)) + 2
    if min(order) < 0 or x.shape[-1] < min_samples:
        raise ValueError(f"order must not be negative, and {order} takes {min_samples} samples, got {x.shape[-1]}")
    y = x.double().diff(n=d)
    mean = y.mean(-1, keepdim=True) * (d == 0)
    y = y - mean
    if not q:
        return Arima(_autoregress(y, p), y[..., :0], mean, d)

    # Hannan-Rissanen estimate: regress on the series' lags and on the lagged residuals of a long AR model.
    long_order = p + q + LONG_AR
    shocks = _shocks(y, _autoregress(y, long_order), y[..., :0])
    regressors = torch.cat([_lags(y, p), _lags(shocks, q)], -2)
    guess = _least_squares(regressors[..., long_order + q :], y[..., long_order + q :])

    # Gauss-Newton refinement. A series whose error did not fall halves its step and tries again.
    best = torch.zeros_like(guess)
    step_size = torch.ones_like(mean)
    errors = _shocks(y, best[..., :p], best[..., p:])
    for _ in range(REFINEMENTS):
        guess_errors = _shocks(y, guess[..., :p], guess[..., p:])
        better = guess_errors.square().sum(-1, keepdim=True) <= errors.square().sum(-1, keepdim=True)
        best = torch.where(better, guess, best)
        errors = torch.where(better, guess_errors, errors)
        step_size = torch.where(better, 1, step_size / 2)
        filtered_y, filtered_errors = _invert_ma(torch.stack([y, errors]), best[..., p:])
        jacobian = torch.cat([_lags(filtered_y, p), _lags(filtered_errors, q)], -2)
        guess = best + step_size * _least_squares(jacobian, errors)
    return Arima(best[..., :p], best[..., p:], mean, d)


def one_step_errors(x: Tensor, model: Arima) -> Tensor:
    """The one-step-ahead forecast errors: each sample minus its forecast from the earlier ones.

    Args:
        x: (..., time).
        model: from `fit`.

    Returns:
        (..., time). The first p + d, which have no forecast, are 0.

    Examples:
        >>> import torch
        >>> x = torch.arange(200.0).sin()
        >>> bool(one_step_errors(x, fit(x, (2, 0, 0))).abs().max() < 0.05)
        True
    """
    centered = x.double().diff(n=model.d) - model.mean
    return F.pad(_shocks(centered, model.ar, model.ma), (model.d, 0))


def rolling_errors(x: Tensor, order: Order, history: int, refit_every: int) -> Tensor:
    """One-step-ahead errors of a model that is refitted block by block.

    Args:
        x: (..., time).
        order: (p, d, q).
        history: the number of samples that each model is fitted on.
        refit_every: the number of samples that it then forecasts.

    Returns:
        (..., time - history).

    Examples:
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
    models = fit(blocks[..., :history], order)
    errors = one_step_errors(blocks, models)[..., history:]
    return errors.flatten(-2)[..., :ahead]


def search_order(x: Tensor, orders: Sequence[Order]) -> Tensor:
    """The order that, fitted on the first half of a series, best forecasts the second.

    Args:
        x: (..., time).
        orders: each (p, d, q).

    Returns:
        (...), an index into `orders`.

    Examples:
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
    """The residuals of an ARMA model. The first p, which have no forecast, are 0."""
    p = ar.shape[-1]
    ar_residual = y[..., p:].clone()
    for lag, weight in enumerate(ar.unbind(-1), 1):
        ar_residual.addcmul_(y[..., p - lag : -lag], weight[..., None], value=-1)
    return F.pad(_invert_ma(ar_residual, ma) if ma.shape[-1] else ar_residual, (p, 0))


def _invert_ma(x: Tensor, ma: Tensor) -> Tensor:
    """Solve e[t] + sum ma[j] e[t-1-j] = x[t] for e. Each Newton step doubles the known terms of the inverse series."""
    series = F.pad(ma, (1, 0), value=1)
    inverse = torch.ones_like(ma[..., :1])
    while inverse.shape[-1] < x.shape[-1]:
        terms = 2 * inverse.shape[-1]
        excess = _convolve(series, inverse, terms)[..., terms // 2 :]
        inverse = torch.cat([inverse, -_convolve(inverse, excess, terms // 2)], -1)
    return _convolve(x, inverse, x.shape[-1])


def _convolve(a: Tensor, b: Tensor, terms: int) -> Tensor:
    size = 1 << (2 * terms - 1).bit_length()
    spectrum = torch.fft.rfft(a[..., :terms], size) * torch.fft.rfft(b[..., :terms], size)
    return torch.fft.irfft(spectrum, size)[..., :terms]
