"""Stretches of records, stacked as the one batch that every method works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.filters import median_filter
from physiotorch.dsp.grid import to_grid
from physiotorch.records import Channel, Kind, Record

FS = 125.0
SPIKE_S = 0.01  # a pacemaker spike is no wider
# How far a channel of each kind is believed when it is clean, and how long its upstroke usually trails the QRS.
CREDIT = {Kind.ECG: 1.0, Kind.ABP: 1.0, Kind.PPG: 0.8, Kind.PRESSURE: 0.6}
USUAL_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36, Kind.PRESSURE: 0.18}


def samples(seconds: float) -> int:
    return round(seconds * FS)


def cardiac_channels(record: Record) -> list[Channel]:
    """The channels that may carry the heartbeat. Their content decides how much each is believed."""
    return [channel for channel in record.channels if channel.kind in CREDIT]


@dataclass(frozen=True)
class Spans:
    """Shapes are (span, channel, time) at `FS`, or (span, channel). Padding channels are never live."""

    signal: Tensor
    despiked: Tensor  # the signal without pacemaker spikes, at the price of blunter R peaks
    live: Tensor
    electrical: Tensor
    credit: Tensor
    usual_delay: Tensor  # in samples

    @classmethod
    def stack(cls, records: Sequence[Record], length: int, device: torch.device) -> "Spans":
        """The first `length` samples of each record."""
        groups = [cardiac_channels(record) for record in records]
        shape = (len(records), max(1, *map(len, groups)))
        signal = torch.zeros(*shape, length, device=device)
        despiked, live = torch.zeros_like(signal), torch.zeros_like(signal, dtype=torch.bool)
        electrical, credit, delay = torch.zeros(shape, dtype=torch.bool), torch.zeros(shape), torch.zeros(shape)
        for kind in CREDIT:
            slots = [(i, j) for i, group in enumerate(groups) for j, c in enumerate(group) if c.kind is kind]
            if not slots:
                continue
            at = tuple(map(list, zip(*slots, strict=True)))
            source = [groups[i][j] for i, j in slots], [records[i].start_s for i, _ in slots], length, FS, device
            signal[at], live[at] = gridded = to_grid(*source)
            despiked[at] = (to_grid(*source, _despike) if kind is Kind.ECG else gridded).signal
            electrical[at], credit[at], delay[at] = kind is Kind.ECG, CREDIT[kind], USUAL_DELAY_S[kind] * FS
        return cls(signal, despiked, live, electrical.to(device), credit.to(device), delay.to(device))


def _despike(x: Tensor, fs: float) -> Tensor:
    return median_filter(x, 2 * int(SPIKE_S * fs) + 1)


class Marks(NamedTuple):
    """What a method found in a batch of spans: (span, slot), in order of time. Only slots that are `kept` count."""

    position: Tensor  # in samples from the span's start
    kept: Tensor
    confidence: Tensor
    weights: Tensor  # (span, slot, channel)
    delay: Tensor  # (span, channel): how far each channel trails the QRS, in samples; NaN if it was not measured
