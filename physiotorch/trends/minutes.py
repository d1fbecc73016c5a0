"""A row for each minute of a record."""

import numpy as np
import pandas as pd

from physiotorch.beats import CONFIDENT, Beats, segment
from physiotorch.quality import LIKELY, WINDOW_S, PlainQuality, Quality, assess
from physiotorch.records import Kind, Record
from physiotorch.records.clock import Columns, timed
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import sample_at
from physiotorch.trends.arrival import TRUSTED, arrival_times

LEAST_INTERVALS = 3
PRESSURES = ("systolic", "diastolic", "mean")


class Minutes:
    """Those from `origin_s` on that begin from `start_s` to before `end_s`. Statistics are NaN for an empty one."""

    def __init__(self, origin_s: float, start_s: float, end_s: float) -> None:
        first, stop = (sample_at(own - origin_s, 1 / MINUTE_S) for own in (start_s, end_s))
        self.start_s = origin_s + MINUTE_S * np.arange(first, stop)
        self._edges_s = origin_s + MINUTE_S * np.arange(first, stop + 1)

    def of(self, time_s: np.ndarray) -> np.ndarray:
        """Each time's minute, counted from 1; 0 before the first."""
        return self._edges_s.searchsorted(time_s, "right")

    def sum(self, minute: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(minute, values, len(self.start_s) + 2)[1:-1]

    def mean(self, minute: np.ndarray, values: np.ndarray, least: int = 1) -> np.ndarray:
        count = self.sum(minute)
        return np.where(count >= least, self.sum(minute, values) / count.clip(1), np.nan)

    def median(self, minute: np.ndarray, values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        minute, values = minute[known], values[known]
        ordered, count = np.r_[values[np.lexsort((values, minute))], np.nan], self.sum(minute)
        first = np.sort(minute).searchsorted(np.arange(len(count)) + 1)
        return np.where(count > 0, (ordered[first + (count - 1) // 2] + ordered[first + count // 2]) / 2, np.nan)


def minute_trends(record: Record, beats: Beats | None = None, quality: Quality | None = None) -> pd.DataFrame:
    """The heart rate and its variability, the pressures and the usable signal of each minute that is begun.

    Args:
        record: with any cardiac channels.
        beats, quality: those of `segment` and `assess` for that record, if they are at hand.

    Returns:
        A row for each minute: `start_s`, `heart_rate` in beats a minute, `sdnn_ms`, `rmssd_ms`, `beats`,
        `ventricular_beats` and `paced_beats`; for each channel that has them, `systolic_<channel>`,
        `diastolic_<channel>` and `mean_<channel>` in mmHg, `arrival_s_<channel>`, and the share `usable_<channel>`;
        and `time` where the record's start is known.

    Example:
        >>> import physiotorch as pt
        >>> pt.minute_trends(pt.simulate(130).record).start_s.tolist()
        [0.0, 60.0, 120.0]
    """
    beats, quality = segment(record) if beats is None else beats, quality or assess(record)
    minutes = Minutes(record.start_s, record.start_s, record.end_s)
    return pd.DataFrame(trend_columns(record, minutes, beats, quality, arrival_times(record, beats, quality.pulses)))


def trend_columns(
    record: Record, minutes: Minutes, beats: Beats, quality: Quality | PlainQuality, arrival_s: np.ndarray
) -> Columns:
    """Of `record`, only the channels' kinds count."""
    columns = {"start_s": minutes.start_s} | _of_beats(minutes, beats) | _of_pulses(record, minutes, quality, arrival_s)
    second, window = minutes.of(beats.start_s + np.arange(beats.trust.shape[1]) + 0.5), _middles(minutes, quality)
    good = dict(zip(quality.channels, quality.p_good.numpy() >= LIKELY, strict=True))
    for name, trust in zip(beats.channels, beats.trust.numpy(), strict=True):
        usable = (window, good[name]) if name in good else (second, trust >= TRUSTED)
        columns[f"usable_{name}"] = minutes.mean(*usable)
    return timed(columns, "start_s", beats.start_time)


def _of_beats(minutes: Minutes, beats: Beats) -> Columns:
    """An interval counts in the minute in which it ends; for variability, only if it also begins there."""
    minute, types, interval_ms = minutes.of(beats.time_s.numpy()), beats.type, 1000 * beats.intervals_s.numpy()
    confident = beats.confidence.numpy() >= CONFIDENT
    closed = confident[:-1] & confident[1:] & np.isfinite(interval_ms)
    normal = closed & (types[:-1] == "normal") & (types[1:] == "normal") & (minute[:-1] == minute[1:])
    successive = normal[:-1] & normal[1:]

    of_normal, normal_ms = minute[1:][normal], interval_ms[normal]
    mean_ms, square = (minutes.mean(of_normal, normal_ms**power, LEAST_INTERVALS) for power in (1, 2))
    count = minutes.sum(of_normal)
    steps = minutes.mean(minute[2:][successive], np.diff(interval_ms)[successive] ** 2, LEAST_INTERVALS - 1)
    return {
        "heart_rate": 1000 * MINUTE_S / minutes.mean(minute[1:][closed], interval_ms[closed]),
        "sdnn_ms": np.sqrt((square - mean_ms**2).clip(0) * count / (count - 1).clip(1)),
        "rmssd_ms": np.sqrt(steps),
        "beats": minutes.sum(minute[confident]),
        **{f"{own}_beats": minutes.sum(minute[confident & (types == own)]) for own in ("ventricular", "paced")},
    }


def _of_pulses(record: Record, minutes: Minutes, quality: Quality | PlainQuality, arrival_s: np.ndarray) -> Columns:
    """Medians over the pulses of good windows, and the valid ones of windows without a fault. Shock is not left out."""
    pulses, columns = quality.pulses, {}
    onset_s, channel = np.asarray(pulses["onset_s"]), np.asarray(pulses["channel"])
    valid, minute = pulses["valid"].to_numpy(bool, na_value=False), minutes.of(onset_s)
    window = quality.start_s.numpy().searchsorted(onset_s, "right")  # the last, shorter stretch goes by its neighbour
    for name, p_good, fault in zip(quality.channels, quality.p_good.numpy(), quality.fault, strict=True):
        good, faultless = np.r_[False, p_good >= LIKELY][window], np.r_[True, fault == ""][window]
        own = (channel == name) & (good | (valid & faultless))
        for column in PRESSURES if record[name].kind is Kind.ABP else ():
            columns[f"{column}_{name}"] = minutes.median(minute[own], np.asarray(pulses[column])[own])
        columns[f"arrival_s_{name}"] = minutes.median(minute[own], arrival_s[own])
    return columns


def _middles(minutes: Minutes, quality: Quality | PlainQuality) -> np.ndarray:
    return minutes.of(quality.start_s.numpy() + WINDOW_S / 2)
