"""Alarms that a record's rhythm and beat annotations imply."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.alarms import AlarmType
from physiotorch.datasets.labels import FIBRILLATION_NAMES, RHYTHMS_FILE, TACHYCARDIA_NAME, read_marks
from physiotorch.records import Found
from physiotorch.records.wfdb.annotations import read_annotations

VENTRICULAR_TYPES = (AlarmType.VENTRICULAR_TACHYCARDIA, AlarmType.FIBRILLATION)
LETHAL = dict.fromkeys(FIBRILLATION_NAMES, AlarmType.FIBRILLATION)
LETHAL |= {TACHYCARDIA_NAME: AlarmType.VENTRICULAR_TACHYCARDIA, "ASYS": AlarmType.ASYSTOLE}
NOISE_NAME = "NOISE"
EARLIEST_S = 30.0  # an alarm needs this much signal before it; also the least time between two runs that count
INTO_EPISODE_S = ((6.0, 6.0), (65.0, 70.0))  # pairs of an alarm's delay and the episode length that it needs
RUN_BEATS = 5  # VT is this many ventricular beats in a row...
RUN_BPM = 100.0  # ...above this rate, as the 2015 challenge defines it
ALARM_DELAY_S = 3.0  # from the fifth beat of a run to its alarm
CALM_S = 20.0  # a false alarm is placed at least this far from any ventricular couplet or flutter wave
MOST_RUNS = 6  # true alarms per record, so that no patient outweighs the others
MOST_CALM = 3  # false alarms per record, for the same reason


class Origin(IntEnum):
    MONITOR = 0  # a real alarm, with its experts' verdict
    EPISODE = 1  # a listed rhythm
    RUN = 2  # annotated beats
    NOISE = 3  # recorded noise, added to a stretch without a run
    SIMULATED = 4


class LabelledAlarm(NamedTuple):
    type: AlarmType
    time_s: float
    true: bool
    origin: Origin


def implied_alarms(folder: Path, records: Sequence[Found]) -> list[list[LabelledAlarm] | None]:
    """For each record: from the folder's rhythms.csv, or else from its annotated beats; None if it has neither."""
    if (path := folder / RHYTHMS_FILE).is_file():
        return [list(_episodes(rows)) for rows in read_marks(path, [found.name for found in records], ["rhythm"])]
    return [_runs(found.path) if found.path.with_suffix(".atr").is_file() else None for found in records]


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
                    yield LabelledAlarm(alarm_type, start_s + delay_s, rhythm in LETHAL, Origin.EPISODE)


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

    true_alarms = [LabelledAlarm(VENTRICULAR_TYPES[0], t, True, Origin.RUN) for t in _spread(alarm_s, MOST_RUNS)]
    false_alarms = [
        LabelledAlarm(VENTRICULAR_TYPES[i % 2], t, False, Origin.NOISE)
        for i, t in enumerate(_spread(calm_s, MOST_CALM))
    ]
    return true_alarms + false_alarms


def _spread(time_s: np.ndarray, most: int) -> list[float]:
    """At most `most` of the times, chosen evenly from first to last."""
    places = np.linspace(0, len(time_s) - 1, min(most, len(time_s)))
    return [float(time_s[round(place)]) for place in places]
