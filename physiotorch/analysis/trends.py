"""Measures that combine beats and pulses: pulse arrival times, and the trends of each minute."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import PAUSE_S, pair_pulses, shown_by_a_lead
from physiotorch.beats.episodes import AtrialRhythm
from physiotorch.beats.rows import BeatRows
from physiotorch.dsp.padded import count_before, delayed, most, take, total
from physiotorch.lazy import lazy
from physiotorch.quality.conditions import DISTORTIONS
from physiotorch.quality.tables import QualityRows
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import sample_at
from physiotorch.signals.spans import Limits

LEAST_INTERVALS = 3  # the fewest normal intervals in a minute for which HRV is reported
# A timing error in each beat adds 2.4 times its size to the RMSSD, in quadrature. On a clean pulse wave it is 6 ms.
GREATEST_TIME_ERROR_S = 0.008
LEAST_PRECISE_SHARE = 1 / 3  # of a minute's normal intervals; if fewer seem precise, their errors were underestimated

TYPE_COUNTS = ("ventricular_beats", "paced_beats", "supraventricular_beats")  # NaN where they cannot be told


def minute_edges(origins_s: Sequence[float], limits: Sequence[Limits]) -> Tensor:
    """(row, minute + 1): the minutes since each origin that begin within `limits`, padded with the last edge."""
    rows = zip(origins_s, limits, strict=True)
    numbers = [[sample_at(time_s - origin_s, 1 / MINUTE_S) for time_s in pair] for origin_s, pair in rows]
    first, stop = np.array(numbers).T[..., None]
    minute = np.minimum(first + np.arange((stop - first).max() + 1), stop)
    return torch.from_numpy(np.array(origins_s)[:, None] + MINUTE_S * minute)


class ByMinute:
    """Statistics (..., minute) of the events (..., event) in each minute. The median of an empty minute is NaN."""

    def __init__(self, time_s: Tensor, edges_s: Tensor) -> None:
        self._events = time_s.shape[-1]
        self._edges = count_before(time_s, edges_s)

    def count(self, chosen: Tensor) -> Tensor:
        so_far = F.pad(chosen, (1, 0)).cumsum(-1)
        return so_far.gather(-1, self._edges.expand(*chosen.shape[:-1], -1)).diff()

    def sum(self, values: Tensor, chosen: Tensor) -> Tensor:
        return total(self._in_slots(values, chosen, 0))

    def median(self, values: Tensor, chosen: Tensor) -> Tensor:
        chosen = chosen & ~values.isnan()
        slots = self._in_slots(values, chosen, torch.inf)
        ordered = torch.from_numpy(np.sort(slots.numpy())) if slots.is_cpu else slots.sort().values  # NumPy's is faster
        count = self.count(chosen)[..., None]
        middle = take(ordered, torch.cat([(count - 1).clamp_min(0), count], -1) // 2)
        return (middle.sum(-1) / 2).masked_fill(count[..., 0] == 0, torch.nan)

    @lazy
    def _slots(self) -> Tensor:
        """(..., minute, slot): the events of each. A difference of running sums would lose a variance's digits."""
        event = self._edges[..., :-1, None] + torch.arange(most(self._edges.diff()), device=self._edges.device)
        return event.masked_fill(event >= self._edges[..., 1:, None], self._events)

    def _in_slots(self, values: Tensor, chosen: Tensor, fill: float) -> Tensor:
        padded = F.pad(values.masked_fill(~chosen, fill), (0, 1), value=fill)
        return padded.gather(-1, self._slots.flatten(-2)).view_as(self._slots)


def arrival_times(beats: BeatRows, quality: QualityRows, is_lead: Tensor) -> Tensor:
    """(row, wave, pulse): the time from each pulse's QRS to its onset. `is_lead` is (row, channel)."""
    onset_s = quality.onset_s
    if not onset_s.numel():
        return onset_s
    start_s = beats.start_s[:, None]
    shown = shown_by_a_lead(beats.time_s - start_s, beats.confidence, (beats.trust * is_lead[..., None]).amax(1))
    qrs_s = take(beats.time_s, count_before(shown.cumsum(-1), torch.ones_like(shown).cumsum(-1)), torch.inf)

    second = (onset_s - start_s[..., None]).minimum(beats.seconds[..., None] - 1).clamp_min(0).long()
    delay_s = quality.of_waves(beats.delay_s).gather(-1, second).double()
    return onset_s - pair_pulses(onset_s.flatten(1), delay_s.flatten(1), qrs_s).view_as(onset_s)


