"""What beats and pulses give together: each pulse's arrival time, and a row for each minute."""

import numpy as np
import torch

from physiotorch.analysis.usable import AnyQuality, distorted_windows, good_windows, in_windows, second_middles_s
from physiotorch.beats import Beats, pair_pulses, shown_by_a_lead
from physiotorch.beats.episodes import SHORTEST_PAUSE_S, atrial_fibrillation
from physiotorch.beats.result import is_confident
from physiotorch.records import Kind, Record, Source
from physiotorch.records.clock import Columns, timed
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import sample_at

LEAST_INTERVALS = 3
# An error in each beat's time adds 2.4 times itself to the RMSSD, in quadrature. A clean pulse wave's is 6 ms.
GREATEST_TIME_ERROR_S = 0.008
LEAST_PRECISE_SHARE = 1 / 3  # of a minute's normal intervals; if fewer seem precise, their errors were underestimated


class Minutes:
    """Those from `origin_s` on that begin from `start_s` to before `end_s`. Statistics are NaN for an empty one."""

    def __init__(self, origin_s: float, start_s: float, end_s: float) -> None:
        first, stop = (sample_at(time_s - origin_s, 1 / MINUTE_S) for time_s in (start_s, end_s))
        self.start_s = origin_s + MINUTE_S * np.arange(first, stop)
        self._edges_s = origin_s + MINUTE_S * np.arange(first, stop + 1)

    @classmethod
    def of_section(cls, source: Source, start_s: float, end_s: float) -> "Minutes":
        return cls(source.start_s, max(start_s, source.start_s), min(end_s, source.end_s))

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


def arrival_times(record: Record, beats: Beats, pulses: Columns, delays: Beats | None = None) -> np.ndarray:
    """(pulse,): from each one's own QRS to its onset. Of `record`, only the channels' kinds count.

    The channels' delays are those of `delays`, or else of `beats`.
    """
    delays = beats if delays is None else delays
    onset_s = np.asarray(pulses["onset_s"])
    leads = [i for i, name in enumerate(beats.channels) if record[name].kind is Kind.ECG]
    if not (leads and len(onset_s)):
        return np.full(len(onset_s), np.nan)
    shown = shown_by_a_lead(beats.time_s - beats.start_s, beats.confidence, beats.trust[leads].amax(0))

    delay_s = np.full(len(onset_s), np.nan)
    second = (onset_s - delays.start_s).astype(int)
    for name, by_second in zip(delays.channels, delays.delay_s.numpy(), strict=True):
        of_channel = np.asarray(pulses["channel"]) == name
        delay_s[of_channel] = by_second.take(second[of_channel], mode="clip")
    return onset_s - pair_pulses(torch.tensor(onset_s), torch.from_numpy(delay_s), beats.time_s[shown]).numpy()


def trend_columns(
    record: Record, minutes: Minutes, beats: Beats, quality: AnyQuality, usable: np.ndarray, arrival_s: np.ndarray
) -> Columns:
    """Of `record`, only the channels' kinds count. `usable` is from `usable_seconds`."""
    columns = {"start_s": minutes.start_s} | _of_beats(minutes, beats) | _of_pulses(record, minutes, quality, arrival_s)
    minute = minutes.of(second_middles_s(beats))
    for name, by_second in zip(beats.channels, usable, strict=True):
        columns[f"usable_{name}"] = minutes.mean(minute, by_second)
    return timed(columns, "start_s", beats.start_time)


