"""`Signals`: the batch of waveforms that every module takes as input."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import choose_device, constant, upload
from physiotorch.dsp.filters import median_filter
from physiotorch.dsp.grid import PackedChannels, RawRows, damaged_rows, pack_channels
from physiotorch.dsp.resampling import resample
from physiotorch.dsp.windows import hold_edges
from physiotorch.lazy import lazy
from physiotorch.records import Kind, Record
from physiotorch.records.record import in_mmhg, require_positive, require_record, sample_at
from physiotorch.signals.rate import FS

SPIKE_S = 0.01  # a pacemaker spike is no wider

Place = tuple[int, int]  # a channel's item in the batch, and its index in that item


@dataclass(frozen=True, eq=False, repr=False)
class Signals:
    """Waveforms as one batch, at `fs` = 125 Hz, on one device. Build it with `from_records` or `from_tensor`.

    Items with fewer channels or samples than others are padded, and the padding is masked.

    Attributes:
        samples: (batch, channel, time) finite float32, with gaps linearly interpolated. Pressures are in mmHg.
        mask: (batch, channel, time) false where the signal is missing, flat for 1.5 s, or padding; otherwise true.
        kinds: for each item, the `Kind` of each of its channels.

    Examples:
        >>> import physiotorch as pt
        >>> pt.Signals.from_records([pt.simulate(10).record, pt.simulate(4).record.only("ecg")]).samples.shape
        torch.Size([2, 3, 1250])
    """

    samples: Tensor
    mask: Tensor
    kinds: tuple[tuple[Kind, ...], ...]
    # The leads without pacemaker spikes. These are removed before resampling, after which they look like R peaks.
    despiked: Tensor | None = None

    fs = FS

    @classmethod
    def from_records(cls, records: Record | Sequence[Record], device: str | torch.device = "auto") -> "Signals":
        """Build a batch from all channels of each record, in order. Sample 0 is the record's start.

        Args:
            device: where the batch lives; "auto" is CUDA if there is one.
        """
        records = [records] if isinstance(records, Record) else list(records)
        for record in records:
            require_record(record)
        if not records:
            raise ValueError("records must hold at least one record, got none")
        length = max(sample_at(record.duration_s, FS) for record in records)
        return stack_records(records, length, choose_device(device))

    @classmethod
    def from_tensor(cls, x: Tensor, kinds: Sequence[Kind | str], fs: float) -> "Signals":
        """Build a batch from a tensor, on the same device. `x` is not changed.

        Args:
            x: (batch, channel, time), NaN where missing. Pressures are in mmHg.
            kinds: the kind of each channel, such as `["ecg", "abp"]`.
            fs: the rate of `x`, in Hz.
        """
        require_positive("fs", fs)
        if not isinstance(x, Tensor) or x.is_complex():
            raise TypeError(f"x must be a tensor of real numbers, got {getattr(x, 'dtype', type(x).__name__)}")
        if x.ndim != 3 or 0 in x.shape or x.shape[-1] < 2:
            raise ValueError(f"x must have shape (batch, channel, time) with 2 samples or more, got {tuple(x.shape)}")
        names = [] if isinstance(kinds, str) else [str(kind).lower() for kind in kinds]
        if len(names) != x.shape[1] or not set(names) <= set(Kind):
            raise ValueError(f"kinds must be one of {', '.join(Kind)} for each of {x.shape[1]} channels, got {kinds!r}")
        item_kinds = tuple(map(Kind, names))
        rows = x.detach().float().nan_to_num(nan=math.nan, posinf=math.nan, neginf=math.nan).flatten(0, 1)
        stack = RawRows(rows, fs, offset_s=0.0, size=x.shape[-1], damaged=damaged_rows(rows, fs))
        gridded = stack.to_grid(FS, sample_at(x.shape[-1] / fs, FS))
        samples, mask = (part.unflatten(0, x.shape[:2]) for part in gridded)
        return cls(samples, mask, (item_kinds,) * len(x))

    @property
    def device(self) -> torch.device:
        return self.samples.device

    def to(self, device: str | torch.device) -> "Signals":
        """The same batch on another device."""
        despiked = None if self.despiked is None else self.despiked.to(device)
        return Signals(self.samples.to(device), self.mask.to(device), self.kinds, despiked)

    def is_kind(self, *kinds: Kind | str) -> Tensor:
        """(batch, channel): which channels are of one of `kinds`."""
        table = constant([*(kind in kinds for kind in Kind), False], self.device)
        return table[self._kind_numbers]

    def places(self, *kinds: Kind) -> list[Place]:
        """The (item, channel) indices of the channels of these `kinds`. It does not synchronize with the device."""
        return [(i, j) for i, in_item in enumerate(self.kinds) for j, kind in enumerate(in_item) if kind in kinds]

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        batch, channels, length = self.samples.shape
        return f"<Signals: {batch} x {channels} channels x {length / FS:g} s, on {self.device}>"

    @lazy
    def _kind_numbers(self) -> Tensor:
        """(batch, channel): each channel's index in `Kind`, or `len(Kind)` for padding."""
        numbers = [[list(Kind).index(kind) for kind in kinds] for kinds in self.kinds]
        width = self.samples.shape[1]
        return upload([row + [len(Kind)] * (width - len(row)) for row in numbers], self.device)


