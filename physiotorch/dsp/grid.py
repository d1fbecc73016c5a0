"""Resample channels of any rate onto one grid, as rows of a tensor with a mask for their gaps."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import upload
from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import positions_of, resample
from physiotorch.dsp.windows import long_runs
from physiotorch.records import Channel
from physiotorch.records.stored import MISSING, calibration_of, in_physical_units

FLAT_S = 1.5  # no live sensor holds one value this long
GAP_S = 0.1  # shorter dropouts, such as a peak beyond the converter's range, are bridged and forgotten

MAINS_HZ = (50.0, 60.0)  # the two mains frequencies in use
LEAST_HUM_FS = 90.0  # at lower rates the hum aliases into the band of the signal, and is not looked for
HUM_STRIDE = 7  # coprime with the hum's period at common rates, and short enough to sample every QRS
HUM_REMAINDER = 0.01  # a channel is only hum if a notch filter leaves less than this share of it

ROW_FIELDS = 6  # of `PackedChannels.by_row`
ALIGNMENT = 4  # bytes, so that a stack of float32 can follow one of int16


class Gridded(NamedTuple):
    signal: Tensor  # (rows, time), finite, with gaps linearly interpolated
    live: Tensor  # (rows, time), False where the channel is missing, flat, only mains hum, or past its end


class RawRows(NamedTuple):
    """Channels of one rate, as they were recorded. A number that differs between the rows is a tensor (row, 1)."""

    x: Tensor  # (row, time), padded with NaN
    fs: float
    offset_s: float | Tensor  # from the row's start to the grid's start
    size: int | Tensor  # samples without the padding
    damaged: Tensor  # the rows that may have gaps

    def to_grid(self, fs: float, length: int) -> Gridded:
        """`length` samples at `fs`. The gaps of `x` are bridged in place."""
        live = ~bridge_gaps(self.x, self.fs, rows=self.damaged)
        live = resample_mask(live, self.fs, fs, length, self.offset_s, self.size)
        live &= ~only_mains(self.x, self.fs, self.size)
        return Gridded(resample(self.x, self.fs, fs, length, self.offset_s), live)


class Stack(NamedTuple):
    """The layout of some rows of `PackedChannels`."""

    fs: float
    dtype: torch.dtype
    shape: tuple[int, int]
    offset_s: float | None  # None if the rows differ in it
    size: int | None
    damaged: int  # how many rows may have gaps

    @property
    def bytes(self) -> int:
        return _bytes_of(self.shape, self.dtype)


class PackedChannels(NamedTuple):
    """The samples of many channels in one buffer on the host, so that they reach a device in one transfer."""

    stacks: list[Stack]
    content: Tensor  # (byte,)
    by_row: Tensor  # (field, row) float64: place, offset_s, size, gain, baseline, and each stack's damaged rows

    def upload(self, device: torch.device) -> Iterator[tuple[Tensor, RawRows]]:
        """Each stack in physical units, with its rows' places. On a CPU it may share the buffer."""
        contents = upload(self.content, device).split([stack.bytes for stack in self.stacks])
        by_rows = upload(self.by_row, device).split([stack.shape[0] for stack in self.stacks], 1)
        for stack, content, by_row in zip(self.stacks, contents, by_rows, strict=False):  # an empty split has a part
            place, offset_s, size, gain, baseline, damaged = by_row[..., None]
            x = _as_stack(content, stack.shape, stack.dtype)
            rows = RawRows(
                x if x.is_floating_point() else in_physical_units(x, gain, baseline),
                stack.fs,
                offset_s if stack.offset_s is None else stack.offset_s,
                size.long() if stack.size is None else stack.size,
                damaged[: stack.damaged, 0].long(),
            )
            yield place[:, 0].long(), rows


def to_grid(
    channels: Sequence[Channel], starts_s: Sequence[float], length: int, fs: float, device: torch.device
) -> Gridded:
    """Sample each channel `length` times at `fs` from its own start."""
    signal = torch.zeros(len(channels), length, device=device)
    live = torch.zeros_like(signal, dtype=torch.bool)
    for places, rows in pack_channels(channels, starts_s, range(len(channels)), device).upload(device):
        signal[places], live[places] = rows.to_grid(fs, length)
    return Gridded(signal, live)


