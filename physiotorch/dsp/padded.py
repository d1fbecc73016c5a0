"""Events and stretches of many rows at once. Each row has its own time axis, and is padded with infinity.

Events are (..., event) times in order. Stretches are (..., stretch, 2) starts and ends. A row's result does not depend
on its padding, down to the last bit: so floats are summed by `cumsum`, whose order is fixed.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import as_rows, download, upload

Rows = TypeVar("Rows")  # a dataclass, a dict or a tuple of tensors, or of further ones


def map_tensors(function: Callable[..., Tensor], rows: Rows, *others: Rows) -> Rows:
    """Replace each tensor by `function(its field's name, it, the same field of the others)`."""

    def mapped(name: str, *values: Any) -> Any:
        match first := values[0]:
            case Tensor():
                return function(name, *values)
            case dict():
                return {key: mapped(key, *(each[key] for each in values)) for key in first}
            case tuple():
                return tuple(mapped(name, *items) for items in zip(*values, strict=True))
        if not is_dataclass(type(first)):
            return first
        return type(first)(*(mapped(key.name, *(getattr(each, key.name) for each in values)) for key in fields(first)))

    return cast(Rows, mapped("", rows, *others))


def upload_rows(rows: Rows, device: torch.device) -> Rows:
    return map_tensors(lambda _, tensor: upload(tensor, device), rows)


def download_rows(rows: Rows) -> Rows:
    """In one transfer."""
    tensors: list[Tensor] = []

    def note(_: str, tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    map_tensors(note, rows)
    copies = iter(download(tensors))
    return map_tensors(lambda *_: next(copies), rows)


def take(values: Tensor, index: Tensor, fill: float = 0) -> Tensor:
    """`values` (..., n, *each) at `index` (..., m), whose leading axes broadcast. An index from n on gives `fill`."""
    axis = index.ndim - 1
    leading, count, each = values.shape[:axis], values.shape[axis], values.shape[index.ndim :]
    padded = torch.cat([values, values.new_full((*leading, 1, *each), fill)], axis)
    spread = index.clamp_max(count).view(*index.shape, *(1 for _ in each)) if each else index.clamp_max(count)
    return padded.gather(axis, spread.expand(*leading, index.shape[-1], *each))


def delayed(values: Tensor, first: float = 0) -> Tensor:
    """For every element, the one before it."""
    return F.pad(values, (1, 0), value=first)[..., :-1]


def most(counts: Tensor) -> int:
    """The width that rows with these `counts` need. The host waits for it."""
    return int(counts.max()) if counts.numel() else 0


def where_true(chosen: Tensor) -> Tensor:
    """(..., n) -> (..., m): the indices of the chosen elements, padded with n."""
    if chosen.is_cpu:
        return torch.from_numpy(_where_true(as_rows(chosen))).unflatten(0, chosen.shape[:-1])
    rank = chosen.cumsum(-1, dtype=torch.int32)
    return count_before(rank, torch.arange(1, most(rank[..., -1:]) + 1, dtype=rank.dtype, device=rank.device))


def _where_true(chosen: np.ndarray) -> np.ndarray:
    """On a CPU, where a running count of every sample would take ten times as long."""
    row, column = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
    rank = np.arange(len(row)) - row.searchsorted(np.arange(len(chosen)))[row]
    index = np.full((len(chosen), rank.max(initial=-1) + 1), chosen.shape[1])
    index[row, rank] = column
    return index


def count_before(ordered: Tensor, times: Tensor, or_at: bool = False) -> Tensor:
    """How many of `ordered` (..., n) lie before each of `times` (..., m), whose leading axes broadcast."""
    times = times.expand(*ordered.shape[:-1], times.shape[-1])
    return torch.searchsorted(ordered.contiguous(), times.contiguous(), right=or_at)


def total(values: Tensor) -> Tensor:
    """The sum along the last axis."""
    return F.pad(values, (1, 0)).cumsum(-1)[..., -1]


def sum_between(values: Tensor, first: Tensor, stop: Tensor) -> Tensor:
    """(..., m): the sums of `values[..., first:stop]`."""
    if not first.numel():
        return torch.zeros_like(first, dtype=torch.promote_types(values.dtype, torch.long))
    so_far = F.pad(values, (1, 0)).cumsum(-1)
    count = values.shape[-1]
    return so_far.gather(-1, stop.clamp_max(count)) - so_far.gather(-1, first.clamp_max(count))


def mean_between(values: Tensor, first: Tensor, stop: Tensor) -> Tensor:
    """(..., m) float64: the means of `values[..., first:stop]`, leaving out NaN."""
    return sum_between(values.double().nan_to_num(), first, stop) / sum_between(~values.isnan(), first, stop)


def run_edges(mask: Tensor) -> Tensor:
    """(..., n) -> (..., run, 2): the first index of each run of true, and the one after its last. Padding is n + 1."""
    edges = where_true(F.pad(mask, (0, 1)) != F.pad(mask, (1, 0)))
    return edges.view(*edges.shape[:-1], edges.shape[-1] // 2, 2)


def run_stretches(mask: Tensor) -> Tensor:
    """`run_edges` as float64 stretches."""
    edges = run_edges(mask)
    return edges.double().masked_fill(edges > mask.shape[-1], torch.inf)


def only(stretches: Tensor, chosen: Tensor) -> Tensor:
    """The stretches that are not `chosen` become padding, where they are."""
    return stretches.masked_fill(~chosen[..., None], torch.inf)


def lengths(stretches: Tensor) -> Tensor:
    """(..., stretch), with 0 for padding."""
    return (stretches[..., 1] - stretches[..., 0]).nan_to_num()


def clipped(stretches: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """What lies between `start` and `end`, which broadcast with the stretches."""
    inside = stretches.clamp(start, end)
    return only(inside, inside[..., 1] > inside[..., 0])


def in_order(stretches: Tensor) -> Tensor:
    """Stretches that do not overlap, with all padding at the end."""
    return stretches.sort(-2).values


def trimmed(ordered: Tensor) -> Tensor:
    """Stretches `in_order`, with no more padding than is needed. A GPU keeps it, which costs less than to wait."""
    if not ordered.is_cpu:
        return ordered
    return ordered[..., : most(ordered[..., 0].isfinite().sum(-1)), :]


def merged(stretches: Tensor, within: Tensor | float) -> Tensor:
    """The union of the stretches. Those that are less than `within` apart become one."""
    if stretches.shape[-2] < 2:
        return stretches
    start, end = stretches.sort(-2).values.unbind(-1)
    continues = start - delayed(end, -torch.inf) < within
    goes_on = F.pad(continues, (0, 1))[..., 1:]
    return in_order(torch.stack([start, end], -1).masked_fill(torch.stack([continues, goes_on], -1), torch.inf))


def overlaps(stretches: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """(..., m): whether any of the stretches reaches in between each `start` and `end`. Touching is no overlap."""
    if not stretches.shape[-2]:  # as in most records
        return start.new_zeros(*stretches.shape[:-2], start.shape[-1], dtype=torch.bool)
    starts, ends = stretches.movedim(-1, 0).contiguous().sort().values
    return count_before(starts, end) > count_before(ends, start, or_at=True)


def inside(times: Tensor, stretches: Tensor) -> Tensor:
    return overlaps(stretches, times, times)


def stack_stretches(kinds: list[Tensor]) -> Tensor:
    """Each (row, stretch, 2) -> (row, kind, stretch, 2)."""
    width = max(of_kind.shape[1] for of_kind in kinds)
    stacked = kinds[0].new_full((len(kinds[0]), len(kinds), width, 2), torch.inf)
    for i, of_kind in enumerate(kinds):
        stacked[:, i, : of_kind.shape[1]] = of_kind
    return stacked
