"""Priors for each kind of channel, and `Marks`, the output that all beat detectors share."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from physiotorch.devices import upload
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS

# How much the published method relies on each kind of channel.
PRIOR_WEIGHT = {Kind.ECG: 1.0, Kind.ABP: 1.0, Kind.PPG: 0.8, Kind.PRESSURE: 0.6}
USUAL_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36, Kind.PRESSURE: 0.18}  # QRS to upstroke
QUIET_LEVEL = 0.7  # of the usual size: a quieter stretch is a pause, and must never be reported as a gap
REFRACTORY_S = 0.2  # the shortest interval between beats in the classic methods


def prior_weight(signals: Signals) -> Tensor:
    """(batch, channel), 0 for a channel that does not carry the heartbeat."""
    return _by_kind(signals, PRIOR_WEIGHT)


def usual_delay(signals: Signals) -> Tensor:
    """(batch, channel) in samples."""
    return _by_kind(signals, {kind: delay_s * FS for kind, delay_s in USUAL_DELAY_S.items()})


def _by_kind(signals: Signals, values: Mapping[Kind, float]) -> Tensor:
    width = signals.samples.shape[1]
    rows = [[values.get(kind, 0.0) for kind in kinds] + [0.0] * (width - len(kinds)) for kinds in signals.kinds]
    return upload(rows, signals.device, signals.samples.dtype)


class Marks(NamedTuple):
    """The beats that a method found in a batch: (batch, slot), in time order. Only `kept` slots are beats."""

    position: Tensor  # in samples from the start
    kept: Tensor
    confidence: Tensor
    weights: Tensor  # (batch, slot, channel)
    # The classic methods leave out the rest.
    p_types: Tensor | None = None  # (batch, slot, BEAT_TYPES)
    p_supraventricular: Tensor | None = None  # part of the probability of "normal"
    p_af: Tensor | None = None  # the probability that the beat is in AF
    time_error: Tensor | None = None  # the standard deviation of `position`
    unreadable: Tensor | None = None  # (batch, frame): stretches of noise without a beat
    fibrillating: Tensor | None = None  # (batch, frame): stretches of VF
    too_fast: Tensor | None = None  # (batch, frame): stretches of a rhythm that the network cannot follow
    p_fibrillation: Tensor | None = None  # (batch, second): the probability of VF
    size: Tensor | None = None  # (batch, channel): the usual size, in each channel's own unit
    trust: Tensor | None = None  # (batch, channel, second)
    delay: Tensor | None = None  # (batch, channel, second): from the QRS to the upstroke; NaN if it was not measured
    delay_votes: Tensor | None = None  # (batch, channel, lag): how well each other delay would fit
