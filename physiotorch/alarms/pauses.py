"""Evidence of a pause. Each piece is (alarm, MOMENTS), and is higher for a true alarm.

A pair of limits is for `ramp`: the values of a measure at which the result is 0 and 1.
"""

import torch
from torch import Tensor

from physiotorch.alarms.strip import RECENT_WINDOWS, Strip, strongest, weakest
from physiotorch.batching import Table
from physiotorch.beats import FRAME
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import ramp
from physiotorch.records import Kind
from physiotorch.signals.rate import FS, samples

PAUSE_S, LONG_PAUSE_S = 3.0, 3.7  # an asystole lasts 4 s; a little less allows for the timing of its ends
BEAT_SIZE, PULSE_SIZE = (0.1, 0.6), (0.2, 0.7)  # from nothing to unmistakable, in usual beats
EXPECTED_BEATS = 3
OWN_MATCH, OWN_SIZE, OWN_LIKENESS = (0.6, 0.85), (0.15, 0.35), (0.86, 0.95)
SHARP, FULL_SIZE = (0.65, 0.8), (0.45, 0.7)  # the first is the slope of a unit shape: about 6.5 to 8 Hz
QUIET_SIZE, PRESSURE_FALL = (0.3, 0.15), (0.85, 0.7)
STILL_SIZE, WORKING = (0.35, 0.2), (0.5, 0.75)  # of a pulse wave that has stopped; and the trust in a working channel


def pause_evidence(strip: Strip, weight: Tensor, own: Tensor) -> Table:
    """`weight` is from `may_refute`, and `own` from `own_beats`."""
    beats, leads, pulses = strip.together, strip.leads, strip.pulses
    confidence = (beats.confidence * beats.mask)[:, None] * strongest(weight, leads | pulses)[..., None]
    position = (beats.time_s * FS).float()
    short, long = (strip.within(position, pause_s) * confidence for pause_s in (PAUSE_S, LONG_PAUSE_S))
    active = ramp(strip.size(PAUSE_S), *BEAT_SIZE) * weight
    pulsing = ramp(strip.size(PAUSE_S, late=True), *PULSE_SIZE) * weight
    seen = (strip.within(strip.position, PAUSE_S) * strip.confidence[..., None, :]).sum(-1) * weight
    good = strip.p_good[..., -RECENT_WINDOWS:]
    return {
        "no_beat": -short.amax(-1),
        "no_beat_for_long": -long.amax(-1),
        "few_beats": -ramp(long.sum(-1), 0, EXPECTED_BEATS),
        "all_leads_quiet": -strongest(active, leads),
        "one_lead_quiet": -weakest(active, leads),
        "no_pulses": -strongest(ramp(seen, 0, EXPECTED_BEATS) * strip.trust(PAUSE_S, late=True), pulses),
        "no_pulsation": -strongest(pulsing * strip.was_good, pulses),
        "pulse_lost": strongest((1 - pulsing) * strip.was_good, pulses),
        "pulse_not_good": -strongest(good.mean(-1, keepdim=True) * weight, pulses),
        "pulse_interrupted": -strongest(good.amin(-1, keepdim=True) * weight, pulses),
        "no_own_beat_in_a_lead": -strongest(own, leads),
        "no_own_pulse": -strongest(own, pulses),
    }


def own_beats(strip: Strip, weight: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS): how surely a channel shows, within a pause's length, a beat of the patient's heart.

    That is one like those before the event, which a P wave, a spike or a compression is not. A broad QRS is as blunt as
    a P wave, so it counts only at its full size, and where there is no pulse wave that should confirm it.
    """
    sharp = ramp(strip.shapes.diff().norm(dim=-1), *SHARP)
    broad = ramp(strip.beat_size, *FULL_SIZE) * ~strip.pulses.any(1, keepdim=True).any(-1, keepdim=True)
    real = torch.where(strip.is_lead, torch.maximum(sharp, broad), ramp(strip.beat_trust, *WORKING))
    own = strip.confidence * real * ramp(strip.match, *OWN_MATCH) * ramp(strip.beat_size, *OWN_SIZE)
    return (strip.within(strip.position, LONG_PAUSE_S) * own[..., None, :]).amax(-1) * weight


def pulses_stopped(strip: Strip) -> Tensor:
    """(alarm, 1, MOMENTS): a pulse wave that worked has gone still, and none goes on."""
    worked = _worked(strip) * ~strip.is_lead
    still = ramp(strip.size(PAUSE_S, late=True), *STILL_SIZE)
    return (worked * still).amax(1, keepdim=True) * (1 - (worked * (1 - still)).amax(1, keepdim=True))


def ecg_empty(strip: Strip) -> Tensor:
    """(alarm, 1, MOMENTS): a clean lead shows no beat, and no other lead does."""
    beat = (strip.within(strip.position, PAUSE_S) * strip.confidence[..., None, :]).amax(-1)
    quiet = ramp(strip.size(PAUSE_S), *QUIET_SIZE) * _worked(strip)
    empty = strongest(torch.maximum(ramp(strip.trust(PAUSE_S), *WORKING), quiet) * (1 - beat), strip.leads)
    return (empty * (1 - strongest(beat, strip.leads)))[:, None]


def _worked(strip: Strip) -> Tensor:
    """(alarm, channel, 1): before the event."""
    return ramp(weighted_mean(strip.confidence * strip.beat_trust, strip.reference), *WORKING)[..., None]


def may_refute(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS). Beside an empty ECG, pulses that have changed may be a pump's or a rescuer's."""
    pumped = ecg_empty(strip) * torch.maximum(1 - ramp(strip.likeness, *OWN_LIKENESS), _pressure_fell(strip))
    return 1 - torch.where(strip.is_lead, pulses_stopped(strip), pumped)


def _pressure_fell(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): an arterial mean against that of the first minute."""
    mmhg, live, minute = strip.signals.samples[..., ::FRAME], strip.signals.mask[..., ::FRAME], samples(60) // FRAME
    before = quantile(mmhg[..., :minute], live[..., :minute])[..., None]
    fall = ramp(strip.mean(mmhg, PAUSE_S) / before.clamp_min(1), *PRESSURE_FALL)
    return fall * strip.signals.is_kind(Kind.ABP)[..., None] * (before > 0)
