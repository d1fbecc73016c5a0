"""The network's reading of a batch of signals."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.channels import usual_delay
from physiotorch.beats.delays import Delays, measure_delays
from physiotorch.beats.features import (
    FRAME,
    PULSE_KINDS,
    describe_leads,
    describe_pulses,
    filter_leads,
    filter_pulses,
)
from physiotorch.beats.fibrillation import fibrillation_probability
from physiotorch.beats.network import BeatNetwork, ChannelOutput, Output, channel_weight
from physiotorch.devices import upload
from physiotorch.dsp.filters import slope
from physiotorch.models import on_device
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS


class Evidence(NamedTuple):
    """(batch, channel, frame) unless stated. Channels that do not carry the heartbeat have zeros."""

    output: Output
    wave: Tensor  # (batch, channel, time): whose shape is compared; for a pulse, the slope
    belief: Tensor  # from 0 to 1: a QRS or an upstroke, from this channel alone
    trust: Tensor  # from 0 to 1
    delay: Tensor  # in frames
    agreement: Tensor  # (batch, channel): how far the channel follows the heart
    measured: Tensor  # (batch, channel): its delay was measured against an ECG
    delay_votes: Tensor  # (batch, channel, lag)
    readable: Tensor  # (batch, frame) from 0 to 1
    level: Tensor  # (batch, frame): the size of the loudest channel against its usual one
    size: Tensor  # (batch, channel): that usual size, in the channel's own unit
    fibrillation: Tensor  # (batch, frame) from 0 to 1


class _Places(NamedTuple):
    """(row,) each: where some channels are in a batch."""

    item: Tensor
    channel: Tensor
    kind: Tensor  # counted in the kinds that were asked for
    real: bool  # if there is no such channel, one dead row stands in

    def take(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """(row, time) samples and mask."""
        return signals.samples[self.item, self.channel], signals.mask[self.item, self.channel] & self.real


def read_signals(network: BeatNetwork, signals: Signals) -> Evidence:
    """The length of `signals` must be a whole number of cells."""
    of_leads, of_pulses = _places(signals, [Kind.ECG]), _places(signals, PULSE_KINDS)
    (lead_wave, lead_live), (pulse_wave, pulse_live) = of_leads.take(signals), of_pulses.take(signals)
    lead_wave, pulse_wave = filter_leads(lead_wave, lead_live), filter_pulses(pulse_wave, pulse_live, of_pulses.kind)
    leads = describe_leads(lead_wave, lead_live, of_leads.item)
    pulses = describe_pulses(pulse_wave, pulse_live, of_pulses.item, of_pulses.kind)
    measured: list[Delays] = []

    def by_channel(for_leads: Tensor | None, for_pulses: Tensor | None) -> Tensor:
        given = [(own, rows) for own, rows in ((of_leads, for_leads), (of_pulses, for_pulses)) if rows is not None]
        dense = given[0][1].new_zeros(*signals.samples.shape[:2], *given[0][1].shape[1:])
        for own, rows in given:
            if own.real:
                dense[own.item, own.channel] = rows
        return dense

    def align(in_leads: ChannelOutput, in_pulses: ChannelOutput, qrs: Tensor) -> tuple[Tensor, Tensor]:
        # Squared once more: in a noisy lead the network follows the pulses, at their usual delay.
        ecg_weight = by_channel(channel_weight(in_leads, leads), None).amax(1).square()
        peak, weight = in_pulses.peak.sigmoid(), channel_weight(in_pulses, pulses)
        usual_s = usual_delay(signals)[of_pulses.item, of_pulses.channel] / FS
        measured.append(measure_delays(qrs.sigmoid(), ecg_weight, peak, weight, pulses.item, usual_s))
        return measured[0].delay, measured[0].agreement

    output = on_device(network, signals.device, torch.float32)(leads, pulses, len(signals), align)
    (delays,) = measured
    return Evidence(
        output=output,
        wave=by_channel(lead_wave, slope(pulse_wave)),
        belief=by_channel(output.leads.peak.sigmoid() * leads.live, output.pulses.peak.sigmoid() * pulses.live),
        trust=by_channel(output.leads.trust.sigmoid() * leads.live, output.pulses.trust.sigmoid() * pulses.live),
        delay=by_channel(None, delays.delay),
        agreement=by_channel(torch.ones_like(lead_wave[:, 0]), delays.agreement[:, 0]),
        measured=by_channel(None, delays.measured),
        delay_votes=by_channel(None, delays.votes),
        readable=output.readable.sigmoid() * signals.mask[..., ::FRAME].any(1),
        level=by_channel(leads.level, pulses.level).amax(1),
        size=by_channel(leads.size * leads.live.any(-1), pulses.size * pulses.live.any(-1)),
        fibrillation=fibrillation_probability(output.fibrillation, by_channel(leads.live, None).any(1)),
    )


def _places(signals: Signals, kinds: Sequence[Kind]) -> _Places:
    rows = [(i, j, kinds.index(signals.kinds[i][j])) for i, j in signals.places(*kinds)]
    item, channel, kind = upload(rows or [(0, 0, 0)], signals.device).unbind(-1)
    return _Places(item, channel, kind, bool(rows))
