"""Samples as the integers that a file stores. They take half the room, and the device that computes scales them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from physiotorch.records.record import Channel, Record, Source, view

MISSING = -(2**15)  # as in WFDB's format 16


@dataclass(frozen=True, eq=False, repr=False)
class StoredChannel(Channel):
    """A channel whose `samples` are int16, and `MISSING` where missing. It is good only for making `Signals`."""

    gain: float = 1.0
    baseline: float = 0.0

    def __post_init__(self) -> None:
        """The samples stay as they are."""


def stored_view(source: Source, start_s: float, end_s: float) -> Record:
    """Like `view`, but with `StoredChannel`s if the source has a `stored_crop` that gives them."""
    return source.stored_crop(start_s, end_s) if hasattr(source, "stored_crop") else view(source, start_s, end_s)


def calibration_of(channel: Channel) -> tuple[float, float]:
    """The gain and the baseline."""
    return (channel.gain, channel.baseline) if isinstance(channel, StoredChannel) else (1.0, 0.0)


def in_physical_units(integers: Tensor, gain: float | Tensor, baseline: float | Tensor) -> Tensor:
    """As float32, with NaN where missing. The sums are in float64, as in WFDB."""
    return integers.double().sub_(baseline).div_(gain).float().masked_fill_(integers == MISSING, torch.nan)


def missing_in(samples: Tensor) -> Tensor:
    """For the samples of any channel."""
    return samples.isnan() if samples.is_floating_point() else samples == MISSING
