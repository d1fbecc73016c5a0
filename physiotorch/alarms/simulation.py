"""Simulated alarms, true and false, to train on."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from physiotorch.alarms.types import AlarmType
from physiotorch.records import Kind, Record, corrupt, simulate
from physiotorch.records.record import samples_between

DURATION_S, EVENT_S = 90.0, 8.0
COURSE_POINTS = 46
EVENT_BPM = {AlarmType.BRADYCARDIA: (25, 36), AlarmType.TACHYCARDIA: (150, 185)}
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
    rng, event = np.random.default_rng(seed), (DURATION_S - EVENT_S, DURATION_S)
    rates = [rng.uniform(60, 100)] * COURSE_POINTS
    if true and alarm_type in EVENT_BPM:
        rates[-6:] = [rng.uniform(*EVENT_BPM[alarm_type])] * 6
    pauses = [event] if true and alarm_type not in EVENT_BPM else []
    record = simulate(DURATION_S, heart_rate=rates, pauses=pauses, second_lead=True, seed=seed, **patient).record
    if not true:
        return corrupt(record, "II", ARTIFACTS.get(alarm_type, "low_frequency"), *event, seed=seed)
    if alarm_type not in WAVES_HZ:
        return record

    hz, channels = rng.uniform(*WAVES_HZ[alarm_type]), []
    for channel in record.channels:
        samples = channel.samples.clone()
        if channel.kind is Kind.ECG:
            part = samples[samples_between(channel, *event)]
            phase = 2 * torch.pi * hz * torch.arange(len(part)) / channel.fs
            part += phase.sin() + (alarm_type is AlarmType.VENTRICULAR_TACHYCARDIA) * (2 * phase).cos() / 2
        channels.append(replace(channel, samples=samples))
    return replace(record, channels=tuple(channels))
