"""The trends of many records, in columns that are named by kind, over steps of any number of minutes."""

from collections import defaultdict
from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.forecast.history import DISAGREEMENT_MMHG
from physiotorch.records.clock import Columns
from physiotorch.records.guessing import PLAUSIBLE_MMHG
from physiotorch.records.kinds import CARDIAC, Kind
from physiotorch.records.limits import MINUTE_S
from physiotorch.results.stored import (
    KINDS,
    Channels,
    Rows,
    StoredRecord,
    minute_trends,
    monitor_minutes,
    stored_together,
)

OF_BEATS = ("heart_rate", "sdnn_ms", "rmssd_ms", "af_share", "af_undecided_share")
COUNTS = ("beats", "ventricular_beats", "paced_beats", "supraventricular_beats")
PRESSURES = ("systolic_abp", "diastolic_abp", "mean_abp")  # those that a monitor gives too
OF_CHANNELS = (*PRESSURES, "arrival_s_abp", "arrival_s_ppg")
USABLE = tuple(f"usable_{kind}" for kind in CARDIAC)
OF_BOTH = ("heart_rate", *PRESSURES)  # the monitor fills in where waveforms are silent
OF_MONITOR = tuple(f"monitor_{name}" for name in (*OF_BOTH, "spo2", "respiratory_rate"))
TOTALS = ("waveform_s", "abp_conflict_s", *COUNTS)
COLUMNS = (*OF_BEATS, *OF_CHANNELS, *TOTALS, *USABLE, *OF_MONITOR)
OF_POOLING = ("nn_mean_ms", "nn_sd_ms")  # they give the SDNN of a step, and are not returned
PLACE = {name: place for place, name in enumerate((*COLUMNS, *OF_POOLING))}
GROUP_S = 10_000 * MINUTE_S  # of the records that are in memory at once


class WeightedMinutes(NamedTuple):
    owner: np.ndarray  # (minute,): the index of its record. A record's minutes are together, in the order of time
    origin_s: np.ndarray  # (minute,): from where its record's steps are counted
    start_s: np.ndarray  # (minute,)
    values: np.ndarray  # (minute, PLACE), NaN where there is none
    weights: np.ndarray  # (minute, PLACE): the usable seconds behind each value; for HRV, the intervals or differences

    @classmethod
    def blank(cls, owner: np.ndarray | int, origin_s: np.ndarray | float, start_s: np.ndarray) -> "WeightedMinutes":
        count = len(start_s)
        shape = count, len(PLACE)
        return cls(np.full(count, owner), np.full(count, origin_s), start_s, np.full(shape, np.nan), np.zeros(shape))

    def at(self, rows: np.ndarray | slice) -> "WeightedMinutes":
        return WeightedMinutes(*(field[rows] for field in self))

    def put(self, column: str, values: np.ndarray, weights: np.ndarray | float) -> None:
        self.values[:, PLACE[column]] = values
        self.weights[:, PLACE[column]] = weights


class Stays:
    """Matches records of monitor numerics with their waveform records, so that no time is counted twice.

    MIMIC names a stay's numerics after its waveforms, plus an `n`. Other numerics are matched by subject and time.
    """

    def __init__(self, waveforms: Sequence[StoredRecord], numerics: Sequence[StoredRecord]) -> None:
        self._by_name = {record.name: record for record in (*waveforms, *numerics)}
        self._by_subject = defaultdict(list)
        for record in waveforms:
            self._by_subject[record.subject].append(record)
        self._numerics = defaultdict(list)
        for record in numerics:
            for waveform in self.waveforms_of(record):
                self._numerics[waveform.name].append(record)

    def numerics_of(self, waveform: StoredRecord) -> list[StoredRecord]:
        """The records of numerics that may have minutes for it."""
        return self._numerics.get(waveform.name, [])

    def namesake(self, numerics: StoredRecord) -> StoredRecord | None:
        """The record with the same name without the `n`. It gets all the minutes that no other record covers."""
        return self._by_name.get(numerics.name[:-1]) if numerics.name.endswith("n") else None

    def waveforms_of(self, numerics: StoredRecord) -> list[StoredRecord]:
        """Its namesake, and then the waveform records of its subject that run at the same time."""
        namesake = self.namesake(numerics)
        timed = [record for record in self._by_subject.get(numerics.subject, []) if _overlap(record, numerics)]
        return [*filter(None, [namesake]), *(record for record in timed if record is not namesake)]


def _lead_s(record: StoredRecord, other: StoredRecord) -> float:
    """The time of `other`'s second 0 on `record`'s axis. Without clocks, they are assumed to start together."""
    if pd.isna(record.start_time) or pd.isna(other.start_time):
        return 0.0
    return (other.start_time - record.start_time).total_seconds()


def _overlap(record: StoredRecord, other: StoredRecord) -> bool:
    has_clocks = not (pd.isna(record.start_time) or pd.isna(other.start_time))
    return has_clocks and -other.duration_s < _lead_s(record, other) < record.duration_s


