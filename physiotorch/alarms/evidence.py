"""All that is known about each alarm, as one tensor, and which of it bears on which type."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physiotorch.alarms.rhythm import pause_evidence, rate_evidence
from physiotorch.alarms.scene import MOMENTS, RECENT_S, RECENT_WINDOWS, Scene
from physiotorch.alarms.types import AlarmType
from physiotorch.alarms.ventricular import ventricular_evidence
from physiotorch.beats import CONFIDENT
from physiotorch.quality import LIKELY

LEAST_BEATS = 3

PAUSE = (
    "no_beat", "no_beat_for_long", "few_beats", "all_leads_quiet", "one_lead_quiet",
    "no_pulses", "no_pulsation", "pulse_lost", "pulse_not_good", "pulse_interrupted",
)  # fmt: skip
WITNESSES = ("", "_in_a_lead", "_in_every_lead", "_in_a_pulse", "_in_every_pulse")
SLOW, FAST = (tuple(rate + own for rate in rates for own in WITNESSES) for rates in (("very_slow", "slow"), ("fast",)))
VENTRICULAR = (
    "no_normal_beats", "a_lead_without_normal_beats", "all_leads_odd", "beats_alike", "beats_alike_in_all_leads",
    "odd_run", "unrefuted_odd_run", "wide", "wide_in_all_leads", "wider", "wider_in_all_leads", "wider_and_periodic",
    "periodic_in_all_leads", "fibrillation", "fibrillation_in_all_leads", "faster", "a_lead_without_hiss", "no_wander",
    "a_lead_was_clean", "all_leads_were_clean", "ecg_changed", "all_changed", "pulse_changed", "good_pulse_changed",
    "pressure_changed", "pulse_pressure_fell", "pulse_pressure_not_kept", "ppg_not_kept",
)  # fmt: skip
EVIDENCE = (*PAUSE, *SLOW, *FAST, *VENTRICULAR)
COLUMNS = ("type", "usable", *EVIDENCE)
BEARS_ON = {
    AlarmType.ASYSTOLE: PAUSE,
    AlarmType.BRADYCARDIA: SLOW,
    AlarmType.TACHYCARDIA: FAST,
    AlarmType.FIBRILLATION: (
        *("fibrillation", "fibrillation_in_all_leads", "periodic_in_all_leads", "no_normal_beats", "all_changed"),
        *("no_pulses", "no_pulsation", "pulse_lost", "pulse_not_good"),
    ),
    AlarmType.VENTRICULAR_TACHYCARDIA: VENTRICULAR,
}


def gather_evidence(scene: Scene, types: Sequence[AlarmType]) -> Tensor:
    """(alarm, MOMENTS, COLUMNS)."""
    number = scene.wave.new_tensor([list(AlarmType).index(own) for own in types])
    constants = {"type": number, "usable": _usable(scene).float()}
    columns = {name: values[:, None].expand(-1, MOMENTS) for name, values in constants.items()}
    columns |= pause_evidence(scene) | rate_evidence(scene) | ventricular_evidence(scene)
    return torch.stack([columns[name] for name in COLUMNS], -1)


def _usable(scene: Scene) -> Tensor:
    """Whether anything could refute the alarm: a good pulse wave, or a lead with beats that can be believed."""
    beats = scene.beats
    recent = scene.within(scene.position, RECENT_S)[:, -1] & beats.mask & (beats.confidence >= CONFIDENT)
    readable = (recent.sum(-1) >= LEAST_BEATS) & (scene.leads | scene.pulses).any(1).all(-1)
    return readable | (scene.p_good[..., -RECENT_WINDOWS:].amin(-1) >= LIKELY).any(-1)
