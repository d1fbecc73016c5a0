"""How a record ends. A history of minutes hides an arrest of seconds, so the analysis of the last ones warns of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from physiotorch.analysis import Analyzer
from physiotorch.analysis.functions import analyze_records
from physiotorch.analysis.sections import Section
from physiotorch.beats import CONFIDENT, Beats
from physiotorch.forecast.channels import PressureChannels
from physiotorch.quality import FAINTEST_PULSE_MMHG, PlainQuality
from physiotorch.records import Kind, Record, Source
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import in_mmhg, view
from physiotorch.signals.rate import WINDOW_S

ENDING_S = 8 * WINDOW_S  # enough to learn the patient's beats from; the last window ends with the record
ARREST_S = 3.0  # without a beat or a pulse: no rhythm of 20 a minute or more leaves such a pause
FALSE_PRESSURES = ("impossible", "test_wave")  # faults under which a line does not show the patient's pressure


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


def ending_warnings(analyzer: Analyzer, endings: Sequence[Record | None], device: torch.device) -> list[str]:
    """For each, what casts doubt on a forecast from its end, or ""."""
    records = [ending for ending in endings if ending is not None]
    warnings = map(_warning, records, analyze_records(analyzer, records, device))
    return ["" if ending is None else next(warnings) for ending in endings]


def _warning(record: Record, analysis: Section) -> str:
    findings = [*_arrest_in_the_ecg(record, analysis.beats), *_lost_pressure(record, analysis.quality)]
    return f"{', and '.join(findings)}, which the forecast does not take into account" if findings else ""


def _arrest_in_the_ecg(record: Record, beats: Beats) -> Iterator[str]:
    if (beats.fibrillation_s[:, 1] > record.end_s - ARREST_S).any():
        yield "the record ends in ventricular fibrillation"
        return
    beat_s = beats.time_s[beats.confidence >= CONFIDENT]
    still_s = record.end_s - (float(beat_s[-1]) if len(beat_s) else record.start_s)
    leads = [i for i, channel in enumerate(record.channels) if channel.kind is Kind.ECG]
    hidden_s = float(beats.gaps_s.clamp_min(record.end_s - still_s).diff().sum())
    if still_s - hidden_s >= ARREST_S and beats.trust[leads, -1].any():
        yield f"the record ends in asystole, with no beat for {still_s:.0f} s"


def _lost_pressure(record: Record, quality: PlainQuality) -> Iterator[str]:
    """Nothing is said so long as one arterial line shows the patient's pulse."""
    names = [channel.name for channel in record.only(Kind.ABP).channels]
    findings = [_lost_in_one_line(record, quality, name) for name in names]
    if findings and all(findings):
        yield findings[0]


def _lost_in_one_line(record: Record, quality: PlainQuality, name: str) -> str:
    pulses = quality.pulses
    is_pulse = pulses["systolic"] - pulses["diastolic"] >= FAINTEST_PULSE_MMHG
    pulseless_s = record.end_s - np.max(quality.onsets_s(name, is_pulse), initial=record.start_s)
    mmhg = in_mmhg(view(record, record.end_s - 1, record.end_s)[name]).samples.nanmean()
    if pulseless_s >= ARREST_S and mmhg.isfinite():
        return f"{name} has had no pulse for {pulseless_s:.0f} s and reads {mmhg:.0f} mmHg"
    last_fault = "".join(quality.fault[quality.channels.index(name), -1:])
    return f"the last window of {name} has the fault {last_fault}" if last_fault in FALSE_PRESSURES else ""
