"""A sentence for each verdict, made of measurements that can be checked on the strip."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.alarms.network import REFUTED
from physiotorch.alarms.rates import FAST_INTERVALS, SLOW_INTERVALS, common_rate
from physiotorch.alarms.strip import LENGTH, MOMENT_S, MOMENTS, RECENT_WINDOWS, TRANSIT_S, Strip
from physiotorch.alarms.types import AlarmType
from physiotorch.alarms.ventricular import PULSE_FALL, RUN_BEATS, RUN_S, fibrillation, ventricular_run
from physiotorch.quality import LIKELY
from physiotorch.signals.rate import FS, samples

LOOK_S = 12.0
LATELY = f"the last {LOOK_S:g} s"
REGULAR = 1.25  # the longest interval, in shortest ones
TRUSTED = 0.6
NO_SIGNAL = "No channel has a usable signal, so the alarm stands"


class Observations(NamedTuple):
    """Of a batch of alarms, or of one. Those by moment are (channel, MOMENTS) or (MOMENTS,)."""

    is_lead: Tensor  # (channel,)
    working: Tensor  # (channel,) over the last LOOK_S: a lead that is trusted, or a pulse wave of good quality
    own_beat_s: Tensor  # (channel, beat) that each channel shows alone, counted from the alarm; NaN for none
    beat_s: Tensor  # (beat,) the same from all channels together
    refutation: Tensor
    slow_bpm: Tensor
    fast_bpm: Tensor
    run: Tensor
    run_bpm: Tensor
    fibrillation: Tensor
    pulse_size: Tensor


def observe(strip: Strip, refutation: Tensor) -> Observations:
    def seconds(position: Tensor, chosen: Tensor) -> Tensor:
        return ((position - LENGTH) / FS).masked_fill(~chosen | (position < LENGTH - samples(LOOK_S)), torch.nan)

    is_lead, good = strip.is_lead[..., 0], strip.p_good[..., -RECENT_WINDOWS:].amin(-1) >= LIKELY
    return Observations(
        is_lead,
        torch.where(is_lead, strip.trust(LOOK_S)[..., -1] > TRUSTED, good),
        seconds(strip.position, strip.believed),
        seconds(strip.together.time_s * FS, strip.together.mask),
        refutation,
        common_rate(strip, SLOW_INTERVALS),
        common_rate(strip, FAST_INTERVALS),
        ventricular_run(strip, strip.alone) * strip.leads,
        strip.rate(strip.position, strip.believed, RUN_BEATS - 1),
        fibrillation(strip) * strip.leads,
        strip.size(RUN_S, TRANSIT_S),
    )


def explain(seen: Observations, names: Sequence[str], kind: AlarmType, p_true: float, verdict: bool) -> str:
    """`seen` is of one alarm, on the CPU."""
    sentence = _finding(seen, names, kind)
    if not verdict:
        sentence = _regular_rhythm(seen, names) or _refutation(seen, names, kind) or sentence
    elif p_true < LIKELY:
        sentence = f"in doubt, so the alarm stands: {sentence}"
    elif p_true == LIKELY:
        sentence = f"no working channel refutes the alarm, so it stands: {sentence}"
    return sentence if sentence.startswith(tuple(f"{name} " for name in names)) else sentence[0].upper() + sentence[1:]


def _finding(seen: Observations, names: Sequence[str], kind: AlarmType) -> str:
    match kind:
        case AlarmType.ASYSTOLE:
            return _pause(seen, names)
        case AlarmType.BRADYCARDIA:
            return f"the slowest {SLOW_INTERVALS + 1} beats run at {seen.slow_bpm.min():.0f}/min"
        case AlarmType.TACHYCARDIA:
            return f"the fastest {FAST_INTERVALS + 1} beats run at {seen.fast_bpm.max():.0f}/min"
    shown = torch.maximum(seen.run, seen.fibrillation)
    lead, moment = divmod(int(shown.argmax()), MOMENTS)
    if shown.max() < LIKELY:
        return f"no lead shows a clear ventricular run or fibrillation in {LATELY}"
    what = f"a ventricular run at {seen.run_bpm[lead, moment]:.0f}/min"
    if seen.fibrillation[lead, moment] >= seen.run[lead, moment]:
        what = "ventricular flutter or fibrillation"
    before_s = (MOMENTS - 1 - moment) * MOMENT_S + RUN_S / 2
    return f"{names[lead]} shows {what} about {before_s:.0f} s before the alarm{_pulse(seen, names, moment)}"


def _pause(seen: Observations, names: Sequence[str]) -> str:
    """Where something beats on through a true asystole, the channel that stopped is the one to cite."""
    pause_s = float(_gaps(seen.beat_s).max())
    by_channel = torch.stack([_gaps(own).max() for own in seen.own_beat_s]) * seen.own_beat_s.isfinite().any(-1)
    if seen.refutation.amax(0).min() < REFUTED and by_channel.max() > pause_s + 1:
        stopped = int(by_channel.argmax())
        return f"{names[stopped]} shows no {_noun(seen, stopped)} for {by_channel[stopped]:.1f} s"
    return f"the longest pause in {LATELY} is {pause_s:.1f} s, over all channels"


def _pulse(seen: Observations, names: Sequence[str], moment: int) -> str:
    """Only a wave of good quality is cited."""
    size, channel = seen.pulse_size[:, moment].masked_fill(seen.is_lead | ~seen.working, torch.inf).min(0)
    if size.isinf():
        return ""
    change = f"falls by {100 - 100 * size:.0f}%" if size < sum(PULSE_FALL) / 2 else "keeps its size"
    return f"; the pulse in {names[int(channel)]} {change}"


def _regular_rhythm(seen: Observations, names: Sequence[str]) -> str | None:
    """Pulses speak first, since the alarm came from the ECG."""
    refutes = seen.working & (seen.refutation.amin(-1) >= REFUTED)
    for channel in sorted(refutes.nonzero()[:, 0].tolist(), key=lambda own: bool(seen.is_lead[own])):
        gaps = _gaps(seen.own_beat_s[channel])
        between = gaps[1:-1]
        if len(between) > 2 and gaps[:-1].max() < REGULAR * between.min() and gaps[-1] < 2 * between.max():
            what = "rhythm" if seen.is_lead[channel] else "pulse"
            return f"{names[channel]} shows a regular {what} of {60 / between.mean():.0f}/min throughout {LATELY}"
    return None


def _refutation(seen: Observations, names: Sequence[str], kind: AlarmType) -> str | None:
    if kind not in (AlarmType.FIBRILLATION, AlarmType.VENTRICULAR_TACHYCARDIA):
        return None
    least, channel = (seen.refutation.amin(-1) * seen.working).max(0)
    if least < REFUTED:
        return f"through any disturbance, the patient's usual beats go on in one channel or another in {LATELY}"
    count = int(seen.own_beat_s[channel].isfinite().sum())
    shown = f"{names[int(channel)]} shows {count} {_noun(seen, int(channel))}s in {LATELY}"
    return f"{shown}, and the patient's usual ones leave no room for a run"


def _noun(seen: Observations, channel: int) -> str:
    return "beat" if seen.is_lead[channel] else "pulse"


def _gaps(time_s: Tensor) -> Tensor:
    """Between the beats of the last LOOK_S, and from its two ends."""
    inside = time_s[time_s.isfinite()].sort().values
    return inside.diff(prepend=inside.new_tensor([-LOOK_S]), append=inside.new_zeros(1))
