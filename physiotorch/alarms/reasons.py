"""A one-sentence reason for each verdict. It cites only what the analysis shows shortly before the alarm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from physiotorch.alarms.network import REFUTED
from physiotorch.alarms.rates import FAST_INTERVALS, SLOW_INTERVALS
from physiotorch.alarms.types import AlarmType
from physiotorch.analysis import Analysis
from physiotorch.analysis.sections import analyses
from physiotorch.analysis.spans import SpanRows, results_in
from physiotorch.beats import CONFIDENT, Episode, episodes_of, shown_by_a_lead
from physiotorch.devices import CPU
from physiotorch.lazy import lazy
from physiotorch.quality import LIKELY, onsets_s
from physiotorch.records import Kind, Record
from physiotorch.records.limits import MINUTE_S
from physiotorch.signals.spans import Span

LOOK_S = 12.0  # a monitor alarms within 10 s of the event, which itself lasts a few seconds

NO_SIGNAL = "No channel has a usable signal, so the alarm stands"
LATELY = f"the last {LOOK_S:g} s"
VENTRICULAR_TYPES = (AlarmType.FIBRILLATION, AlarmType.VENTRICULAR_TACHYCARDIA)
REGULAR = 1.25  # in a regular rhythm, the longest interval is less than this times the shortest
LEAST_REGULAR = 4  # beats needed to call a rhythm regular
SAME_RATE = 0.1  # relative tolerance, about one beat in LOOK_S
UNSEEN_S = 0.4  # a beat or a pulse this close to the alarm may not have been detected yet
CLEARLY_LONGER_S = 1.0  # a second pause is worth citing only if it is this much longer
BEFORE_S = 10.0  # the stretch before an episode that shows the patient's usual pulse
FALLEN = 0.8  # of the usual pulse pressure; breathing moves it by less


@dataclass(frozen=True)
class Observations:
    """The measurements for one alarm, on the CPU. Times are on the record's axis, which ends at the alarm."""

    record: Record
    analysis: Analysis
    refutation: dict[str, np.ndarray]  # for each channel, (MOMENTS,): how surely it contradicts the alarm

    @property
    def start_s(self) -> float:
        """LOOK_S before the alarm, or where the record begins if that is later."""
        first_sample_s = min((channel.start_s for channel in self.record.channels), default=-np.inf)
        return max(self.record.end_s - LOOK_S, first_sample_s)

    @lazy
    def beat_s(self) -> np.ndarray:
        """The times of the confident beats, including those before `start_s`."""
        beats = self.analysis.beats
        return beats.time_s[beats.confidence >= CONFIDENT].numpy()

    def is_lead(self, name: str) -> bool:
        return self.record[name].kind is Kind.ECG

    def usable_share(self, name: str, start_s: float, end_s: float) -> float:
        second_s = self.analysis.second_s
        usable = self.analysis.usable[self.analysis.beats.channels.index(name)]
        inside = (second_s > start_s) & (second_s < end_s)
        return float((usable & inside).sum() / max(inside.sum(), 1))

    def events_s(self, name: str) -> np.ndarray:
        """Times since `start_s`: a pulse wave's onsets, or for any other channel the beats at which it is trusted."""
        beats = self.analysis.beats
        quality = self.analysis.quality
        if name in quality.channels:
            time_s = onsets_s(quality, name)
        else:
            trust = beats.trust[beats.channels.index(name)]
            is_shown = shown_by_a_lead(beats.time_s - beats.start_s, beats.confidence, trust)
            time_s = beats.time_s[is_shown].numpy()
        return time_s[time_s >= self.start_s]

    def gaps_s(self, time_s: np.ndarray) -> np.ndarray:
        """The intervals between events since `start_s`, including the open ones at the start and at the alarm."""
        return np.diff(time_s[time_s >= self.start_s], prepend=self.start_s, append=self.record.end_s)

    @lazy
    def ventricular_episode(self) -> Episode | None:
        """The last episode of VF that reaches past `start_s`, or else the VT with the most beats that does."""
        recent = [episode for episode in episodes_of(self.analysis.beats) if episode.end_s > self.start_s]
        if fibrillation := [episode for episode in recent if episode.rhythm == "VF"]:
            return fibrillation[-1]
        return max((episode for episode in recent if episode.rhythm == "VT"), key=self.beats_in, default=None)

    def beats_in(self, episode: Episode) -> int:
        return int(((self.beat_s >= episode.start_s) & (self.beat_s <= episode.end_s)).sum())

    def pulse_pressures(self, name: str, start_s: float, end_s: float) -> np.ndarray:
        """In mmHg, of the arterial pulses whose heartbeats lie between two times."""
        beats = self.analysis.beats
        pulses = self.analysis.quality.pulse_columns
        delay_s = float(beats.delay_s[beats.channels.index(name), 0].nan_to_num())
        beat_s = pulses["onset_s"] - delay_s
        chosen = (pulses["channel"] == name) & (beat_s > start_s) & (beat_s < end_s)
        return (pulses["systolic"] - pulses["diastolic"])[chosen]


def observe(spans: Sequence[Span], rows: SpanRows, refutations: Tensor) -> list[Observations]:
    """`rows` and `refutations` (alarm, channel, MOMENTS) are those of a strip, on the CPU."""
    observations = []
    of_alarms = analyses([[result] for result in results_in(rows, spans)], CPU)
    for span, analysis, by_channel in zip(spans, of_alarms, refutations.numpy(), strict=True):
        by_name = dict(zip(analysis.beats.channels, by_channel, strict=False))  # the rest is padding
        observations.append(Observations(span.record, analysis, by_name))
    return observations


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
    if episode := seen.ventricular_episode:
        return _ventricular(seen, episode) + _pulse_pressure(seen, episode)
    return f"the beats of {LATELY} hold no clear ventricular run or fibrillation"


def _why_false(seen: Observations, kind: AlarmType, finding: str) -> str:
    """Why an alarm is silenced. If the beats do show a ventricular run or VF, the reason says that too."""
    if kind not in VENTRICULAR_TYPES:
        return _regular_rhythm(seen) or finding
    refutation = _regular_rhythm(seen) or _usual_beats_go_on(seen)
    return f"{refutation}, although {finding}" if seen.ventricular_episode else refutation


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


def _ventricular(seen: Observations, episode: Episode) -> str:
    before_s = seen.record.end_s - episode.start_s
    if episode.rhythm == "VF":
        when = f"for {episode.end_s - episode.start_s:.0f} s, from {before_s:.0f} s before the alarm"
        return f"the ECG shows ventricular flutter or fibrillation {when}"
    run = f"a run of {seen.beats_in(episode)} ventricular beats at {episode.heart_rate:.0f}/min"
    return f"{run} begins {before_s:.0f} s before the alarm"


def _pulse_pressure(seen: Observations, episode: Episode) -> str:
    """The pulse pressure before the episode and its minimum during it, in the first line that was usable before."""
    before_s = max(episode.start_s - BEFORE_S, seen.analysis.beats.start_s), episode.start_s - UNSEEN_S
    for line in seen.record.only(Kind.ABP).channels:
        usual = seen.pulse_pressures(line.name, *before_s)
        if len(usual) < 2 or seen.usable_share(line.name, *before_s) < LIKELY:
            continue
        during = seen.pulse_pressures(line.name, episode.start_s, episode.end_s)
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
