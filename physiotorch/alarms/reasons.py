"""A sentence for each verdict, made of measurements that can be checked on the strip."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.alarms.rhythm import FAST_INTERVALS, SLOW_INTERVALS, TRANSIT_S
from physiotorch.alarms.scene import LENGTH, MOMENT_S, MOMENTS, RECENT_WINDOWS, Scene
from physiotorch.alarms.types import AlarmType
from physiotorch.alarms.ventricular import CONCENTRATED, ECG_HZ, PULSE_FALL, RUN_S, beat_shapes, spectral_peak
from physiotorch.dsp.filters import butterworth
from physiotorch.quality import LIKELY
from physiotorch.records import Kind
from physiotorch.signals.batch import despiked
from physiotorch.signals.rate import FS, samples

LOOK_S = 12.0
THROUGHOUT = f"throughout the last {LOOK_S:g} s"
REGULAR = 1.25  # the longest interval, in shortest ones
TRUSTED = 0.6
ODD_RUN = 0.3
NO_SIGNAL = "No channel has a usable signal, so the alarm stands"


class Observations(NamedTuple):
    """Of one alarm, on the CPU. Those by moment are (channel, MOMENTS) or (MOMENTS,)."""

    electrical: Tensor
    standing: Tensor  # (channel,) how far a channel can be believed over the last LOOK_S
    event_s: Tensor  # (channel, cell) of the beats that each channel shows alone, before the alarm; NaN for none
    beat_s: Tensor  # the same from all channels together
    slow_bpm: Tensor
    fast_bpm: Tensor
    odd_run: Tensor
    normal: Tensor
    wave_share: Tensor
    wave_hz: Tensor
    pulse_size: Tensor


def observe(scene: Scene) -> list[Observations]:
    def seconds(position: Tensor, chosen: Tensor) -> Tensor:
        return ((position - LENGTH) / FS).masked_fill(~chosen | (position < LENGTH - samples(LOOK_S)), torch.nan)

    beats, electrical = scene.beats, scene.signals.is_kind(Kind.ECG)
    normal, odd, alike = beat_shapes(scene)
    share, hz = spectral_peak(scene, butterworth(despiked(scene.signals), FS, *ECG_HZ))
    fields = Observations(
        electrical,
        torch.where(electrical, scene.trust(LOOK_S)[..., -1], scene.p_good[..., -RECENT_WINDOWS:].mean(-1)),
        seconds(scene.events.position, scene.believed),
        seconds(scene.position, beats.mask),
        scene.rate(scene.position, beats.mask, SLOW_INTERVALS),
        scene.rate(scene.position, beats.mask, FAST_INTERVALS),
        odd * alike * scene.leads,
        normal * scene.leads,
        share * scene.leads,
        hz,
        scene.size(RUN_S, TRANSIT_S).masked_fill(~scene.pulses | (scene.was_good < LIKELY), torch.inf),
    )
    return [Observations(*own) for own in zip(*(field.cpu() for field in fields), strict=True)]


def explain(
    seen: Observations, names: Sequence[str], kind: AlarmType, p_true: float, verdict: bool, moment: int
) -> str:
    """`moment` is the one at which the evidence for the alarm is greatest."""
    finding = _finding(seen, names, kind, moment)
    if not verdict:
        sentence = _regular_rhythm(seen, names) or _refutation(seen, names, kind, moment) or finding
    else:
        sentence = finding if p_true >= LIKELY else f"in doubt, so the alarm stands: {finding}"
    return sentence if sentence.startswith(tuple(names)) else sentence[0].upper() + sentence[1:]


def _finding(seen: Observations, names: Sequence[str], kind: AlarmType, moment: int) -> str:
    when = f"about {(MOMENTS - 1 - moment) * MOMENT_S + RUN_S / 2:.0f} s before the alarm"
    match kind:
        case AlarmType.ASYSTOLE:
            return f"the longest pause in the last {LOOK_S:g} s is {_gaps(seen.beat_s).max():.1f} s, over all channels"
        case AlarmType.BRADYCARDIA:
            return f"the slowest {SLOW_INTERVALS + 1} beats run at {seen.slow_bpm.min():.0f}/min"
        case AlarmType.TACHYCARDIA:
            return f"the fastest {FAST_INTERVALS + 1} beats run at {seen.fast_bpm.max():.0f}/min"
    lead, waves = int(seen.odd_run[:, moment].argmax()), int(seen.wave_share[:, moment].argmax())
    run = seen.odd_run[lead, moment] > ODD_RUN
    if seen.wave_share[waves, moment] > sum(CONCENTRATED) / 2 and (kind is AlarmType.FIBRILLATION or not run):
        ecg = f"{names[waves]} shows continuous waves of {60 * seen.wave_hz[waves, moment]:.0f}/min {when}"
    elif run:
        ecg = f"{names[lead]} shows a run of beats unlike the patient's usual ones {when}"
    else:
        ecg = "no lead shows a clear run of ventricular beats or waves"
    size, pulse = seen.pulse_size[:, moment].min(0)
    if size < sum(PULSE_FALL) / 2:
        return f"{ecg}; the pulse in {names[int(pulse)]} falls by {100 - 100 * size:.0f}%"
    return f"{ecg}; the pulse in {names[int(pulse)]} keeps its size" if size.isfinite() else ecg


def _regular_rhythm(seen: Observations, names: Sequence[str]) -> str | None:
    """Pulses speak first, since the alarm came from the ECG."""
    for channel in (seen.standing + ~seen.electrical).argsort(descending=True).tolist():
        gaps = _gaps(seen.event_s[channel])
        between = gaps[1:-1]
        if seen.standing[channel] > TRUSTED and len(between) > 2 and gaps.max() < REGULAR * between.min():
            what = "rhythm" if seen.electrical[channel] else "pulse"
            return f"{names[channel]} shows a regular {what} of {60 / between.mean():.0f}/min {THROUGHOUT}"
    return None


def _refutation(seen: Observations, names: Sequence[str], kind: AlarmType, moment: int) -> str | None:
    if kind in (AlarmType.FIBRILLATION, AlarmType.VENTRICULAR_TACHYCARDIA):
        steadiness, lead = seen.normal.amin(-1).max(0)
        if steadiness >= ODD_RUN:
            return f"{names[int(lead)]} shows beats of the patient's usual shape {THROUGHOUT}"
        return f"the disturbance looks more like artifact: {_finding(seen, names, kind, moment)}"
    return None


def _gaps(time_s: Tensor) -> Tensor:
    """Between the beats of the last LOOK_S, and from its two ends."""
    inside = time_s[time_s.isfinite()].sort().values
    return inside.diff(prepend=inside.new_tensor([-LOOK_S]), append=inside.new_zeros(1))