def trend_steps(records: Sequence[StoredRecord], others: Sequence[StoredRecord], minutes: int) -> Rows:
    """The steps of `records`. Those of `others` may belong to the same stays."""
    everyone = [*records, *others]
    separate = {record.name for record in everyone if not record.kinds()}  # numerics without waveforms
    numerics = [record for record in everyone if record.name in separate]
    stays = Stays([record for record in everyone if record.name not in separate], numerics)
    owners, steps = [np.empty(0, int)], [np.empty((0, 1 + len(COLUMNS)))]
    for group in stored_together(records, GROUP_S):
        owner, values = _steps(_by_minute([records[index] for index in group], stays, separate), minutes)
        owners.append(np.array(group)[owner])
        steps.append(values)
    owner, values = np.concatenate(owners), np.concatenate(steps)
    order = owner.argsort(kind="stable")
    for column in values.T:  # in place, to spare a copy of the whole result
        column[:] = column[order]
    return Rows(pd.DataFrame(values, columns=["start_s", *COLUMNS], copy=False), owner[order])


def _by_minute(records: Sequence[StoredRecord], stays: Stays, separate: Set[str]) -> WeightedMinutes:
    """Of records that are stored together. Only those with a monitor's numerics are taken one by one."""
    with_waves = [index for index, record in enumerate(records) if record.name not in separate]
    waves = WeightedMinutes.blank(0, 0.0, np.empty(0))
    if with_waves:
        waves = _of_waveforms([records[index] for index in with_waves])
        waves = waves._replace(owner=np.array(with_waves)[waves.owner])

    sources = [(record, *stays.numerics_of(record)) for record in records]
    numerics = monitor_minutes(list({source.name: source for of_record in sources for source in of_record}.values()))
    joined = {}
    for index, record in enumerate(records):
        monitors = [
            _of_monitor(numerics[source.name], source, record, stays, source.name in separate)
            for source in sources[index]
            if source.name in numerics
        ]
        if any(len(monitor.start_s) for monitor in monitors):
            joined[index] = _joined(index, waves.at(slice(*waves.owner.searchsorted([index, index + 1]))), monitors)
    if not joined:
        return waves
    pieces = waves.at(~np.isin(waves.owner, list(joined))), *joined.values()
    return WeightedMinutes(*map(np.concatenate, zip(*pieces, strict=True)))


def _of_waveforms(records: Sequence[StoredRecord]) -> WeightedMinutes:
    channels = Channels(records)
    owner, column, of_channels = minute_trends(records, channels)
    start_s = column["start_s"]
    unknown = np.full(len(start_s), np.nan)
    origin_s = start_s[owner.searchsorted(owner)]
    duration_s = np.array([record.duration_s for record in records])[owner]
    length_s = (origin_s + duration_s - start_s).clip(0, MINUTE_S)
    minutes = WeightedMinutes.blank(owner, origin_s, start_s)
    minutes.put("waveform_s", length_s, 1)

    kinds = channels.kinds[owner].T

    def of_kind(measure: str, kind: Kind) -> np.ndarray:
        return np.where(kinds == KINDS.index(kind), of_channels[measure], np.nan)

    for kind in CARDIAC:
        shares = of_kind("usable", kind)
        minutes.put(f"usable_{kind}", np.fmax.reduce(shares), length_s)
        for measure in (name.removesuffix(f"_{kind}") for name in OF_CHANNELS if name.endswith(f"_{kind}")):
            values = of_kind(measure, kind)
            most_usable = np.where(np.isnan(values), -1, shares).argmax(0)
            best = most_usable, np.arange(len(start_s))
            minutes.put(f"{measure}_{kind}", values[best], shares[best] * length_s)

    # If two arterial pressures disagree, nothing here tells which is the patient's.
    means = of_kind("mean", Kind.ABP)
    in_conflict = np.fmax.reduce(means) - np.fmin.reduce(means) > DISAGREEMENT_MMHG
    minutes.put("abp_conflict_s", in_conflict * length_s, 1)
    for name in PRESSURES:
        minutes.values[in_conflict, PLACE[name]] = np.nan

    # The time that the beats cover. The channels' usable shares cannot give it, as one may fill in for another.
    intervals = column["intervals" if "intervals" in column else "beats"]  # counted since release 0.4.0
    beating_s = intervals * MINUTE_S / column["heart_rate"]
    undecided = column.get("af_undecided_share", unknown)  # since release 0.4.0
    minutes.put("heart_rate", column["heart_rate"], beating_s)
    minutes.put("af_undecided_share", undecided, beating_s)
    minutes.put("af_share", column.get("af_share", unknown), beating_s * (1 - np.nan_to_num(undecided)))
    for name in ("sdnn_ms", *OF_POOLING):
        minutes.put(name, column.get(name, unknown), column.get("nn_intervals", unknown))
    minutes.put("rmssd_ms", column.get("rmssd_ms", unknown), column.get("nn_differences", unknown))
    for name in COUNTS:
        minutes.put(name, column.get(name, unknown), 1)
    return minutes


