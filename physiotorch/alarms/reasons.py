"""A one-sentence reason for each verdict. Its numbers can be checked against the tables of beats and pulses."""

import numpy as np

from physiotorch.alarms.network import REFUTED
from physiotorch.alarms.observations import LOOK_S, Event, Observations
from physiotorch.alarms.rates import FAST_INTERVALS, SLOW_INTERVALS
from physiotorch.alarms.types import AlarmType
from physiotorch.quality import LIKELY
from physiotorch.records import Kind
from physiotorch.records.limits import MINUTE_S

NO_SIGNAL = "No channel has a usable signal, so the alarm stands"
LATELY = f"the last {LOOK_S:g} s"
VENTRICULAR_TYPES = (AlarmType.FIBRILLATION, AlarmType.VENTRICULAR_TACHYCARDIA)
REGULAR = 1.25  # in a regular rhythm, the longest interval is less than this times the shortest
LEAST_REGULAR = 4  # beats needed to call a rhythm regular
SAME_RATE = 0.1  # relative tolerance, about one beat in LOOK_S
UNSEEN_S = 0.4  # a beat or a pulse this close to the alarm may not have been detected yet
CLEARLY_LONGER_S = 1.0  # a second pause is worth citing only if it is this much longer
BEFORE_S = 10.0  # the stretch before an event that shows the patient's usual pulse
FALLEN = 0.8  # of the usual pulse pressure; breathing moves it by less


def explain(seen: Observations, kind: AlarmType, p_true: float, verdict: bool, refutable: bool) -> str:
    """The reason for a verdict. `refutable` means that the last seconds hold beats or good pulses."""
    if not refutable:
        usable_shares = (seen.usable_share(name, seen.start_s, seen.record.end_s) for name in seen.refutation)
        if not any(usable_shares):
            return NO_SIGNAL
    sentence = _finding(seen, kind)
    if not refutable:
        sentence = f"too few beats and good pulses are seen to refute the alarm, so it stands: {sentence}"
    elif not verdict:
        sentence = _why_false(seen, kind, sentence)
    elif p_true < LIKELY:
        sentence = f"in doubt, so the alarm stands: {sentence}"
    elif p_true == LIKELY:
        sentence = f"no working channel refutes the alarm, so it stands: {sentence}"
    begins_with_a_name = sentence.startswith(tuple(f"{name} " for name in seen.refutation))
    return sentence if begins_with_a_name else sentence[0].upper() + sentence[1:]


def _finding(seen: Observations, kind: AlarmType) -> str:
    match kind:
        case AlarmType.ASYSTOLE:
            return _pause(seen)
        case AlarmType.BRADYCARDIA:
            return _extreme_rate(seen, SLOW_INTERVALS, "slowest")
        case AlarmType.TACHYCARDIA:
            return _extreme_rate(seen, FAST_INTERVALS, "fastest")
    if event := seen.ventricular_event:
        return _ventricular(seen, event) + _pulse_pressure(seen, event)
    return f"the beats of {LATELY} hold no clear ventricular run or fibrillation"


def _why_false(seen: Observations, kind: AlarmType, finding: str) -> str:
    """Why an alarm is silenced. If the beats do show a ventricular run or VF, the reason says that too."""
    if kind not in VENTRICULAR_TYPES:
        return _regular_rhythm(seen) or finding
    refutation = _regular_rhythm(seen) or _usual_beats_go_on(seen)
    return f"{refutation}, although {finding}" if seen.ventricular_event else refutation


def _pause(seen: Observations) -> str:
    """The longest pause. If one channel keeps beating through a true asystole, cite the channel that stopped."""
    pause_s = seen.gaps_s(seen.beat_s).max()
    events_s = {name: seen.events_s(name) for name in seen.refutation}
    by_channel = {name: seen.gaps_s(time_s).max() for name, time_s in events_s.items() if len(time_s)}
    stopped = max(by_channel, key=by_channel.__getitem__, default=None)
    is_refuted = np.max(list(seen.refutation.values()), 0).min() >= REFUTED
    if stopped is not None and not is_refuted and by_channel[stopped] > pause_s + CLEARLY_LONGER_S:
        return f"{stopped} shows no {_noun(seen, stopped)} for {by_channel[stopped]:.1f} s"
    return f"the longest pause in {LATELY} is {pause_s:.1f} s, over all channels"


