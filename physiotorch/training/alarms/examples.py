"""Labeled alarms as rows for the alarm network: real ones, those that annotations imply, and simulated ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from physiotorch.alarms import AlarmType
from physiotorch.alarms.evidence import COLUMNS
from physiotorch.alarms.judge import Alarm, alarm_rows, history_s
from physiotorch.alarms.published.rules import WIDTHS
from physiotorch.alarms.simulation import simulate_alarm
from physiotorch.alarms.types import experts_verdict, time_of, type_of
from physiotorch.analysis import Analyzer
from physiotorch.augment.records import find_noise, read_noise, with_recorded_noise
from physiotorch.batching import Table
from physiotorch.datasets.labels import FIBRILLATION_NAMES, NOISE_NAME, RHYTHMS_FILE, TACHYCARDIA_NAME, read_marks
from physiotorch.datasets.rhythm_labels import has_annotations
from physiotorch.files import digest
from physiotorch.records import Found, Kind, Record, Source
from physiotorch.records.finding import cache_key
from physiotorch.records.simulation.devices import IN_PAUSES
from physiotorch.records.wfdb.annotations import read_annotations
from physiotorch.training.cache import Examples

VENTRICULAR_TYPES = (AlarmType.VENTRICULAR_TACHYCARDIA, AlarmType.FIBRILLATION)
LETHAL = dict.fromkeys(FIBRILLATION_NAMES, AlarmType.FIBRILLATION)
LETHAL |= {TACHYCARDIA_NAME: AlarmType.VENTRICULAR_TACHYCARDIA, "ASYS": AlarmType.ASYSTOLE}
EARLIEST_S = 30.0  # an alarm needs this much signal before it; also the least time between two runs that count
INTO_EPISODE_S = ((6.0, 6.0), (65.0, 70.0))  # pairs of an alarm's delay and the episode length that it needs
RUN_BEATS = 5  # VT is this many ventricular beats in a row...
RUN_BPM = 100.0  # ...above this rate, as the 2015 challenge defines it
ALARM_DELAY_S = 3.0  # from the fifth beat of a run to its alarm
CALM_S = 20.0  # a false alarm is placed at least this far from any ventricular couplet or flutter wave
MOST_RUNS = 6  # true alarms per record, so that no patient outweighs the others
MOST_CALM = 3  # false alarms per record, for the same reason

CLASSES = ("false", "true")


NOISE_S = (4.0, 14.0)  # range of the length of a noise burst, which ends with the alarm's signals
NOISE_SPREAD = (0.1, 0.45)  # its standard deviation, in beat heights; 0.35 is 0 dB in the MIT-BIH noise stress test
PLAIN_SEEDS = 10  # simulated patients with a lower seed have no device


class AlarmSource(IntEnum):
    MONITOR = 0  # a real alarm, with its experts' verdict
    EPISODE = 1  # a listed rhythm
    RUN = 2  # annotated beats
    NOISE = 3  # recorded noise, added to a stretch without a run
    SIMULATED = 4


class LabelledAlarm(NamedTuple):
    type: AlarmType
    time_s: float
    true: bool
    origin: AlarmSource


Labels = list[LabelledAlarm] | None  # None stands for the one alarm in the record's header


@dataclass(frozen=True)
class AlarmExamples(Examples):
    """The alarms that a record's annotations imply, or else the one whose type and verdict its header gives.

    With a folder of recorded `noise`, stretches without a ventricular run also become false alarms.
    """

    for_report: bool
    noise: str | None = None

    classes = CLASSES

    def recipe(self) -> dict[str, Any]:
        recipe: dict[str, Any] = {"features": tuple(WIDTHS) if self.for_report else COLUMNS}
        if not self.for_report:
            recipe["models"] = list(Analyzer.choose().identity().values())
        if self.noise:
            recipe["files"] = [cache_key(found.path) for found in find_noise(self.noise)]
        return recipe

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Labels]:
        return implied_alarms(folder, records)

    def simulate(self, seed: int) -> tuple[Record, Labels]:
        return simulated_example(seed)

    def tables(self, sources: Sequence[Source], annotations: Sequence[Labels], device: torch.device) -> list[Table]:
        return alarm_tables(sources, annotations, device, self.for_report, self.noise)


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
        alarms_by_source.append([alarm for alarm in alarms if noise or alarm.origin != AlarmSource.NOISE])
    pairs = [(source, alarm) for source, alarms in zip(sources, alarms_by_source, strict=True) for alarm in alarms]
    needs_noise = any(alarm.origin == AlarmSource.NOISE for _, alarm in pairs)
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
    return record, [LabelledAlarm(alarm_type, record.end_s, true, AlarmSource.SIMULATED)]


def _from_header(source: Source) -> list[LabelledAlarm]:
    return [LabelledAlarm(type_of(source, None), time_of(source, None), experts_verdict(source), AlarmSource.MONITOR)]


def _cut(source: Source, labelled: LabelledAlarm, noises: Sequence[Record], before_s: float) -> Alarm:
    alarm = Alarm.of(source, labelled.type, labelled.time_s, before_s)
    if labelled.origin != AlarmSource.NOISE:
        return alarm
    rng = np.random.default_rng(int(digest(source.name, labelled.time_s), 16))
    noise = noises[int(rng.integers(len(noises)))]
    length_s = rng.uniform(*NOISE_S)
    place = rng.random()
    spreads = rng.uniform(*NOISE_SPREAD, len(alarm.signals.only(Kind.ECG).channels)).tolist()
    return alarm._replace(signals=with_recorded_noise(alarm.signals, noise, length_s, place, spreads))


# The alarms that a record's rhythm and beat annotations imply.


def implied_alarms(folder: Path, records: Sequence[Found]) -> list[Labels]:
    """For each record: from the folder's rhythms.csv, or else from its annotated beats; None if it has neither."""
    if (path := folder / RHYTHMS_FILE).is_file():
        return [list(_episodes(rows)) for rows in read_marks(path, [found.name for found in records], ["rhythm"])]
    return [_runs(found.path) if has_annotations(found.path) else None for found in records]


