"""Evidence of pauses and of slow and fast runs. Each piece is (alarm, MOMENTS), and is higher for a true alarm."""

from physiotorch.alarms.scene import RECENT_WINDOWS, Scene, strongest, weakest
from physiotorch.batching import Table
from physiotorch.dsp.windows import ramp

PAUSE_S, LONG_PAUSE_S = 3.0, 3.7  # an asystole lasts 4 s; a little less allows for the timing of its ends
TRANSIT_S = 0.4  # a pulse shows this much later than its beat
BEAT_SIZE, PULSE_SIZE = (0.1, 0.6), (0.2, 0.7)  # from nothing to unmistakable, in usual beats
EXPECTED_BEATS = 3
RUN_S = 5.0
# The alarms are for 5 beats under 40 a minute and 17 over 140. Each pair of rates goes from certain to ruled out.
SLOW_INTERVALS, VERY_SLOW_BPM, SLOW_BPM = 4, (36, 46), (43, 55)
FAST_INTERVALS, FAST_BPM = 12, (135, 110)


def pause_evidence(scene: Scene) -> Table:
    beats, leads, pulses = scene.beats, scene.leads, scene.pulses
    confidence = (beats.confidence * beats.mask)[:, None]
    short, long = (scene.within(scene.position, pause_s) * confidence for pause_s in (PAUSE_S, LONG_PAUSE_S))
    active, pulsing = ramp(scene.size(PAUSE_S), *BEAT_SIZE), ramp(scene.size(PAUSE_S, TRANSIT_S), *PULSE_SIZE)
    seen = (scene.within(scene.events.position, PAUSE_S, TRANSIT_S) * scene.belief[..., None, :]).sum(-1)
    good = scene.p_good[..., -RECENT_WINDOWS:]
    return {
        "no_beat": -short.amax(-1),
        "no_beat_for_long": -long.amax(-1),
        "few_beats": -ramp(long.sum(-1), 0, EXPECTED_BEATS),
        "all_leads_quiet": -strongest(active, leads),
        "one_lead_quiet": -weakest(active, leads),
        "no_pulses": -strongest(ramp(seen, 0, EXPECTED_BEATS) * scene.trust(PAUSE_S, TRANSIT_S), pulses),
        "no_pulsation": -strongest(pulsing * scene.was_good, pulses),
        "pulse_lost": strongest((1 - pulsing) * scene.was_good, pulses),
        "pulse_not_good": -strongest(good.mean(-1, keepdim=True), pulses),
        "pulse_interrupted": -strongest(good.amin(-1, keepdim=True), pulses),
    }


def rate_evidence(scene: Scene) -> Table:
    """The rate of all channels together, and for leads and pulses the word of the most trusted one, for and against."""
    trust, evidence = scene.trust(RUN_S), {}
    runs = {
        "very_slow": (SLOW_INTERVALS - 1, VERY_SLOW_BPM),
        "slow": (SLOW_INTERVALS, SLOW_BPM),
        "fast": (FAST_INTERVALS, FAST_BPM),
    }
    for name, (intervals, limits_bpm) in runs.items():
        evidence[name] = 1 - ramp(scene.rate(scene.position, scene.beats.mask, intervals), *limits_bpm)
        against = ramp(scene.rate(scene.events.position, scene.believed, intervals), *limits_bpm)
        for group, members in (("lead", scene.leads), ("pulse", scene.pulses)):
            evidence[f"{name}_in_a_{group}"] = strongest((1 - against) * trust, members)
            evidence[f"{name}_in_every_{group}"] = -strongest(against * trust, members)
    return evidence