def _of_beats(minutes: Minutes, beats: Beats) -> Columns:
    """An interval counts in the minute in which it ends."""
    minute = minutes.of(beats.time_s.numpy())
    types = beats.type
    interval_ms = 1000 * beats.intervals_s.numpy()
    confident = is_confident(beats)
    closed = _at_both_ends(confident) & np.isfinite(interval_ms)
    in_af = _in_atrial_fibrillation(beats, confident)
    sinus = (types == "normal") & ~beats.supraventricular & ~in_af
    normal = closed & _at_both_ends(sinus) & (minute[:-1] == minute[1:]) & (interval_ms < 1000 * SHORTEST_PAUSE_S)
    told = closed & _at_both_ends(types != "")
    af_ms = minutes.mean(minute[1:][told], (interval_ms * _at_both_ends(in_af))[told])
    return {
        "heart_rate": 1000 * MINUTE_S / minutes.mean(minute[1:][closed], interval_ms[closed]),
        **_variability(minutes, minute[1:], interval_ms, normal, _is_precise(beats)),
        "beats": minutes.sum(minute[confident]),
        **{f"{kind}_beats": minutes.sum(minute[confident & (types == kind)]) for kind in ("ventricular", "paced")},
        "supraventricular_beats": minutes.sum(minute[confident & beats.supraventricular]),
        "af_share": af_ms / minutes.mean(minute[1:][told], interval_ms[told]),
    }


def _in_atrial_fibrillation(beats: Beats, confident: np.ndarray) -> np.ndarray:
    """(beat,)."""
    time_s = beats.time_s.numpy()
    inside = np.zeros(len(beats), bool)
    for episode in atrial_fibrillation(beats, confident):
        inside[time_s.searchsorted(episode.start_s) : time_s.searchsorted(episode.end_s, "right")] = True
    return inside


def _is_precise(beats: Beats) -> np.ndarray:
    """(interval,). Beats that were built without an estimate of their errors are taken at their word."""
    if len(beats.time_error_s) != len(beats):
        return _at_both_ends(np.ones(len(beats), bool))
    return _at_both_ends(beats.time_error_s.numpy() <= GREATEST_TIME_ERROR_S)


def _variability(
    minutes: Minutes, minute: np.ndarray, interval_ms: np.ndarray, normal: np.ndarray, precise: np.ndarray
) -> Columns:
    """From the `normal` intervals that are `precise`. All arguments but the first are (interval,)."""
    counted = normal & precise
    count = minutes.sum(minute[counted])
    mean_ms = minutes.mean(minute[counted], interval_ms[counted], LEAST_INTERVALS)
    mean_square = minutes.mean(minute[counted], interval_ms[counted] ** 2, LEAST_INTERVALS)
    variance = (mean_square - mean_ms**2).clip(0) * count / (count - 1).clip(1)

    successive = _at_both_ends(counted)
    step_ms = np.diff(interval_ms)[successive]
    mean_square_step = minutes.mean(minute[1:][successive], step_ms**2, LEAST_INTERVALS - 1)
    known = count >= LEAST_PRECISE_SHARE * minutes.sum(minute[normal])
    return {
        "sdnn_ms": np.where(known, np.sqrt(variance), np.nan),
        "rmssd_ms": np.where(known, np.sqrt(mean_square_step), np.nan),
    }


def _of_pulses(record: Record, minutes: Minutes, quality: AnyQuality, arrival_s: np.ndarray) -> Columns:
    """Medians over the pulses of good windows. A mean pressure is also taken from distorted ones."""
    pulses = {
        name: np.asarray(quality.pulses[name]) for name in ("channel", "onset_s", "systolic", "diastolic", "mean")
    }
    minute = minutes.of(pulses["onset_s"])
    columns = {}
    for name, good, distorted in zip(quality.channels, good_windows(quality), distorted_windows(quality), strict=True):
        of_channel = pulses["channel"] == name
        in_good = of_channel & in_windows(good, quality, pulses["onset_s"])
        if record[name].kind is Kind.ABP:
            in_usable = of_channel & in_windows(good | distorted, quality, pulses["onset_s"])
            for pressure, chosen in {"systolic": in_good, "diastolic": in_good, "mean": in_usable}.items():
                columns[f"{pressure}_{name}"] = minutes.median(minute[chosen], pulses[pressure][chosen])
        columns[f"arrival_s_{name}"] = minutes.median(minute[in_good], arrival_s[in_good])
    return columns


def _at_both_ends(mask: np.ndarray) -> np.ndarray:
    """(n,) -> (n - 1,)."""
    return mask[:-1] & mask[1:]