def _of_monitor(
    table: Columns, source: StoredRecord, record: StoredRecord, stays: Stays, is_separate: bool
) -> WeightedMinutes:
    """The minutes in `table`, which is of `source`'s numerics, that belong to `record`, on its time axis.

    If `is_separate`, `source` has no waveforms, and its minutes go to the waveform records that run at the same time.
    """
    start_s = table["start_s"]
    default_owner = (stays.namesake(source) or source) if is_separate else source
    owner = np.full(len(start_s), default_owner.name, object)
    waveforms = stays.waveforms_of(source) if is_separate else []
    for waveform in reversed(waveforms):  # so that the first wins
        middle_s = start_s + _lead_s(waveform, source) + MINUTE_S / 2
        end_s = np.ceil(waveform.duration_s / MINUTE_S) * MINUTE_S
        owner[(middle_s >= 0) & (middle_s < end_s)] = waveform.name
    is_its = owner == record.name
    minutes = WeightedMinutes.blank(0, 0.0, start_s[is_its] + _lead_s(record, source))
    for name in table.keys() - {"start_s"}:
        minutes.put(f"monitor_{name}", table[name][is_its], MINUTE_S)
    return minutes


def _joined(owner: int, waves: WeightedMinutes, monitors: Sequence[WeightedMinutes]) -> WeightedMinutes:
    """A row for each minute of one record. Each value comes from the first part that has one."""
    first_s = [monitor.start_s[0] for monitor in monitors if len(monitor.start_s)]
    origin_s = waves.start_s[0] if len(waves.start_s) else min(first_s)
    parts = [waves, *monitors]
    numbers = [np.floor((part.start_s - origin_s) / MINUTE_S + 0.5) for part in parts]
    present = np.unique(np.concatenate(numbers))
    joined = WeightedMinutes.blank(owner, origin_s, origin_s + MINUTE_S * present)
    for part, number in zip(reversed(parts), reversed(numbers), strict=True):
        row, place = np.nonzero(~np.isnan(part.values))
        cells = present.searchsorted(number)[row], place
        joined.values[cells] = part.values[row, place]
        joined.weights[cells] = part.weights[row, place]
    mean_mmhg = joined.values[:, PLACE["monitor_mean_abp"]]
    is_artifact = (mean_mmhg < PLAUSIBLE_MMHG[0]) | (mean_mmhg > PLAUSIBLE_MMHG[1])  # as of a line that is flushed
    for name in OF_BOTH:
        silent = np.isnan(joined.values[:, PLACE[name]]) & ~(is_artifact & (name in PRESSURES))
        for array in (joined.values, joined.weights):
            array[silent, PLACE[name]] = array[silent, PLACE[f"monitor_{name}"]]
    return joined


def _steps(by_minute: WeightedMinutes, minutes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each step's owner, and (step, 1 + COLUMNS) with `start_s` first.

    Totals are summed, HRV is pooled, and the rest is averaged by its usable time.
    """
    owner, origin_s = by_minute.owner, by_minute.origin_s
    number = np.rint((by_minute.start_s - origin_s) / MINUTE_S) // minutes
    first = np.flatnonzero((np.diff(owner, prepend=-1) != 0) | (np.diff(number, prepend=0) != 0))
    known = ~np.isnan(by_minute.values)
    weights = np.where(known, np.fmax(by_minute.weights, np.finfo(float).eps), 0)
    sums = np.add.reduceat(np.where(known, by_minute.values, 0) * weights, first)
    total_s = np.add.reduceat(weights, first)
    divisor = np.where(np.isin(list(PLACE), TOTALS), 1, total_s)
    values = np.divide(sums, divisor, out=np.full_like(sums, np.nan), where=total_s > 0)
    for name, pooled in _variability(by_minute, first).items():
        is_single = np.add.reduceat(known[:, PLACE[name]], first) == 1
        values[~is_single, PLACE[name]] = pooled[~is_single]
    return owner[first], np.c_[origin_s[first] + MINUTE_S * minutes * number[first], values[:, : len(COLUMNS)]]


def _variability(by_minute: WeightedMinutes, first: np.ndarray) -> dict[str, np.ndarray]:
    """SDNN and RMSSD over all intervals of each step. They are NaN for releases before 0.4.0, which kept no counts."""
    sdnn, rmssd, mean, deviation = (by_minute.values[:, PLACE[name]] for name in ("sdnn_ms", "rmssd_ms", *OF_POOLING))
    count, differences = (by_minute.weights[:, PLACE[name]] for name in ("sdnn_ms", "rmssd_ms"))

    def total(terms: np.ndarray, of: np.ndarray = sdnn) -> np.ndarray:
        return np.add.reduceat(np.where(np.isnan(of), 0, terms), first)

    with np.errstate(invalid="ignore"):  # in a step without intervals
        within = total((count - 1) * deviation**2)
        between = total(count * mean**2) - total(count * mean) ** 2 / total(count)
        return {
            "sdnn_ms": np.sqrt((within + between.clip(0)) / (total(count) - 1)),
            "rmssd_ms": np.sqrt(total(differences * rmssd**2, rmssd) / total(differences, rmssd)),
        }
