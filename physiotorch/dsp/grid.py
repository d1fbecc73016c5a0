"""Channels of any rate, with their gaps, as rows of one tensor."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import upload
from physiotorch.dsp.mains import only_mains
from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import positions_of, resample
from physiotorch.dsp.windows import long_runs
from physiotorch.records import Channel

FLAT_S = 1.5  # no live sensor holds one value this long
GAP_S = 0.1  # shorter dropouts, such as a peak beyond the converter's range, are bridged and forgotten


class Gridded(NamedTuple):
    signal: Tensor  # (rows, time), finite, with lines drawn across the gaps
    live: Tensor  # (rows, time), False where the channel is missing, flat, mere hum or over


class Stack(NamedTuple):
    """Channels of one rate, as they were recorded. A number that differs between the rows is a tensor (row, 1)."""

    x: Tensor  # (row, time), padded with NaN
    fs: float
    offset_s: float | Tensor  # of the grid's start from the row's
    size: int | Tensor  # samples without the padding
    damaged: Tensor  # the rows that may have gaps
    members: Sequence[int] = ()  # each row's place among the channels

    def to_grid(self, fs: float, length: int) -> Gridded:
        """`length` samples at `fs`. The gaps of `x` are bridged in place."""
        live = ~bridge_gaps(self.x, self.fs, rows=self.damaged)
        live = resample_mask(live, self.fs, fs, length, self.offset_s, self.size)
        live &= ~only_mains(self.x, self.fs, self.size)
        return Gridded(resample(self.x, self.fs, fs, length, self.offset_s), live)


def to_grid(
    channels: Sequence[Channel], starts_s: Sequence[float], length: int, fs: float, device: torch.device
) -> Gridded:
    """Sample each channel `length` times at `fs` from its own start."""
    signal = torch.zeros(len(channels), length, device=device)
    live = torch.zeros_like(signal, dtype=torch.bool)
    for stack in upload_channels(channels, starts_s, device):
        rows = upload(stack.members, device)
        signal[rows], live[rows] = stack.to_grid(fs, length)
    return Gridded(signal, live)


def upload_channels(channels: Sequence[Channel], starts_s: Sequence[float], device: torch.device) -> list[Stack]:
    """All samples on `device`, by one copy from pinned memory, with a stack for each rate.

    A CPU gains nothing from padding, so there each length and offset has a stack of its own.
    """
    offsets_s = [start_s - channel.start_s for channel, start_s in zip(channels, starts_s, strict=True)]
    sizes, alike = [len(channel.samples) for channel in channels], defaultdict(list)
    for i, channel in enumerate(channels):
        if sizes[i] > 1:
            alike[(channel.fs, offsets_s[i], sizes[i]) if device.type == "cpu" else channel.fs].append(i)
    totals = [len(members) * max(sizes[i] for i in members) for members in alike.values()]
    host = torch.empty(sum(totals), dtype=torch.float32, pin_memory=device.type == "cuda")

    def by_row(values: Sequence[Any], members: list[int], dtype: torch.dtype) -> Any:
        own = [values[i] for i in members]
        return own[0] if len(set(own)) == 1 else upload(own, device, dtype)[:, None]

    stacks = []
    for members, part in zip(alike.values(), host.split(totals), strict=True):
        x, fs = part.view(len(members), -1), channels[members[0]].fs
        for row, i in zip(x, members, strict=True):
            row[: sizes[i]], row[sizes[i] :] = channels[i].samples, torch.nan
        timing = by_row(offsets_s, members, torch.float64), by_row(sizes, members, torch.long)
        stacks.append(Stack(x, fs, *timing, upload(damaged_rows(x, fs), device), members))
    parts = upload(host, device).split(totals)
    return [stack._replace(x=part.view(stack.x.shape)) for stack, part in zip(stacks, parts, strict=True)]


def resample_mask(
    mask: Tensor, fs: float, new_fs: float, length: int, start_s: float | Tensor, size: int | Tensor | None = None
) -> Tensor:
    """`resample` for a mask (rows, time): the nearest value, and false beyond each row's `size`."""
    nearest = positions_of(fs, new_fs, length, start_s, mask.device).round().long()
    size = mask.shape[-1] if size is None else size
    at = nearest.clamp_min(0).clamp(max=size - 1)
    taken = mask.index_select(-1, at) if at.ndim == 1 else mask.gather(-1, at)
    return taken & ((nearest >= -1) & (nearest <= size))


def damaged_rows(x: Tensor, fs: float, keep_flat: bool = False) -> Tensor:
    """The rows that may have gaps. Most are whole, and a few samples prove it: a flat stretch would hold four."""
    width = _flat_width(x, fs)
    probes = x[:, :: max(width // 4, 1)]
    maybe_flat = long_runs(probes[:, 1:] == probes[:, :-1], min(3, width)).any(-1)
    return (x.sum(-1).isnan() | (maybe_flat & (not keep_flat))).nonzero()[:, 0]


def bridge_gaps(x: Tensor, fs: float, keep_flat: bool = False, rows: Tensor | None = None) -> Tensor:
    """Bridge missing and flat stretches of `x` (rows, time) in place, and return the mask of the long ones."""
    rows = damaged_rows(x, fs, keep_flat) if rows is None else rows
    gaps = torch.zeros_like(x, dtype=torch.bool)
    if len(rows):
        missing = (own := x[rows]).isnan()
        if not keep_flat:
            still = long_runs(own[:, 1:] == own[:, :-1], _flat_width(x, fs))
            missing |= F.pad(still, (1, 0)) | F.pad(still, (0, 1))
        x[rows], gaps[rows] = bridge(own, missing), long_runs(missing, round(GAP_S * fs))
    return gaps


def _flat_width(x: Tensor, fs: float) -> int:
    return min(round(FLAT_S * fs), x.shape[-1] - 1)
