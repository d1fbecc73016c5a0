"""Evidence of a pause. Each piece is (alarm, MOMENTS), and is higher for a true alarm.

A pair of limits is the range over which a measure goes from saying nothing to saying all.
"""

import torch
from torch import Tensor

from physiotorch.alarms.scene import RECENT_WINDOWS, TRANSIT_S, Scene, strongest, weakest
from physiotorch.batching import Table
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import ramp
from physiotorch.signals.rate import FS

PAUSE_S, LONG_PAUSE_S = 3.0, 3.7  # an asystole lasts 4 s; a little less allows for the timing of its ends
BEAT_SIZE, PULSE_SIZE = (0.1, 0.6), (0.2, 0.7)  # from nothing to unmistakable, in usual beats
EXPECTED_BEATS = 3
OWN_MATCH, OWN_SIZE, OWN_LIKENESS = (0.6, 0.85), (0.15, 0.35), (0.8, 0.92)
STILL_SIZE, WORKING = (0.35, 0.2), (0.5, 0.75)  # of a pulse wave that has stopped; and the trust in a working channel


def pause_evidence(scene: Scene) -> Table:
    beats, leads, pulses = scene.together, scene.leads, scene.pulses
    counts = _may_refute(scene)
    confidence = (beats.confidence * beats.mask)[:, None] * strongest(counts, leads | pulses)[..., None]
    position = (beats.time_s * FS).float()
    short, long = (scene.within(position, pause_s) * confidence for pause_s in (PAUSE_S, LONG_PAUSE_S))
    active = ramp(scene.size(PAUSE_S), *BEAT_SIZE) * counts
    pulsing = ramp(scene.size(PAUSE_S, TRANSIT_S), *PULSE_SIZE) * counts
    seen = (scene.within(scene.position, PAUSE_S) * scene.confidence[..., None, :]).sum(-1) * counts
    good, own = scene.p_good[..., -RECENT_WINDOWS:], own_beats(scene)
    return {
        "no_beat": -short.amax(-1),
        "no_beat_for_long": -long.amax(-1),
        "few_beats": -ramp(long.sum(-1), 0, EXPECTED_BEATS),
        "all_leads_quiet": -strongest(active, leads),
        "one_lead_quiet": -weakest(active, leads),
        "no_pulses": -strongest(ramp(seen, 0, EXPECTED_BEATS) * scene.trust(PAUSE_S, TRANSIT_S), pulses),
        "no_pulsation": -strongest(pulsing * scene.was_good, pulses),
        "pulse_lost": strongest((1 - pulsing) * scene.was_good, pulses),
        "pulse_not_good": -strongest(good.mean(-1, keepdim=True) * counts, pulses),
        "pulse_interrupted": -strongest(good.amin(-1, keepdim=True) * counts, pulses),
        "no_own_beat_in_a_lead": -strongest(own, leads),
        "no_own_pulse": -strongest(own, pulses),
    }


def own_beats(scene: Scene) -> Tensor:
    """(alarm, channel, MOMENTS): how surely a channel shows, within a pause's length, a beat of the patient's heart.

    That is one like those before the event, which a P wave, a spike or a compression is not.
    """
    own = scene.confidence * ramp(scene.match, *OWN_MATCH) * ramp(scene.beat_size, *OWN_SIZE)
    return (scene.within(scene.position, LONG_PAUSE_S) * own[..., None, :]).amax(-1) * _may_refute(scene)


def pulses_stopped(scene: Scene) -> Tensor:
    """(alarm, 1, MOMENTS): a pulse wave that worked has gone still, and none goes on."""
    worked = ramp(weighted_mean(scene.confidence * scene.beat_trust, scene.reference), *WORKING)[..., None]
    worked = worked * ~scene.is_lead
    still = ramp(scene.size(PAUSE_S, TRANSIT_S), *STILL_SIZE)
    return (worked * still).amax(1, keepdim=True) * (1 - (worked * (1 - still)).amax(1, keepdim=True))


def ecg_empty(scene: Scene) -> Tensor:
    """(alarm, 1, MOMENTS): a clean lead shows no beat, and no other lead does."""
    beat = (scene.within(scene.position, PAUSE_S) * scene.confidence[..., None, :]).amax(-1)
    empty = strongest(ramp(scene.trust(PAUSE_S), *WORKING) * (1 - beat), scene.leads)
    return (empty * (1 - strongest(beat, scene.leads)))[:, None]


def _may_refute(scene: Scene) -> Tensor:
    """(alarm, channel, MOMENTS). Beside an empty ECG, pulses that have changed may be a pump's or a rescuer's."""
    pumped = ecg_empty(scene) * (1 - ramp(scene.likeness, *OWN_LIKENESS))
    return 1 - torch.where(scene.is_lead, pulses_stopped(scene), pumped)
