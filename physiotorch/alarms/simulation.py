"""Simulated alarms, true and false, to train on."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from physiotorch.alarms.types import AlarmType
from physiotorch.records import Kind, Record, corrupt, simulate
from physiotorch.records.record import samples_between

DURATION_S = 90.0  # about the history that the judge reads
EVENT_S = 8.0  # the arrhythmia or artifact fills the end of the record
COURSE_POINTS = 46  # one heart rate every 2 s
EVENT_POINTS = 6  # the last 10 s of those
# Ranges to draw from. The rates lie clearly beyond the alarm limits of 40 and 140 a minute.
EVENT_BPM = {AlarmType.BRADYCARDIA: (25, 36), AlarmType.TACHYCARDIA: (150, 185)}
# VF at 240 to 390 waves a minute, and VT at 150 to 204.
WAVES_HZ = {AlarmType.FIBRILLATION: (4.0, 6.5), AlarmType.VENTRICULAR_TACHYCARDIA: (2.5, 3.4)}
ARTIFACTS = {
    AlarmType.ASYSTOLE: "interruption",
    AlarmType.BRADYCARDIA: "damping",
    AlarmType.TACHYCARDIA: "high_frequency",
}


def simulate_alarm(alarm_type: AlarmType, true: bool, *, seed: int = 0, **patient: Any) -> Record:
    """A record that ends at the alarm. In a false one the heart goes on as before, and lead II has an artifact.

    `patient` are further options of `simulate`.
    """
    rng = np.random.default_rng(seed)
    event = (DURATION_S - EVENT_S, DURATION_S)
    rates = [rng.uniform(60, 100)] * COURSE_POINTS
    if true and alarm_type in EVENT_BPM:
        rates[-EVENT_POINTS:] = [rng.uniform(*EVENT_BPM[alarm_type])] * EVENT_POINTS
    pauses = [event] if true and alarm_type not in EVENT_BPM else []
    record = simulate(DURATION_S, heart_rate=rates, pauses=pauses, second_lead=True, seed=seed, **patient).record
    if not true:
        return corrupt(record, "II", ARTIFACTS.get(alarm_type, "low_frequency"), *event, seed=seed)
    if alarm_type not in WAVES_HZ:
        return record

    hz = rng.uniform(*WAVES_HZ[alarm_type])
    channels = []
    for channel in record.channels:
        samples = channel.samples.clone()
        if channel.kind is Kind.ECG:
            part = samples[samples_between(channel, *event)]
            phase = 2 * torch.pi * hz * torch.arange(len(part)) / channel.fs
            has_harmonic = alarm_type is AlarmType.VENTRICULAR_TACHYCARDIA  # VF is a plain sine
            part += phase.sin() + has_harmonic * (2 * phase).cos() / 2
        channels.append(replace(channel, samples=samples))
    return replace(record, channels=tuple(channels))
