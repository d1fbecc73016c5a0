"""Labelled alarms as rows: real ones, implied ones, and simulated ones."""

from collections.abc import Sequence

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

NOISE_S, NOISE_SPREAD = (4.0, 14.0), (0.1, 0.45)  # the latter in heights of a beat; 0.35 is the stress test's 0 dB
PLAIN_SEEDS = 10  # the first patients have no device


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
    chosen = [
        [own for own in (_from_header(source) if listed is None else listed) if noise or own.origin != Origin.NOISE]
        for source, listed in zip(sources, labels, strict=True)
    ]
    pairs = [(source, own) for source, listed in zip(sources, chosen, strict=True) for own in listed]
    needs_noise = any(own.origin == Origin.NOISE for _, own in pairs)
    noises = read_noise(noise) if noise and needs_noise else []
    rows = alarm_rows([_cut(source, own, noises, history_s(for_report)) for source, own in pairs], device, for_report)
    rows["label"] = torch.tensor([float(own.true) for _, own in pairs])
    rows["origin"] = torch.tensor([own.origin for _, own in pairs], dtype=torch.long)
    parts = {name: column.split([len(listed) for listed in chosen]) for name, column in rows.items()}
    return [{name: own[i] for name, own in parts.items()} for i in range(len(sources))]


def simulated_example(seed: int) -> tuple[Record, list[LabelledAlarm]]:
    """Each type in turn, true and false. Most later patients have a device, or are resuscitated."""
    alarm_type, true = list(AlarmType)[seed % len(AlarmType)], seed % 2 == 0
    rng, devices = np.random.default_rng(seed), {}
    if seed >= PLAIN_SEEDS:
        devices = {str(rng.choice(["paced", "dual_chamber", "balloon_pump", "irregular"])): True}
        if alarm_type is AlarmType.ASYSTOLE:
            devices["in_pauses"] = IN_PAUSES[seed // PLAIN_SEEDS % len(IN_PAUSES)]  # type: ignore[assignment]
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