def _extreme_rate(seen: Observations, intervals: int, extreme: str) -> str:
    """The slowest or fastest recent run of `intervals` RR intervals, and any long pause just before the alarm."""
    beat_s = seen.beat_s
    run_ends_s = beat_s[intervals:]
    run_s = (run_ends_s - beat_s[:-intervals])[run_ends_s >= seen.start_s]
    if not len(run_s):
        return f"{LATELY} hold {(beat_s >= seen.start_s).sum()} beats, too few for a rate"
    length_s = run_s.max() if extreme == "slowest" else run_s.min()
    sentence = f"the {extreme} {intervals + 1} beats run at {MINUTE_S * intervals / length_s:.0f}/min"
    final_pause_s = seen.record.end_s - beat_s[-1]
    if final_pause_s > length_s / intervals + CLEARLY_LONGER_S:
        sentence += f", and the last {final_pause_s:.1f} s hold none"
    return sentence


def _ventricular(seen: Observations, event: Event) -> str:
    before_s = seen.record.end_s - event.start_s
    if not event.beats:
        when = f"for {event.end_s - event.start_s:.0f} s, from {before_s:.0f} s before the alarm"
        return f"the ECG shows ventricular flutter or fibrillation {when}"
    rate = MINUTE_S * (event.beats - 1) / (event.end_s - event.start_s)
    return f"a run of {event.beats} ventricular beats at {rate:.0f}/min begins {before_s:.0f} s before the alarm"


def _pulse_pressure(seen: Observations, event: Event) -> str:
    """The pulse pressure before the event and its minimum during it, in the first line that was usable before."""
    before_s = max(event.start_s - BEFORE_S, seen.analysis.beats.start_s), event.start_s - UNSEEN_S
    for line in seen.record.only(Kind.ABP).channels:
        usual = seen.pulse_pressures(line.name, *before_s)
        if len(usual) < 2 or seen.usable_share(line.name, *before_s) < LIKELY:
            continue
        during = seen.pulse_pressures(line.name, event.start_s, event.end_s)
        if not len(during):
            return f"; {line.name} shows no pulse meanwhile"
        usual_mmhg = np.median(usual)
        mmhg = during.min()
        change = "falls" if mmhg < FALLEN * usual_mmhg else "goes"
        return f"; the pulse pressure in {line.name} {change} from {usual_mmhg:.0f} to {mmhg:.0f} mmHg"
    return ""


def _regular_rhythm(seen: Observations) -> str | None:
    """Cite a channel with a regular rhythm. Pulse waves are preferred, since the alarm came from the ECG."""
    longest_s = seen.gaps_s(seen.beat_s).max()
    for name in sorted(_refuting(seen), key=seen.is_lead):
        time_s = seen.events_s(name)
        if len(time_s) < LEAST_REGULAR:
            continue
        first_s, *between_s, last_s = seen.gaps_s(time_s)
        allowed_s = REGULAR * min(between_s)
        if max(first_s, *between_s) < allowed_s and max(last_s, longest_s) < allowed_s + UNSEEN_S:
            what = "rhythm" if seen.is_lead(name) else "pulse"
            rate = MINUTE_S / np.mean(between_s)
            return f"{name} shows a regular {what} of {rate:.0f}/min throughout {LATELY}{_other_heart_rate(seen, rate)}"
    return None


def _other_heart_rate(seen: Observations, rate: float) -> str:
    """In bigeminy the pulse is regular, and half as fast as the heart."""
    heart_rate = MINUTE_S / seen.gaps_s(seen.beat_s)[1:-1].mean()
    return f", while the beats run at {heart_rate:.0f}/min" if abs(heart_rate / rate - 1) > SAME_RATE else ""


def _usual_beats_go_on(seen: Observations) -> str:
    if not (names := _refuting(seen)):
        return f"through any disturbance, the patient's usual beats go on in one channel or another in {LATELY}"
    name = max(names, key=lambda name: seen.refutation[name].min())
    shown = f"{name} shows {len(seen.events_s(name))} {_noun(seen, name)}s in {LATELY}"
    return f"{shown}, and the patient's usual ones leave no room for a run"


def _refuting(seen: Observations) -> list[str]:
    """The channels that are usable throughout, and contradict the alarm at every moment."""
    usable = [name for name in seen.refutation if seen.usable_share(name, seen.start_s, seen.record.end_s) == 1]
    return [name for name in usable if seen.refutation[name].min() >= REFUTED]


def _noun(seen: Observations, name: str) -> str:
    return "beat" if seen.is_lead(name) else "pulse"
