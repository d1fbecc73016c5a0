"""Objections from the last seconds of a record, since a cardiac arrest does not show in minutes of mean pressure."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from physiotorch.analysis import Analysis
from physiotorch.beats import CONFIDENT, PAUSE_S, episodes_of
from physiotorch.forecast.channels import PressureChannels
from physiotorch.forecast.history import collapse_mmhg
from physiotorch.forecast.series import MEAN
from physiotorch.quality import FAINTEST_PULSE_MMHG, FALSE_PRESSURES, Quality, onsets_s
from physiotorch.records import Kind, Record, Source
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import in_mmhg, view
from physiotorch.signals.rate import WINDOW_S

ENDING_S = 8 * WINDOW_S  # enough to learn the patient's beats from; the last window ends with the record
RECENT_S = 10.0  # VF is often detected only in patches, so an episode that ended this recently may still go on


def read_ending(source: Source, origin_s: float, channels: PressureChannels, used: str) -> Record | None:
    """The waveforms that lead up to `origin_s`, if there are any. Only the `used` pressure counts as arterial."""
    stretch = source.crop(origin_s - ENDING_S, origin_s)  # a copy, so that it does not hold on to a long record
    arterial = [used] if used in channels.waves else channels.waves
    waves = []
    for channel in stretch.channels:
        if channel.name in arterial:
            waves.append(replace(channel, kind=Kind.ABP))
        elif channel.kind in CARDIAC and channel.name not in channels.trends:
            waves.append(replace(channel, kind=Kind.PRESSURE) if channel.kind is Kind.ABP else channel)
    return replace(stretch, channels=tuple(waves)) if waves else None


def ending_objection(ending: Record, analysis: Analysis, units: Tensor) -> str:
    """Why the ending of a history of these `units` rules out a forecast, or "" if it does not."""
    means = units[:, MEAN]
    lowest_mmhg = collapse_mmhg(float(means[means.isfinite()][-1]))
    findings = [*_arrest(analysis), *_lost_pressure(ending, analysis.quality, lowest_mmhg)]
    return ", and ".join(findings) or _unusable(analysis)


def _arrest(analysis: Analysis) -> Iterator[str]:
    """What the ECG shows of an arrest."""
    beats = analysis.beats
    last = {episode.rhythm: episode for episode in episodes_of(beats)}
    if "VF" in last and last["VF"].end_s > beats.end_s - RECENT_S:
        yield "the record ends in ventricular fibrillation"
        return
    leads = [kind is Kind.ECG for kind in analysis.kinds.values()]
    if not analysis.usable[leads, -math.ceil(PAUSE_S) :].all(-1).any():
        return
    if "pause" in last and last["pause"].end_s == beats.end_s:
        yield f"the record ends in asystole, with no beat for {beats.end_s - last['pause'].start_s:.0f} s"
    elif not (beats.time_s[beats.confidence >= CONFIDENT] > beats.end_s - PAUSE_S).any():
        yield f"no beat of the last {PAUSE_S:g} s is confident, and an arrest cannot be ruled out"


def _lost_pressure(record: Record, quality: Quality, lowest_mmhg: float) -> Iterator[str]:
    """It counts only if every arterial line has lost its pulse or its pressure."""
    findings = [_lost_in_one_line(record, quality, line.name, lowest_mmhg) for line in record.only(Kind.ABP).channels]
    if findings and all(findings):
        yield findings[0]


def _lost_in_one_line(record: Record, quality: Quality, name: str, lowest_mmhg: float) -> str:
    pulses = quality.pulse_columns
    is_pulse = pulses["systolic"] - pulses["diastolic"] >= FAINTEST_PULSE_MMHG
    pulseless_s = record.end_s - np.max(onsets_s(quality, name, is_pulse), initial=record.start_s)
    mmhg = in_mmhg(view(record, record.end_s - PAUSE_S, record.end_s)[name]).samples.nanmean()
    if pulseless_s >= PAUSE_S and mmhg.isfinite():
        return f"{name} has had no pulse for {pulseless_s:.0f} s and reads {mmhg:.0f} mmHg"
    if mmhg < lowest_mmhg:
        return f"{name} has fallen to a mean of {mmhg:.0f} mmHg in the last seconds"
    last_fault = "".join(quality.fault[quality.channels.index(name), -1:])
    return f"the last window of {name} has the fault {last_fault}" if last_fault in FALSE_PRESSURES else ""


def _unusable(analysis: Analysis) -> str:
    """Real VF often looks like noise to the beat network. Absent waveforms do not count."""
    recent = slice(-round(RECENT_S), None)
    none_usable = analysis.usable[:, recent].sum(0) == 0
    has_signal = analysis.beats.trust[:, recent].any(0).numpy()
    lost_s = (none_usable & has_signal).sum()
    if lost_s < PAUSE_S:
        return ""
    return f"no waveform is usable in {lost_s} of the last {RECENT_S:g} s, and an arrest cannot be ruled out"
