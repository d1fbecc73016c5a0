"""What the analysis shows in the last seconds before an alarm. A verdict's reason cites only these measurements."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from physiotorch.alarms.strip import Strip
from physiotorch.analysis.sections import Section, whole
from physiotorch.analysis.spans import unbatch
from physiotorch.analysis.usable import second_middles_s
from physiotorch.beats import CONFIDENT, shown_by_a_lead
from physiotorch.dsp.masked import runs
from physiotorch.lazy import lazy
from physiotorch.records import Kind, Record

LOOK_S = 12.0  # a monitor alarms within 10 s of the event, which itself lasts a few seconds
LEAST_RUN = 3  # ventricular beats in a row, the usual definition of a run
RUN_INTERVAL_S = 0.6  # the RR interval at 100 beats a minute


class Event(NamedTuple):
    """A ventricular run of `beats` beats, or VF if `beats` is 0."""

    start_s: float
    end_s: float
    beats: int = 0


@dataclass(frozen=True)
class Observations:
    """The measurements for one alarm, on the CPU. Times are on the record's axis, which ends at the alarm."""

    record: Record
    analysis: Section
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
        second_s = second_middles_s(self.analysis.beats)
        usable = self.analysis.usable[self.analysis.beats.channels.index(name)]
        inside = (second_s > start_s) & (second_s < end_s)
        return float((usable & inside).sum() / max(inside.sum(), 1))

    def events_s(self, name: str) -> np.ndarray:
        """Times since `start_s`: a pulse wave's onsets, or for any other channel the beats at which it is trusted."""
        beats = self.analysis.beats
        quality = self.analysis.quality
        if name in quality.channels:
            time_s = quality.onsets_s(name)
        else:
            trust = beats.trust[beats.channels.index(name)]
            is_shown = shown_by_a_lead(beats.time_s - beats.start_s, beats.confidence, trust)
            time_s = beats.time_s[is_shown].numpy()
        return time_s[time_s >= self.start_s]

    def gaps_s(self, time_s: np.ndarray) -> np.ndarray:
        """The intervals between events since `start_s`, including the open ones at the start and at the alarm."""
        return np.diff(time_s[time_s >= self.start_s], prepend=self.start_s, append=self.record.end_s)

    @lazy
    def ventricular_event(self) -> Event | None:
        """The last VF episode that reaches past `start_s`, or else the longest ventricular run that does."""
        beats = self.analysis.beats
        if len(beats.fibrillation_s) and beats.fibrillation_s[-1, 1] > self.start_s:
            return Event(*beats.fibrillation_s[-1].tolist())
        time_s = beats.time_s.numpy()
        ventricular = beats.type == "ventricular"
        in_run = ventricular[:-1] & ventricular[1:] & (np.diff(time_s) < RUN_INTERVAL_S)
        events = [Event(time_s[first], time_s[last], last - first + 1) for first, last in runs(in_run)]
        recent = [run for run in events if run.end_s > self.start_s and run.beats >= LEAST_RUN]
        return max(recent, key=lambda run: run.beats, default=None)

    def pulse_pressures(self, name: str, start_s: float, end_s: float) -> np.ndarray:
        """In mmHg, of the arterial pulses whose heartbeats lie between two times."""
        _, _, beats, quality, _ = self.analysis
        delay_s = float(beats.delay_s[beats.channels.index(name), 0].nan_to_num())
        beat_s = quality.pulses["onset_s"] - delay_s
        chosen = (quality.pulses["channel"] == name) & (beat_s > start_s) & (beat_s < end_s)
        return (quality.pulses["systolic"] - quality.pulses["diastolic"])[chosen]


def observe(strip: Strip, refutations: Tensor) -> list[Observations]:
    """`refutations` is (alarm, channel, MOMENTS), on the CPU."""
    observations = []
    for span, result, by_channel in zip(strip.spans, unbatch(strip.analysis, strip.spans), refutations, strict=True):
        analysis = whole([(span.start_s, span.end_s)], [result])
        by_name = dict(zip(analysis.beats.channels, by_channel.numpy(), strict=False))  # the rest is padding
        observations.append(Observations(span.record, analysis, by_name))
    return observations
