"""What is presumed of a channel of each kind, and what every method finds in a batch."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from physiotorch.devices import upload
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS

# How far the published method believes each kind of channel, and how long its upstroke usually trails the QRS.
PRIOR_WEIGHT = {Kind.ECG: 1.0, Kind.ABP: 1.0, Kind.PPG: 0.8, Kind.PRESSURE: 0.6}
USUAL_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36, Kind.PRESSURE: 0.18}
QUIET_LEVEL = 0.7  # of the usual size: a quieter stretch is a pause, which must never pass for a gap
REFRACTORY_S = 0.2  # of the classic methods


def prior_weight(signals: Signals) -> Tensor:
    """(batch, channel), 0 for a channel that does not carry the heartbeat."""
    return _by_kind(signals, PRIOR_WEIGHT)


def usual_delay(signals: Signals) -> Tensor:
    """(batch, channel) in samples."""
    return _by_kind(signals, {kind: delay_s * FS for kind, delay_s in USUAL_DELAY_S.items()})


def _by_kind(signals: Signals, values: Mapping[Kind, float]) -> Tensor:
    width = signals.samples.shape[1]
    rows = [[values.get(kind, 0.0) for kind in own] + [0.0] * (width - len(own)) for own in signals.kinds]
    return upload(rows, signals.device, signals.samples.dtype)


class Marks(NamedTuple):
    """What a method found in a batch: (batch, slot), in order of time. Only slots that are `kept` count."""

    position: Tensor  # in samples from the start
    kept: Tensor
    confidence: Tensor
    weights: Tensor  # (batch, slot, channel)
    # The classic methods leave out the rest.
    p_types: Tensor | None = None  # (batch, slot, BEAT_TYPES)
    p_supraventricular: Tensor | None = None  # part of the probability of "normal"
    p_af: Tensor | None = None  # that the beat is in atrial fibrillation
    time_error: Tensor | None = None  # the standard deviation of `position`
    unreadable: Tensor | None = None  # (batch, frame): stretches of noise without a beat
    fibrillating: Tensor | None = None  # (batch, frame)
    p_fibrillation: Tensor | None = None  # (batch, second): ventricular
    size: Tensor | None = None  # (batch, channel): the usual size, in each channel's own unit
    trust: Tensor | None = None  # (batch, channel, second)
    delay: Tensor | None = None  # (batch, channel, second): from the QRS to the upstroke; NaN if it was not measured
    delay_votes: Tensor | None = None  # (batch, channel, lag): how well each other delay would fit
