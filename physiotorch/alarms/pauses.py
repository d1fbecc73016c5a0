"""Evidence of asystole. Each feature is (alarm, MOMENTS), and is higher for a true alarm."""

import torch
from torch import Tensor

from physiotorch.alarms.strip import RECENT_WINDOWS, Strip, strongest, weakest
from physiotorch.batching import Table
from physiotorch.beats import FRAME, PAUSE_S
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import ramp
from physiotorch.records import Kind
from physiotorch.signals.rate import FS, samples

ASYSTOLE_S = 3.7  # asystole is 4 s without a beat; a little less allows for timing errors at both ends
EXPECTED_BEATS = 3  # in one pause's length, at about 60 a minute
BASELINE_S = 60.0  # the start of a strip, which shows the pressure before the event

# Hand-chosen limits for `ramp`, which is 0 at the first value and 1 at the second.
# Sizes are relative to the patient's usual beat.
BEAT_SIZE = (0.1, 0.6)  # a deflection in a lead, from nothing to a clear beat
PULSE_SIZE = (0.2, 0.7)  # the same in a pulse wave
QUIET_SIZE = (0.3, 0.15)  # a lead has gone flat
STILL_SIZE = (0.35, 0.2)  # a pulse wave has stopped
FULL_SIZE = (0.45, 0.7)  # a wide QRS is too tall to be a P wave
GENUINE_SIZE = (0.15, 0.35)  # a beat is large enough to count
GENUINE_MATCH = (0.6, 0.85)  # a beat correlates with the patient's template
SAME_PULSE = (0.86, 0.95)  # a pulse wave correlates with itself before the event
SHARP = (0.65, 0.8)  # a beat is steeper than a P wave: the slope of its unit shape, about 6.5 to 8 Hz
PRESSURE_FALL = (0.85, 0.7)  # the mean arterial pressure has fallen to this share of its baseline
WORKING = (0.5, 0.75)  # the beat network trusts a channel


def pause_evidence(strip: Strip, credibility: Tensor, genuine: Tensor) -> Table:
    """`credibility` is from `may_refute`, and `genuine` from `genuine_beats`."""
    beats = strip.together
    leads = strip.leads
    pulses = strip.pulses

    confidence = (beats.confidence * beats.mask)[:, None] * strongest(credibility, leads | pulses)[..., None]
    position = (beats.time_s * FS).float()
    beats_in_pause = strip.within(position, PAUSE_S) * confidence
    beats_in_asystole = strip.within(position, ASYSTOLE_S) * confidence

    active = ramp(strip.size(PAUSE_S), *BEAT_SIZE) * credibility
    pulsing = ramp(strip.size(PAUSE_S, late=True), *PULSE_SIZE) * credibility
    beat_count = strip.confidence_within(PAUSE_S).sum(-1) * credibility
    p_good = strip.p_good[..., -RECENT_WINDOWS:]
    return {
        "no_beat": -beats_in_pause.amax(-1),
        "no_beat_for_long": -beats_in_asystole.amax(-1),
        "few_beats": -ramp(beats_in_asystole.sum(-1), 0, EXPECTED_BEATS),
        "all_leads_quiet": -strongest(active, leads),
        "one_lead_quiet": -weakest(active, leads),
        "no_pulses": -strongest(ramp(beat_count, 0, EXPECTED_BEATS) * strip.trust(PAUSE_S, late=True), pulses),
        "no_pulsation": -strongest(pulsing * strip.was_good, pulses),
        "pulse_lost": strongest((1 - pulsing) * strip.was_good, pulses),
        "pulse_not_good": -strongest(p_good.mean(-1, keepdim=True) * credibility, pulses),
        "pulse_interrupted": -strongest(p_good.amin(-1, keepdim=True) * credibility, pulses),
        "no_own_beat_in_a_lead": -strongest(genuine, leads),
        "no_own_pulse": -strongest(genuine, pulses),
    }


def genuine_beats(strip: Strip, credibility: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS): how surely a channel shows a real heartbeat in the last ASYSTOLE_S.

    A real beat resembles those before the event, unlike a P wave, a pacing spike or a CPR compression. A wide QRS is
    as blunt as a P wave, so it counts only at full size, and only if there is no pulse wave that could confirm it.
    """
    sharp_qrs = ramp(strip.shapes.diff().norm(dim=-1), *SHARP)
    has_pulse_wave = strip.pulses.any(1, keepdim=True).any(-1, keepdim=True)
    wide_qrs = ramp(strip.beat_size, *FULL_SIZE) * ~has_pulse_wave
    plausible = torch.where(strip.is_lead, torch.maximum(sharp_qrs, wide_qrs), ramp(strip.beat_trust, *WORKING))
    genuine = strip.confidence * plausible * ramp(strip.match, *GENUINE_MATCH) * ramp(strip.beat_size, *GENUINE_SIZE)
    return (strip.within(strip.position, ASYSTOLE_S) * genuine[..., None, :]).amax(-1) * credibility


def pulses_stopped(strip: Strip) -> Tensor:
    """(alarm, 1, MOMENTS): a pulse wave that was working has stopped, and no other one continues."""
    worked = _worked(strip) * ~strip.is_lead
    still = ramp(strip.size(PAUSE_S, late=True), *STILL_SIZE)
    one_stopped = (worked * still).amax(1, keepdim=True)
    one_continues = (worked * (1 - still)).amax(1, keepdim=True)
    return one_stopped * (1 - one_continues)


def ecg_empty(strip: Strip) -> Tensor:
    """(alarm, 1, MOMENTS): a clean lead shows no beat, and neither does any other lead."""
    has_beat = strip.confidence_within(PAUSE_S).amax(-1)
    gone_flat = ramp(strip.size(PAUSE_S), *QUIET_SIZE) * _worked(strip)
    clean = torch.maximum(ramp(strip.trust(PAUSE_S), *WORKING), gone_flat)
    one_empty = strongest(clean * (1 - has_beat), strip.leads)
    return (one_empty * (1 - strongest(has_beat, strip.leads)))[:, None]


def _worked(strip: Strip) -> Tensor:
    """(alarm, channel, 1): how surely a channel was working before the event."""
    return ramp(weighted_mean(strip.confidence * strip.beat_trust, strip.reference), *WORKING)[..., None]


def may_refute(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): how far each channel can be believed against an asystole alarm.

    A lead cannot once the pulses have stopped. A pulse wave cannot if the ECG is empty and the pulses have changed
    shape or lost pressure: they may come from an intra-aortic balloon pump (IABP) or from CPR.
    """
    changed = torch.maximum(1 - ramp(strip.likeness, *SAME_PULSE), _pressure_fell(strip))
    artificial = ecg_empty(strip) * changed
    return 1 - torch.where(strip.is_lead, pulses_stopped(strip), artificial)


def _pressure_fell(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): how surely the mean arterial pressure is below its level in the first minute."""
    mmhg = strip.signals.samples[..., ::FRAME]
    has_signal = strip.signals.mask[..., ::FRAME]
    frames = samples(BASELINE_S) // FRAME
    baseline = quantile(mmhg[..., :frames], has_signal[..., :frames])[..., None]
    share_of_baseline = strip.mean(mmhg, PAUSE_S) / baseline.clamp_min(1)
    is_arterial = strip.signals.is_kind(Kind.ABP)[..., None]
    return ramp(share_of_baseline, *PRESSURE_FALL) * is_arterial * (baseline > 0)