def beat_trends(beats: BeatRows, atrial: AtrialRhythm, is_lead: Tensor, edges_s: Tensor) -> Table:
    """(row, minute) each: heart rate, HRV, beat counts and AF share. An interval belongs to the beat that ends it."""
    minutes = ByMinute(beats.time_s, edges_s)
    interval_ms = 1000 * beats.interval_s
    measured = _at_both_ends(beats.is_confident) & interval_ms.isfinite()
    sinus = beats.is_type("normal") & ~beats.supraventricular & ~atrial.in_af & ~atrial.undecided
    normal = measured & _at_both_ends(sinus) & (interval_ms < 1000 * PAUSE_S)  # the NN intervals of HRV
    untyped = beats.is_type("")
    typed = measured & _at_both_ends(~untyped)
    decided = typed & _at_both_ends(~atrial.undecided)

    def share_of_time(part: Tensor, whole: Tensor) -> Tensor:
        return minutes.sum(interval_ms, part & whole) / minutes.sum(interval_ms, whole)

    def count_of_type(chosen: Tensor, is_unknown: Tensor) -> Tensor:
        return minutes.count(beats.is_confident & chosen).double().masked_fill(is_unknown, torch.nan)

    no_types = untyped.any(
        -1, keepdim=True
    )  # a classic method gives none, and 0 would say that there are no such beats
    no_lead = ~is_lead.any(-1, keepdim=True)  # nothing else tells supraventricular beats from normal ones
    minute = count_before(edges_s, beats.time_s, or_at=True)
    precise = _at_both_ends(beats.time_error_s <= GREATEST_TIME_ERROR_S)
    intervals = minutes.count(measured)
    variability, support = _variability(minutes, interval_ms, normal, precise, minute == delayed(minute))
    return {
        "heart_rate": 1000 * MINUTE_S / (minutes.sum(interval_ms, measured) / intervals),
        **variability,
        "beats": minutes.count(beats.is_confident),
        "ventricular_beats": count_of_type(beats.is_type("ventricular"), no_types),
        "paced_beats": count_of_type(beats.is_type("paced"), no_types),
        "supraventricular_beats": count_of_type(beats.supraventricular, no_types | no_lead),
        "af_share": share_of_time(_at_both_ends(atrial.in_af), decided),
        "af_undecided_share": share_of_time(~decided, typed),
        "intervals": intervals,
        **support,
    }


def channel_trends(beats: BeatRows, quality: QualityRows, usable: Tensor, arrival_s: Tensor, edges_s: Tensor) -> Table:
    """(row, channel, minute) each: the usable share, and medians over the pulses of good windows.

    A mean pressure is also taken from distorted windows.
    """
    seconds = ByMinute(beats.second_s[:, None], edges_s[:, None])
    share = seconds.count(usable).double() / seconds.count(beats.second_s[:, None] < torch.inf)
    minutes = ByMinute(quality.onset_s, edges_s[:, None])
    in_good = quality.in_windows(quality.is_good, quality.onset_s)
    in_usable = quality.in_windows(quality.is_good | quality.has_fault(DISTORTIONS), quality.onset_s)
    medians = {
        "systolic": minutes.median(quality.measure("systolic"), in_good),
        "diastolic": minutes.median(quality.measure("diastolic"), in_good),
        "mean": minutes.median(quality.measure("mean"), in_usable),
        "arrival_s": minutes.median(arrival_s, in_good),
    }
    of_waves = {name: quality.onto(values.new_full(share.shape, torch.nan), values) for name, values in medians.items()}
    return {"usable": share, **of_waves}


def _variability(
    minutes: ByMinute, interval_ms: Tensor, normal: Tensor, precise: Tensor, is_within: Tensor
) -> tuple[Table, Table]:
    """SDNN and RMSSD of the `normal` intervals that are `precise`, and what it takes to pool them over several minutes.

    An interval `is_within` a minute if both of its beats are.
    """
    counted = normal & precise & is_within
    count, _, sdnn_ms = _moments(minutes, interval_ms, counted)
    successive = _at_both_ends(counted)
    steps = minutes.count(successive)
    rmssd_ms = (minutes.sum((interval_ms - delayed(interval_ms)).square(), successive) / steps).sqrt()
    known = count >= LEAST_PRECISE_SHARE * minutes.count(normal & is_within).double()
    variability = {
        "sdnn_ms": sdnn_ms.where(known, torch.nan),
        "rmssd_ms": rmssd_ms.where(known & (steps >= LEAST_INTERVALS - 1), torch.nan),
    }

    # A longer step also has the intervals that span two of its minutes.
    count, mean_ms, deviation_ms = _moments(minutes, interval_ms, normal & precise)
    support = {
        "nn_intervals": count,
        "nn_mean_ms": mean_ms.where(known, torch.nan),
        "nn_sd_ms": deviation_ms.where(known, torch.nan),
        "nn_differences": steps,
    }
    return variability, support


def _moments(minutes: ByMinute, interval_ms: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The number, the mean and the standard deviation of each minute's `chosen` intervals."""
    count = minutes.count(chosen)
    mean_ms = (minutes.sum(interval_ms, chosen) / count).masked_fill(count < LEAST_INTERVALS, torch.nan)
    mean_square = minutes.sum(interval_ms.square(), chosen) / count
    return count, mean_ms, ((mean_square - mean_ms.square()).clamp_min(0) * count / (count - 1).clamp_min(1)).sqrt()


def _at_both_ends(mask: Tensor) -> Tensor:
    """(..., beat): whether it holds for a beat and for the one before."""
    return mask & delayed(mask)
