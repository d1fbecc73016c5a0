"""Statistics of the chosen elements of each row, without making the batch ragged."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import as_rows, constant, suits_numba
from physiotorch.dsp import kernels
from physiotorch.dsp.windows import TINY, moving_sum


def pack(chosen: Tensor) -> Tensor:
    """The indices of each row's chosen elements in order, padded to the longest row with those of unchosen ones."""
    if torch.compiler.is_compiling():  # a graph's shapes must not depend on values, so it keeps all the padding
        return chosen_first(chosen)
    return chosen_first(chosen)[..., : max(int(chosen.sum(-1).max()), 1)]


def chosen_first(chosen: Tensor) -> Tensor:
    """`pack` with all of the padding, for which the host need not wait."""
    rank = chosen.cumsum(-1)
    index = torch.arange(chosen.shape[-1], device=chosen.device).expand_as(rank)
    destination = torch.where(chosen, rank - 1, rank[..., -1:] + index - rank)
    return torch.empty_like(rank).scatter_(-1, destination, index)


def as_float(mask: Tensor) -> Tensor:
    """On a CPU, torch converts bytes with SIMD but not booleans, which matters for a mask of every sample."""
    return (mask.view(torch.uint8) if suits_numba(mask) else mask).float()


def any_along(mask: Tensor, dim: int) -> Tensor:
    """`mask.any(dim)`, which on a CPU takes twenty times as long."""
    return mask.view(torch.uint8).amax(dim).view(torch.bool) if suits_numba(mask) else mask.any(dim)


def weighted_mean(values: Tensor, weights: Tensor, dim: int = -1) -> Tensor:
    """The weighted mean, or 0 where all weights are 0."""
    return (values * weights).sum(dim) / weights.sum(dim).clamp_min(TINY)


def rows_at(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]`. On a CPU it is several times as fast, since it copies whole rows."""
    return x.index_select(0, index.flatten()).view(*index.shape, *x.shape[1:])


def sum_by(group: Tensor, values: Tensor, groups: int) -> Tensor:
    """(n, ...) -> (groups, ...): the sum of the `values` in each `group` (n,)."""
    return values.new_zeros(groups, *values.shape[1:]).index_add_(0, group, values)


def shares(weights: Tensor, least_sum: float = TINY) -> Tensor:
    """`weights` (..., n), none of them negative, scaled to add up to 1."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(least_sum)


def quantile(values: Tensor, chosen: Tensor, q: float = 0.5, default: float = 0.0) -> Tensor:
    """(..., n) -> (...): the chosen value at quantile `q` (the lower of two), or `default` if none is chosen."""
    return _of_the_least(values.where(chosen, torch.inf), chosen.sum(-1), q, default)


def median(values: Tensor, dim: int = -1) -> Tensor:
    """Like `torch.median`, which has no deterministic GPU implementation. Of two middle values it takes the lower."""
    return sorted_values(values, dim).select(dim, (values.shape[dim] - 1) // 2)


def moving_median(values: Tensor, chosen: Tensor, radius: int) -> Tensor:
    """For every element, the median of the chosen values within `radius` places, or 0."""
    windows = F.pad(values.where(chosen, torch.inf), (radius, radius), value=torch.inf).unfold(-1, 2 * radius + 1, 1)
    return _of_the_least(windows, moving_sum(chosen.float(), radius, radius).long(), 0.5)


def running_quantile(values: Tensor, chosen: Tensor, width: int, q: float = 0.5) -> Tensor:
    """For every element, quantile `q` of the `width` chosen values around it, however far away they lie."""
    rank = chosen.cumsum(-1)
    count = rank[..., -1:]
    # The chosen values come first. The others all go to one more place, which is dropped.
    room = max(values.shape[-1], width)
    packed = values.new_full((*values.shape[:-1], room + 1), torch.inf)
    packed = packed.scatter_(-1, (rank - 1).where(chosen, room).expand_as(values), values)[..., :room]
    results = _of_the_least(packed.unfold(-1, width, 1), count.clamp_max(width), q)
    first = torch.minimum(rank - (width + 1) // 2, count - width).clamp_min(0)
    return results.gather(-1, first.expand_as(values))


def _of_the_least(values: Tensor, count: Tensor, q: float, default: float = 0.0) -> Tensor:
    """(..., n) -> (...): quantile `q` of the `count` least values."""
    last = count - 1
    rank = last.div(2, rounding_mode="trunc") if q == 0.5 else (last.clamp_min(0).double() * q).long()
    found = sorted_values(values).gather(-1, rank.expand(values.shape[:-1])[..., None])
    return found[..., 0].masked_fill(count == 0, default)


def sorted_values(values: Tensor, dim: int = -1) -> Tensor:
    """NumPy sorts with SIMD and without indices, which is ten times as fast."""
    return torch.from_numpy(np.sort(values.numpy(), dim)) if suits_numba(values) else values.sort(dim).values


def previous(chosen: Tensor) -> Tensor:
    """For every element, the index of the last chosen one at or before it, or -1."""
    index = torch.arange(chosen.shape[-1], device=chosen.device)
    return torch.where(chosen, index, -1).cummax(-1).values


def intervals(times: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Each element's distance from the previous chosen one, and whether it is chosen and has such a predecessor."""
    before = F.pad(previous(chosen)[..., :-1], (1, 0), value=-1)
    return times - times.gather(-1, before.clamp_min(0)), chosen & (before >= 0)


def runs(mask: np.ndarray) -> np.ndarray:
    """(n,) -> (run, 2): the first index of each run of true, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def overlapping(stretches: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(stretch,): whether each of the (stretch, 2) overlaps any of the `others`. Touching is no overlap."""
    starts_before = stretches[:, :1] < others[:, 1]
    ends_after = stretches[:, 1:] > others[:, 0]
    return np.any(starts_before & ends_after, axis=-1)


def nearest_of(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of `values`, the index of the closest element of `ordered`."""
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def bridge(x: Tensor, missing: Tensor) -> Tensor:
    """Interpolate linearly across the `missing` samples, holding the value at the ends. An empty row becomes 0."""
    if suits_numba(x):
        return torch.from_numpy(kernels.bridge(as_rows(x), as_rows(missing.expand_as(x)))).view(x.shape)
    last = x.shape[-1] - 1
    left = previous(~missing)
    right = last - previous(~missing.flip(-1)).flip(-1)
    # A gap at an end has a sample on one side only, which then serves for both.
    left, right = (
        torch.where(left < 0, right, left).clamp_max(last),
        torch.where(right > last, left, right).clamp_min(0),
    )
    x = x.masked_fill(missing, 0)
    share = (torch.arange(last + 1, device=x.device) - left) / (right - left).clamp_min(1)
    return torch.lerp(x.gather(-1, left), x.gather(-1, right), share.to(x.dtype))


def pick(x: Tensor, places: Sequence[int], dim: int = -1) -> Tensor:
    """`x` at some `places` of an axis. Indexing with a list would make the host wait for a GPU."""
    return x.index_select(dim, constant(places, x.device, torch.long))
