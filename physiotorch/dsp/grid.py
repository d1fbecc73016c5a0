"""Channels of any rate, with their gaps, as rows of one tensor."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import resample
from physiotorch.dsp.windows import long_runs
from physiotorch.records import Channel

FLAT_S = 1.5  # no live sensor holds one value this long
GAP_S = 0.1  # shorter dropouts, such as a peak beyond the converter's range, are bridged and forgotten


class Gridded(NamedTuple):
    signal: Tensor  # (rows, time), finite, with lines drawn across the gaps
    live: Tensor  # (rows, time), False where the channel is missing, flat or over


def to_grid(
    channels: Sequence[Channel], starts_s: Sequence[float], length: int, fs: float, device: torch.device
) -> Gridded:
    """Sample each channel `length` times at `fs` from its own start."""
    signal = torch.zeros(len(channels), length, device=device)
    live = torch.zeros_like(signal, dtype=torch.bool)
    for (native_fs, offset_s), rows in alike_rows(channels, starts_s):
        x = torch.stack([channels[row].samples.to(device) for row in rows])
        live[rows] = resample_mask(~bridge_gaps(x, native_fs), native_fs, fs, length, offset_s)
        signal[rows] = resample(x, native_fs, fs, length, offset_s)
    return Gridded(signal, live)


def alike_rows(channels: Sequence[Channel], starts_s: Sequence[float]) -> list[tuple[tuple[float, float], list[int]]]:
    """The channels that can be resampled together, with their rate and how long after their own start the grid's is."""
    alike = defaultdict(list)
    for row, (channel, start_s) in enumerate(zip(channels, starts_s, strict=True)):
        if len(channel.samples) > 1:
            alike[channel.fs, start_s - channel.start_s, len(channel.samples)].append(row)
    return [((fs, offset_s), rows) for (fs, offset_s, _), rows in alike.items()]


def resample_mask(mask: Tensor, fs: float, new_fs: float, length: int, start_s: float) -> Tensor:
    """`resample` for a mask (rows, time): the nearest value, and false beyond the ends."""
    nearest = ((torch.arange(length, dtype=torch.float64) / new_fs + start_s) * fs).round().long().to(mask.device)
    return mask[:, nearest.clamp(0, mask.shape[-1] - 1)] & (nearest >= -1) & (nearest <= mask.shape[-1])


def bridge_gaps(x: Tensor, fs: float, keep_flat: bool = False) -> Tensor:
    """Bridge missing and flat stretches of `x` (rows, time) in place, and return the mask of the long ones."""
    width = min(round(FLAT_S * fs), x.shape[-1] - 1)
    # Most rows are whole, and a few of their samples prove it: a flat stretch would hold four of these.
    probes = x[:, :: max(width // 4, 1)]
    maybe_flat = long_runs(probes[:, 1:] == probes[:, :-1], min(3, width)).any(-1)
    rows = (x.sum(-1).isnan() | (maybe_flat & (not keep_flat))).nonzero()[:, 0]
    gaps = torch.zeros_like(x, dtype=torch.bool)
    if len(rows):
        missing = (own := x[rows]).isnan()
        if not keep_flat:
            still = long_runs(own[:, 1:] == own[:, :-1], width)
            missing |= F.pad(still, (1, 0)) | F.pad(still, (0, 1))
        damaged = missing.any(-1)
        rows, missing = rows[damaged], missing[damaged]
        x[rows], gaps[rows] = bridge(x[rows], missing), long_runs(missing, round(GAP_S * fs))
    return gaps
