"""What the beat network shows in each frame of a batch of signals, by channel; and the stretches of fibrillation."""

import math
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
from physiotorch.beats.places import Places
from physiotorch.devices import full_precision
from physiotorch.dsp.filters import slope
from physiotorch.dsp.masked import any_along, as_float
from physiotorch.dsp.windows import moving_mean
from physiotorch.models import placed_on
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import by_kind, pad
from physiotorch.signals.rate import CELL, FS

VF_SMOOTHING_S = 1.5  # the radius of the moving mean, which keeps a brief artifact from raising the probability of VF


class FrameEvidence(NamedTuple):
    """(batch, channel, frame) unless stated. Channels that do not carry the heartbeat have zeros."""

    output: BeatLogits
    leads: Places
    pulses: Places
    live: Tensor  # (batch, time): some channel has a signal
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


class _Inputs:
    """The network's input for a batch, and the delays that `align` measures during the forward pass."""

    delays: Delays

    def __init__(self, signals: Signals) -> None:
        self.signals = signals
        self.lead_places = leads = Places.of(signals, [Kind.ECG])
        self.pulse_places = pulses = Places.of(signals, PULSE_KINDS)
        lead_live, pulse_live = (places.take_mask(signals.mask) for places in (leads, pulses))
        kind = pulses.take(by_kind(signals, {kind: i for i, kind in enumerate(PULSE_KINDS)}))
        self.lead_wave = filter_leads(leads.take(signals.samples), lead_live)
        self.pulse_wave = filter_pulses(pulses.take(signals.samples), pulse_live, kind)
        self.leads = describe_leads(self.lead_wave, lead_live, leads.item)
        self.pulses = describe_pulses(self.pulse_wave, pulse_live, pulses.item, kind)

    def by_channel(self, for_leads: Tensor, for_pulses: Tensor) -> Tensor:
        """(row, ...) -> (batch, channel, ...)."""
        return self.pulse_places.put(for_pulses, into=self.lead_places.put(for_leads))

    def align(self, in_leads: ChannelLogits, in_pulses: ChannelLogits, qrs: Tensor) -> tuple[Tensor, Tensor]:
        # Squared again to discount noisy leads, where the network just follows the pulses at their usual delay.
        ecg_weight = self.lead_places.put(channel_weight(in_leads, self.leads)).amax(1).square()
        pulse_weight = channel_weight(in_pulses, self.pulses)
        usual_s = self.pulse_places.take(usual_delay(self.signals)) / FS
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
    network = placed_on(network, signals.device, torch.float32)
    output = network(leads, pulses, len(signals), inputs.align)
    delays = inputs.delays
    for_pulses = inputs.pulse_places.put
    has_ecg = any_along(inputs.lead_places.put(leads.live), 1)
    live = any_along(signals.mask, 1)
    is_live = as_float(by_channel(leads.live, pulses.live))
    return FrameEvidence(
        output=output,
        leads=inputs.lead_places,
        pulses=inputs.pulse_places,
        live=live,
        wave=by_channel(inputs.lead_wave, slope(inputs.pulse_wave)),
        belief=by_channel(output.leads.peak, output.pulses.peak).sigmoid() * is_live,
        trust=by_channel(output.leads.trust, output.pulses.trust).sigmoid() * is_live,
        delay=for_pulses(delays.delay),
        agreement=by_channel(torch.ones_like(leads.size), delays.agreement[:, 0]),
        measured=for_pulses(delays.measured),
        delay_votes=for_pulses(delays.votes),
        readable=output.readable.sigmoid() * live[:, ::FRAME],
        level=by_channel(leads.level, pulses.level).amax(1),
        size=by_channel(leads.size, pulses.size) * is_live.amax(-1),
        fibrillation=moving_mean(output.fibrillation.sigmoid() * has_ecg, frames(VF_SMOOTHING_S)),
        fibrillating=fibrillating(output.fibrillation, has_ecg),
    )