def _episodes(rows: pd.DataFrame) -> Iterator[LabelledAlarm]:
    """A lethal rhythm is a true alarm of its type, and noise is a false one of both ventricular types."""
    for rhythm, start_s, end_s in zip(rows.rhythm.str.upper(), rows.start_s, rows.end_s, strict=True):
        types: Sequence[AlarmType]
        if rhythm == NOISE_NAME:
            types = VENTRICULAR_TYPES
        elif rhythm in LETHAL:
            types = [LETHAL[rhythm]]
        else:
            continue
        for delay_s, least_s in INTO_EPISODE_S:
            if start_s > EARLIEST_S and end_s - start_s >= least_s:
                for alarm_type in types:
                    yield LabelledAlarm(alarm_type, start_s + delay_s, rhythm in LETHAL, AlarmSource.EPISODE)


def _runs(header: Path) -> list[LabelledAlarm]:
    """True VT alarms after annotated runs, and false ventricular alarms in calm stretches, which get noise added."""
    marks = read_annotations(header.with_suffix(""))
    time_s, symbols = marks.beats()
    if len(time_s) < RUN_BEATS:
        return []
    ventricular = np.isin(symbols, ["V", "E", "F"])
    all_ventricular = np.convolve(ventricular, np.ones(RUN_BEATS), "valid") == RUN_BEATS
    ends_s = time_s[RUN_BEATS - 1 :]
    lengths_s = ends_s - time_s[: 1 - RUN_BEATS]
    is_fast = lengths_s < (RUN_BEATS - 1) * 60 / RUN_BPM
    run_s = ends_s[all_ventricular & is_fast]
    is_new_run = np.diff(run_s, prepend=0) > EARLIEST_S
    alarm_s = run_s[is_new_run] + ALARM_DELAY_S
    alarm_s = alarm_s[alarm_s < time_s[-1]]

    couplet_s = time_s[1:][ventricular[1:] & ventricular[:-1]]
    flutter_wave_s = marks.time_s[marks.symbols == "!"]
    busy_s = np.r_[couplet_s, flutter_wave_s]
    grid_s = np.arange(4 * EARLIEST_S, time_s[-1], CALM_S)
    calm_s = np.array([t for t in grid_s if (abs(busy_s - t) > CALM_S).all()])

    true_alarms = [LabelledAlarm(VENTRICULAR_TYPES[0], t, True, AlarmSource.RUN) for t in _spread(alarm_s, MOST_RUNS)]
    false_alarms = [
        LabelledAlarm(VENTRICULAR_TYPES[i % 2], t, False, AlarmSource.NOISE)
        for i, t in enumerate(_spread(calm_s, MOST_CALM))
    ]
    return true_alarms + false_alarms


def _spread(time_s: np.ndarray, most: int) -> list[float]:
    """At most `most` of the times, chosen evenly from first to last."""
    places = np.linspace(0, len(time_s) - 1, min(most, len(time_s)))
    return [float(time_s[round(place)]) for place in places]
