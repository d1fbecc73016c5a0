"""What the beat network shows in each frame of a batch of signals, by channel; and the stretches of fibrillation."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.decoding import fibrillating
from physiotorch.beats.delays import Delays, measure_delays, usual_delay
from physiotorch.beats.features import (
    FRAME,
    PULSE_KINDS,
    describe_leads,
    describe_pulses,
    filter_leads,
    filter_pulses,
    frames,
)
from physiotorch.beats.network import BeatLogits, BeatNetwork, ChannelLogits, channel_weight
from physiotorch.devices import full_precision
from physiotorch.dsp.filters import slope
from physiotorch.dsp.windows import moving_mean
from physiotorch.models import on_device
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import by_kind, pad
from physiotorch.signals.rate import CELL, FS

VF_SMOOTHING_S = 1.5  # the radius of the moving mean, which keeps a brief artifact from raising the probability of VF


class FrameEvidence(NamedTuple):
    """(batch, channel, frame) unless stated. Channels that do not carry the heartbeat have zeros."""

    output: BeatLogits
    wave: Tensor  # (batch, channel, time): the filtered lead or a pulse's slope, for comparing beat shapes
    belief: Tensor  # the probability of a QRS or an upstroke, from this channel alone
    trust: Tensor  # from 0 to 1
    delay: Tensor  # in frames
    agreement: Tensor  # (batch, channel): how well the channel follows the heartbeat, from 0 to 1
    measured: Tensor  # (batch, channel): its delay was measured against an ECG
    delay_votes: Tensor  # (batch, channel, lag)
    readable: Tensor  # (batch, frame) from 0 to 1
    level: Tensor  # (batch, frame): local size over usual size, in the channel where that is highest
    size: Tensor  # (batch, channel): the usual size, in the channel's unit
    fibrillation: Tensor  # (batch, frame): the probability of VF, which is 0 without an ECG
    fibrillating: Tensor  # (batch, frame): the stretches of VF


class _Places(NamedTuple):
    """(row,) each: the indices of some channels in a batch."""

    item: Tensor
    channel: Tensor
    kind: Tensor  # an index into the requested kinds
    real: bool  # false if there is no such channel; one masked row then stands in

    def take(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """(row, time) samples and mask."""
        return signals.samples[self.item, self.channel], signals.mask[self.item, self.channel] & self.real


class _Inputs:
    """The network's input for a batch, and the delays that `align` measures during the forward pass."""

    delays: Delays

    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self.lead_places = _places(signals, [Kind.ECG])
        self.pulse_places = _places(signals, PULSE_KINDS)
        lead_samples, lead_live = self.lead_places.take(signals)
        pulse_samples, pulse_live = self.pulse_places.take(signals)
        self.lead_wave = filter_leads(lead_samples, lead_live)
        self.pulse_wave = filter_pulses(pulse_samples, pulse_live, self.pulse_places.kind)
        self.leads = describe_leads(self.lead_wave, lead_live, self.lead_places.item)
        self.pulses = describe_pulses(self.pulse_wave, pulse_live, self.pulse_places.item, self.pulse_places.kind)

    def by_channel(self, for_leads: Tensor | None, for_pulses: Tensor | None) -> Tensor:
        """(row, ...) -> (batch, channel, ...)."""
        pairs = (self.lead_places, for_leads), (self.pulse_places, for_pulses)
        given = [(places, rows) for places, rows in pairs if rows is not None]
        _, example = given[0]
        dense = example.new_zeros(*self.signals.samples.shape[:2], *example.shape[1:])
        for places, rows in given:
            if places.real:
                dense[places.item, places.channel] = rows
        return dense

    def align(self, in_leads: ChannelLogits, in_pulses: ChannelLogits, qrs: Tensor) -> tuple[Tensor, Tensor]:
        # Squared again to discount noisy leads, where the network just follows the pulses at their usual delay.
        ecg_weight = self.by_channel(channel_weight(in_leads, self.leads), None).amax(1).square()
        pulse_weight = channel_weight(in_pulses, self.pulses)
        usual_s = usual_delay(self.signals)[self.pulse_places.item, self.pulse_places.channel] / FS
        self.delays = measure_delays(
            qrs.sigmoid(), ecg_weight, in_pulses.peak.sigmoid(), pulse_weight, self.pulses.item, usual_s
        )
        return self.delays.delay, self.delays.agreement


def extract_features(network: BeatNetwork, signals: Signals) -> Tensor:
    """(batch, frame, feature), for `signals` of any length."""
    length = signals.samples.shape[-1]
    with full_precision(signals.device), torch.no_grad():  # the filters have no weights
        inputs = _Inputs(pad(signals, -length % CELL))

    def align(in_leads: ChannelLogits, in_pulses: ChannelLogits, qrs: Tensor) -> tuple[Tensor, Tensor]:
        with full_precision(signals.device), torch.no_grad():  # a delay is an integer, so it has no gradient
            return inputs.align(in_leads, in_pulses, qrs)

    features = network.extract_features(inputs.leads, inputs.pulses, len(signals), align)
    return features[:, : math.ceil(length / FRAME)]


def read_signals(network: BeatNetwork, signals: Signals) -> FrameEvidence:
    """The length of `signals` must be a whole number of cells."""
    inputs = _Inputs(signals)
    leads = inputs.leads
    pulses = inputs.pulses
    by_channel = inputs.by_channel
    network = on_device(network, signals.device, torch.float32)
    output = network(leads, pulses, len(signals), inputs.align)
    delays = inputs.delays
    has_ecg = by_channel(leads.live, None).any(1)
    return FrameEvidence(
        output=output,
        wave=by_channel(inputs.lead_wave, slope(inputs.pulse_wave)),
        belief=by_channel(output.leads.peak.sigmoid() * leads.live, output.pulses.peak.sigmoid() * pulses.live),
        trust=by_channel(output.leads.trust.sigmoid() * leads.live, output.pulses.trust.sigmoid() * pulses.live),
        delay=by_channel(None, delays.delay),
        agreement=by_channel(torch.ones_like(inputs.lead_wave[:, 0]), delays.agreement[:, 0]),
        measured=by_channel(None, delays.measured),
        delay_votes=by_channel(None, delays.votes),
        readable=output.readable.sigmoid() * signals.mask[..., ::FRAME].any(1),
        level=by_channel(leads.level, pulses.level).amax(1),
        size=by_channel(leads.size * leads.live.any(-1), pulses.size * pulses.live.any(-1)),
        fibrillation=moving_mean(output.fibrillation.sigmoid() * has_ecg, frames(VF_SMOOTHING_S)),
        fibrillating=fibrillating(output.fibrillation, has_ecg),
    )


def _places(signals: Signals, kinds: Sequence[Kind]) -> _Places:
    """The host only counts the channels, and the device finds them."""
    count = sum(map(list(chain.from_iterable(signals.kinds)).count, kinds))
    is_other = ~signals.is_kind(*kinds)
    place = is_other.flatten().byte().argsort(stable=True)[: max(count, 1)]
    kind = by_kind(signals, {kind: i for i, kind in enumerate(kinds)}).flatten()[place]
    width = is_other.shape[1]
    return _Places(place // width, place % width, kind, count > 0)