def pack_channels(
    channels: Sequence[Channel], starts_s: Sequence[float], places: Sequence[int], device: torch.device
) -> PackedChannels:
    """One stack for each rate and type of number. `device` is not used yet, so a forked process can call this.

    A CPU gains nothing from padding, so there each length and offset also gets a separate stack.
    """
    offsets_s = [start_s - channel.start_s for channel, start_s in zip(channels, starts_s, strict=True)]
    sizes = [len(channel.samples) for channel in channels]
    groups = defaultdict(list)
    for i, channel in enumerate(channels):
        if sizes[i] > 1:
            groups[channel.fs, channel.samples.dtype, device.type == "cpu" and (offsets_s[i], sizes[i])].append(i)
    shapes = [(len(members), max(sizes[i] for i in members)) for members in groups.values()]
    lengths = [_bytes_of(shape, dtype) for shape, (_, dtype, _) in zip(shapes, groups, strict=True)]
    can_pin = device.type == "cuda" and torch.cuda.is_initialized()
    content = torch.empty(sum(lengths), dtype=torch.uint8, pin_memory=can_pin)

    stacks = []
    by_row = []
    for ((fs, dtype, _), members), shape, part in zip(groups.items(), shapes, content.split(lengths), strict=False):
        x = _as_stack(part, shape, dtype)
        for row, i in zip(x, members, strict=True):
            row[: sizes[i]] = channels[i].samples
            row[sizes[i] :] = torch.nan if x.is_floating_point() else MISSING
        damaged = damaged_rows(x, fs).tolist()
        offset_s, size = (_common([values[i] for i in members]) for values in (offsets_s, sizes))
        stacks.append(Stack(fs, dtype, shape, offset_s, size, len(damaged)))
        for i, index in zip_longest(members, damaged, fillvalue=0):
            by_row.append((places[i], offsets_s[i], sizes[i], *calibration_of(channels[i]), index))
    return PackedChannels(stacks, content, torch.tensor(by_row, dtype=torch.float64).view(-1, ROW_FIELDS).T)


def _common(values: Sequence[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else None


def _bytes_of(shape: tuple[int, int], dtype: torch.dtype) -> int:
    return ALIGNMENT * math.ceil(math.prod(shape) * dtype.itemsize / ALIGNMENT)


def _as_stack(content: Tensor, shape: tuple[int, int], dtype: torch.dtype) -> Tensor:
    return content.view(dtype)[: math.prod(shape)].view(shape)


def resample_mask(
    mask: Tensor, fs: float, new_fs: float, length: int, start_s: float | Tensor, size: int | Tensor | None = None
) -> Tensor:
    """`resample` for a mask (rows, time): the nearest value, and false beyond each row's `size`."""
    nearest = positions_of(fs, new_fs, length, start_s, mask.device).round().long()
    size = mask.shape[-1] if size is None else size
    index = nearest.clamp_min(0).clamp(max=size - 1)
    taken = mask.index_select(-1, index) if index.ndim == 1 else mask.gather(-1, index)
    return taken & ((nearest >= -1) & (nearest <= size))


def damaged_rows(x: Tensor, fs: float, keep_flat: bool = False) -> Tensor:
    """The indices of the rows that may have gaps. Sparse probes suffice, since a flat stretch would span four."""
    width = _flat_width(x, fs)
    probes = x[:, :: max(width // 4, 1)]
    maybe_flat = long_runs(probes[:, 1:] == probes[:, :-1], min(3, width)).any(-1)
    has_missing = x.sum(-1).isnan() if x.is_floating_point() else x.amin(-1) == MISSING
    return (has_missing | (maybe_flat & (not keep_flat))).nonzero()[:, 0]


def bridge_gaps(x: Tensor, fs: float, keep_flat: bool = False, rows: Tensor | None = None) -> Tensor:
    """Bridge missing and flat stretches of `x` (rows, time) in place, and return the mask of the long ones."""
    rows = damaged_rows(x, fs, keep_flat) if rows is None else rows
    gaps = torch.zeros_like(x, dtype=torch.bool)
    if len(rows):
        damaged = x[rows]
        missing = damaged.isnan()
        if not keep_flat:
            flat = long_runs(damaged[:, 1:] == damaged[:, :-1], _flat_width(x, fs))
            missing |= F.pad(flat, (1, 0)) | F.pad(flat, (0, 1))
        x[rows] = bridge(damaged, missing)
        gaps[rows] = long_runs(missing, round(GAP_S * fs))
    return gaps


def _flat_width(x: Tensor, fs: float) -> int:
    return min(round(FLAT_S * fs), x.shape[-1] - 1)


def only_mains(x: Tensor, fs: float, size: int | Tensor) -> Tensor:
    """(row, time) -> (row, 1), judged by each row's first `size` samples.

    Filtering such a channel would leave only quantization error, which is periodic and can pass for beats.
    """
    found = torch.zeros_like(x[:, :1], dtype=torch.bool)
    if fs < LEAST_HUM_FS or x.shape[-1] < fs:
        return found
    # A sinusoid satisfies x[t - lag] + x[t + lag] = 2 cos(2 pi hz lag / fs) x[t]. The lag is a quarter of a period.
    lags = {hz: max(round(fs / hz / 4), 1) for hz in MAINS_HZ}
    for lag in set(lags.values()):
        before, now, after = (x[:, k * lag : x.shape[-1] - (2 - k) * lag : HUM_STRIDE] for k in range(3))
        inside = (HUM_STRIDE * torch.arange(now.shape[-1], device=x.device) + 2 * lag < size).to(x.dtype)
        around, now = ((part - part[:, :1]).mul_(inside) for part in (before + after, now))  # without the offset
        limit = HUM_REMAINDER * torch.linalg.vector_norm(now, dim=-1, keepdim=True)
        for cosine in (math.cos(2 * math.pi * hz * lag / fs) for hz in MAINS_HZ if lags[hz] == lag):
            residual = torch.linalg.vector_norm(around.sub(now, alpha=2 * cosine), dim=-1, keepdim=True)
            found |= residual / (2 - 2 * cosine) < limit  # scaled to a gain of 1 for slow waves
    return found