def require_signals(signals: object) -> None:
    if not isinstance(signals, Signals):
        raise TypeError(f"signals must be Signals (see from_records and from_tensor), got {type(signals).__name__}")


class Staged(NamedTuple):
    """A batch of records, ready for a device. Staging needs none, so the process that has read them can do it."""

    channels: PackedChannels
    kinds: tuple[tuple[Kind, ...], ...]
    shape: tuple[int, int, int]  # of `Signals.samples`
    despike: bool

    @classmethod
    def of(cls, records: Sequence[Record], length: int, device: torch.device, despike: bool = False) -> "Staged":
        """The first `length` samples of each record."""
        width = max(1, *(len(record.channels) for record in records))
        places = [i * width + j for i, record in enumerate(records) for j in range(len(record.channels))]
        channels = [in_mmhg(channel) for record in records for channel in record.channels]
        starts_s = [record.start_s for record in records for _ in record.channels]
        kinds = tuple(tuple(channel.kind for channel in record.channels) for record in records)
        return cls(pack_channels(channels, starts_s, places, device), kinds, (len(records), width, length), despike)

    def to(self, device: torch.device) -> Signals:
        """Upload and resample. Call it once, since on a CPU it bridges the gaps in the staged samples."""
        items, width, length = self.shape
        samples = torch.zeros(items * width, length, device=device)
        mask = torch.zeros_like(samples, dtype=torch.bool)
        despiked = torch.zeros_like(samples) if self.despike else None
        for places, rows in self.channels.upload(device):
            samples[places], mask[places] = rows.to_grid(FS, length)
            if despiked is not None:
                filtered = median_filter(rows.x, 2 * int(SPIKE_S * rows.fs) + 1)
                despiked[places] = resample(filtered, rows.fs, FS, length, rows.offset_s)
        signals = Signals(samples.view(self.shape), mask.view(self.shape), self.kinds)
        if despiked is None:
            return signals
        return replace(signals, despiked=despiked.view(self.shape) * signals.is_kind(Kind.ECG)[..., None])


def stack_records(records: Sequence[Record], length: int, device: torch.device, despike: bool = False) -> Signals:
    return Staged.of(records, length, device, despike).to(device)


def by_kind(signals: Signals, values: Mapping[Kind, float]) -> Tensor:
    """(batch, channel): the value of each channel's kind, or 0."""
    table = constant([*(values.get(kind, 0.0) for kind in Kind), 0.0], signals.device, signals.samples.dtype)
    return table[signals._kind_numbers]


def despiked(signals: Signals) -> Tensor:
    """(batch, channel, time): the leads without pacemaker spikes if stacked with `despike`, else the samples."""
    return signals.samples if signals.despiked is None else signals.despiked


def pad(signals: Signals, count: int) -> Signals:
    """Append `count` masked samples that repeat the last value."""
    if not count:
        return signals
    return Signals(hold_edges(signals.samples, 0, count), F.pad(signals.mask, (0, count)), signals.kinds)


def single_channels(signals: Signals, places: Sequence[Place], first: int = 0) -> Signals:
    """A batch with one item for each channel at `places`, from sample `first` on."""
    item, channel = upload(places, signals.device).unbind(-1)
    samples = signals.samples[item, channel, None, first:]
    mask = signals.mask[item, channel, None, first:]
    return Signals(samples, mask, tuple(signals.kinds[i][j : j + 1] for i, j in places))
