"""Labeled alarms as rows for the alarm network: real ones, those that annotations imply, and simulated ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from physiotorch.alarms import AlarmType
from physiotorch.alarms.judge import Alarm, alarm_rows, history_s
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.alarms.types import experts_verdict, time_of, type_of
from physiotorch.batching import Table
from physiotorch.datasets.alarm_labels import LabelledAlarm, Origin
from physiotorch.datasets.recorded_noise import read_noise, with_noise
from physiotorch.files import digest
from physiotorch.records import Record, Source
from physiotorch.records.simulation.devices import IN_PAUSES

NOISE_S = (4.0, 14.0)  # range of the length of a noise burst, which ends with the alarm's signals
NOISE_SPREAD = (0.1, 0.45)  # its standard deviation, in beat heights; 0.35 is 0 dB in the MIT-BIH noise stress test
PLAIN_SEEDS = 10  # simulated patients with a lower seed have no device


def alarm_tables(
    sources: Sequence[Source],
    labels: Sequence[Sequence[LabelledAlarm] | None],
    device: torch.device,
    for_report: bool = False,
    noise: str | None = None,
) -> list[Table]:
    """The rows of each source: `label`, `origin`, and the network's `inputs` or else the published methods' statistics.

    A source without `labels` is one alarm, with the type and verdict in its header. `noise` is a folder of records.
    """
    alarms_by_source = []
    for source, listed in zip(sources, labels, strict=True):
        alarms = _from_header(source) if listed is None else listed
        alarms_by_source.append([alarm for alarm in alarms if noise or alarm.origin != Origin.NOISE])
    pairs = [(source, alarm) for source, alarms in zip(sources, alarms_by_source, strict=True) for alarm in alarms]
    needs_noise = any(alarm.origin == Origin.NOISE for _, alarm in pairs)
    noises = read_noise(noise) if noise and needs_noise else []

    excerpts = [_cut(source, alarm, noises, history_s(for_report)) for source, alarm in pairs]
    rows = alarm_rows(excerpts, device, for_report)
    rows["label"] = torch.tensor([float(alarm.true) for _, alarm in pairs])
    rows["origin"] = torch.tensor([alarm.origin for _, alarm in pairs], dtype=torch.long)

    counts = [len(alarms) for alarms in alarms_by_source]
    split_columns = {name: column.split(counts) for name, column in rows.items()}
    return [{name: parts[i] for name, parts in split_columns.items()} for i in range(len(sources))]


def simulated_example(seed: int) -> tuple[Record, list[LabelledAlarm]]:
    """Successive seeds cycle through the alarm types, true and false. Most later patients have a device or get CPR."""
    alarm_type = list(AlarmType)[seed % len(AlarmType)]
    true = seed % 2 == 0
    rng = np.random.default_rng(seed)
    devices: dict[str, Any] = {}
    if seed >= PLAIN_SEEDS:
        devices = {str(rng.choice(["paced", "dual_chamber", "balloon_pump", "irregular"])): True}
        if alarm_type is AlarmType.ASYSTOLE:
            devices["in_pauses"] = IN_PAUSES[seed // PLAIN_SEEDS % len(IN_PAUSES)]
    record = simulate_alarm(alarm_type, true, seed=seed, **devices)
    return record, [LabelledAlarm(alarm_type, record.end_s, true, Origin.SIMULATED)]


def _from_header(source: Source) -> list[LabelledAlarm]:
    return [LabelledAlarm(type_of(source, None), time_of(source, None), experts_verdict(source), Origin.MONITOR)]


def _cut(source: Source, labelled: LabelledAlarm, noises: Sequence[Record], before_s: float) -> Alarm:
    alarm = Alarm.of(source, labelled.type, labelled.time_s, before_s)
    if labelled.origin != Origin.NOISE:
        return alarm
    rng = np.random.default_rng(int(digest(source.name, labelled.time_s), 16))
    return alarm._replace(signals=with_noise(alarm.signals, noises, rng, NOISE_S, NOISE_SPREAD))
