"""Mean arterial pressure over time, from beats or a monitor's numerics, and its aggregates in units of equal time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.analysis.batch import find_pulses
from physiotorch.batching import Table, map_nested
from physiotorch.devices import download_tables, full_precision
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY
from physiotorch.forecast.channels import PressureChannels, require_pressure
from physiotorch.quality import plausible_mean, pulse_table, whole_within
from physiotorch.records import Channel, Kind, Record, Source
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import altered, view
from physiotorch.records.stored import calibration_of, in_physical_units, stored_view
from physiotorch.records.units import mmhg_per
from physiotorch.signals.batch import Staged
from physiotorch.signals.spans import Limits, Span, map_staged

BEAT_MEANS = ("integral", "formula")
GAP_S = 5.6  # Waldin et al. break a segment where two beats are further apart than this
INVALID_RUN_S = 600.0  # and at a long run of invalid beats, for which they give no figure
BLOCK_S = 60.0  # waveforms are read in blocks of this length; see `read_stretch`
BLOCKS_AT_ONCE = 240  # four hours; bounds the waveform held in memory
CONTEXT_S = 24.0  # read before each block, for the pulse detector to adapt to the signal
SETTLING_S = 4.0  # a pulse that starts this close to a block's end may be incomplete, and is left to the next block
ROUNDING_S = 1e-6  # tolerance for floating-point error in times

PAPER_AGGREGATES = ("mean", "sd", "kurtosis", "skew", "trend", "velocity", "acceleration")
# The added aggregates average short slots first, so that beats and numerics give the same values.
AGGREGATES = (*PAPER_AGGREGATES, "latest", "late", "lowest")
MEAN = AGGREGATES.index("mean")
LATE = AGGREGATES.index("late")
SLOTS = 20  # per unit, so a slot of a 20-minute unit is one minute
LATEST_SLOTS = 1  # "latest" is the last slot that has a value
LATE_SLOTS = 5  # "late" is the median of the last quarter
VALID_SHARE = 0.5  # Waldin et al. require half of a unit's beats to be valid
ROUNDING = 1e-6  # tolerance for floating-point error in counts of units


class Series(NamedTuple):
    """(n,) beats or samples, in order of time."""

    time_s: Tensor
    duration_s: Tensor
    mmhg: Tensor
    valid: Tensor
    known_s: Tensor  # the value is available to forecasts whose origin is later than this

    @classmethod
    def join(cls, parts: Sequence["Series"]) -> "Series":
        return cls._make(map(torch.cat, zip(*parts, strict=True)))

    def at(self, index: slice | Tensor) -> "Series":
        return Series._make(field[index] for field in self)

    def between(self, start_s: float, end_s: float) -> "Series":
        first, stop = torch.searchsorted(self.time_s, self.time_s.new_tensor([start_s, end_s])).tolist()
        return self.at(slice(first, stop))

    def known_at(self, time_s: float) -> "Series":
        return self.at(slice(int(torch.searchsorted(self.known_s, time_s - ROUNDING_S))))

    def breaks_s(self) -> Tensor:
        """(break, 2): the gaps between beats, and the long runs without a valid one."""
        ends_s = self.time_s + self.duration_s
        uncovered_s = self.time_s[1:] - ends_s[:-1]
        apart = (self.time_s.diff() > GAP_S) & (uncovered_s > self.duration_s[:-1] / 2)
        gaps = torch.stack([ends_s[:-1], self.time_s[1:]], -1)[apart]
        runs = torch.stack([ends_s[self.valid][:-1], self.time_s[self.valid][1:]], -1)
        return torch.cat([gaps, runs[runs.diff()[:, 0] > INVALID_RUN_S]])


NamedSeries = dict[str, Series]  # by the names of the channels


class Stretch(NamedTuple):
    """The pressure channels of a part of a record, as they were read."""

    blocks: list[Span]  # of the waveforms
    trends: NamedSeries


def pressure_series(source: Source, start_s: float, end_s: float, beat_mean: str, device: torch.device) -> NamedSeries:
    """The series of each waveform and each trend of the mean, from `start_s` on and as known at `end_s`."""
    channels = require_pressure(source)
    parts = []
    for limits in stretch_limits(max(block_start(start_s), source.start_s), end_s):
        stretch = read_stretch(source, channels, *limits)
        parts += series_of([stretch], beat_mean, device, partial(measure_pulses, device=device))
    return join_series(parts)


def stretch_limits(start_s: float, end_s: float) -> list[Limits]:
    return list(_steps(start_s, end_s, BLOCK_S * BLOCKS_AT_ONCE))


def read_stretch(source: Source, channels: PressureChannels, start_s: float, end_s: float) -> Stretch:
    """A waveform is cut into blocks that are fixed on the record's clock, and no block sees what follows it.

    So the series up to the end of a block is the same however long the record goes on.
    """
    record = stored_view(source, start_s - CONTEXT_S, end_s)
    trends = {name: _samples(view(record, start_s, end_s)[name]) for name in channels.trends}
    if not channels.waves:
        return Stretch([], trends)
    arterial = replace(record, channels=tuple(altered(record[name], kind=Kind.ABP) for name in channels.waves))
    return Stretch([_block(arterial, *limits) for limits in _steps(start_s, end_s, BLOCK_S)], trends)


def series_of(
    stretches: Sequence[Stretch], beat_mean: str, device: torch.device, measure: Callable[[Staged], Table]
) -> list[NamedSeries]:
    """The blocks of all stretches are batched together. `measure` is `measure_pulses`, and alone uses the device."""

    def of_batch(blocks: list[Span], staged: Staged) -> Iterator[NamedSeries]:
        by_row = iter(_beats(blocks, measure(staged), beat_mean))
        for block in blocks:
            found = {channel.name: next(by_row) for channel in block.record.channels}
            yield {name: beats if len(beats.mmhg) else _level(block, name) for name, beats in found.items()}

    by_stretch = map_nested(partial(map_staged, of_batch, device=device), [stretch.blocks for stretch in stretches])
    return [join_series([*blocks, stretch.trends]) for stretch, blocks in zip(stretches, by_stretch, strict=True)]


@torch.no_grad()
def measure_pulses(blocks: Staged, device: torch.device) -> Table:
    """The `pulse_table` of all channels of the blocks, on the CPU. No network runs."""
    with full_precision(device):
        (rows,) = find_pulses(blocks.to(device), "robust")
        return download_tables([pulse_table(rows.pulses)])[0]


def join_series(parts: Sequence[NamedSeries]) -> NamedSeries:
    """Consecutive parts as one. A channel need not be in each."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: Series.join([part[name] for part in parts if name in part]) for name in names}


def block_start(time_s: float) -> float:
    return BLOCK_S * math.floor((time_s + ROUNDING_S) / BLOCK_S)


def _steps(start_s: float, end_s: float, step_s: float) -> Iterator[Limits]:
    while start_s < end_s - ROUNDING_S:
        next_s = block_start(start_s) + step_s
        yield start_s, min(next_s, end_s)
        start_s = next_s


def _block(record: Record, start_s: float, end_s: float) -> Span:
    stretch = view(record, start_s - CONTEXT_S, end_s)
    return Span(stretch, start_s - SETTLING_S, end_s - SETTLING_S)


def _samples(channel: Channel) -> Series:
    mmhg = _in_units(channel).double() * mmhg_per(channel.unit)
    time_s = (channel.first_sample + torch.arange(len(mmhg), dtype=torch.float64)) / channel.fs
    return Series(time_s, torch.full_like(mmhg, 1 / channel.fs), mmhg, plausible_mean(mmhg), time_s)


def _beats(blocks: Sequence[Span], pulses: Table, beat_mean: str) -> list[Series]:
    """For each channel of each block, a value for each whole pulse that starts in the block.

    The "formula" also applies the paper's rules, which reject the weak pulses of shock.
    """
    limits = [(block.record.start_s, block.start_s, block.end_s) for block in blocks for _ in block.record.channels]
    zero_s, start_s, end_s = torch.tensor(limits, dtype=torch.float64)[pulses["row"]].T
    time_s = pulses["onset_s"] + zero_s
    if beat_mean == "integral":
        mmhg, valid = pulses["mean"].double(), pulses["real"]
    else:
        mmhg, valid = (2 * pulses["diastolic"] + pulses["systolic"]).double() / 3, pulses["valid"]
    beats = Series(time_s, pulses["duration_s"].double(), mmhg, valid, start_s + SETTLING_S)

    chosen = whole_within(pulses, time_s, start_s, end_s)
    counts = pulses["row"][chosen].bincount(minlength=len(limits)).tolist()
    return list(map(Series, *(field.split(counts) for field in beats.at(chosen))))


def _level(span: Span, name: str) -> Series:
    """One invalid value for a block without pulses. Its level still tells an arrest from a line open to the air."""
    channel = view(span.record, span.end_s - SETTLING_S, span.record.end_s)[name]
    mmhg = (_in_units(channel) * mmhg_per(channel.unit)).nanmean()
    time_s, duration_s = torch.tensor([[span.start_s], [span.end_s - span.start_s]], dtype=torch.float64)
    return Series(time_s, duration_s, mmhg.double()[None], torch.tensor([False]), time_s + SETTLING_S)


def _in_units(channel: Channel) -> Tensor:
    return in_physical_units(channel.samples.cpu(), *calibration_of(channel))


def aggregate(series: Series, end_s: float, count: int, unit_s: float) -> Tensor:
    """(count, AGGREGATES) for the units that lead up to `end_s`, in mmHg and minutes.

    A unit is NaN unless half of its beats are valid, and those fill half of its time.
    """
    position = (series.time_s - end_s) / unit_s + count + ROUNDING
    inside = (position >= 0) & (position < count)
    beat_count = position[inside].long().bincount(minlength=count)

    position, mmhg, duration_s = (part[inside & series.valid] for part in (position, series.mmhg, series.duration_s))
    unit = position.long()
    valid_count = unit.bincount(minlength=count)
    filled = mmhg.new_zeros(count).index_add_(0, unit, duration_s) / unit_s

    # Pack the valid beats into padded rows, one for each unit. An acceleration needs three columns.
    present = torch.arange(max(int(valid_count.max()), 3)) < valid_count[:, None]
    x = mmhg.new_zeros(present.shape).masked_scatter_(present, mmhg)
    share = mmhg.new_zeros(present.shape).masked_scatter_(present, position - unit)  # how far into its unit, 0 to 1

    columns = _paper_aggregates(x, share * unit_s / MINUTE_S, present) + _recent_aggregates(x, share, present)
    minute_means, has_value = _slot_means(x, share, present, math.ceil(unit_s / MINUTE_S))
    lowest = minute_means.masked_fill(~has_value, torch.inf).amin(-1)
    columns.append(lowest)
    enough = (valid_count >= VALID_SHARE * beat_count) & (filled >= VALID_SHARE - ROUNDING)
    return torch.stack(columns, -1).masked_fill(~enough[:, None], torch.nan)


def _paper_aggregates(x: Tensor, minutes: Tensor, present: Tensor) -> list[Tensor]:
    weights = present.double()
    mean = weighted_mean(x, weights)
    centered = x - mean[:, None]
    elapsed = minutes - weighted_mean(minutes, weights)[:, None]
    sd = weighted_mean(centered.square(), weights).sqrt()
    z_score = centered / sd.clamp_min(ROUNDING)[:, None]
    kurtosis = weighted_mean(z_score**4, weights)
    skew = weighted_mean(z_score**3, weights)
    trend = weighted_mean(centered * elapsed, weights) / weighted_mean(elapsed.square(), weights).clamp_min(TINY)
    step = minutes.diff().clamp_min(TINY)
    velocity = x.diff() / step
    acceleration = 2 * velocity.diff() / (step[:, 1:] + step[:, :-1])
    mean_velocity = weighted_mean(velocity, weights[:, 1:])
    mean_acceleration = weighted_mean(acceleration, weights[:, 2:])
    return [mean, sd, kurtosis, skew, trend, mean_velocity, mean_acceleration]


def _slot_means(x: Tensor, share: Tensor, present: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """(unit, slot): the mean of each equal part of a unit, and whether it holds a value."""
    slot = (share * slots).long()
    sums, counts = (x.new_zeros(len(x), slots).scatter_add_(-1, slot, part) for part in (x, present.double()))
    return sums / counts.clamp_min(1), counts > 0


def _recent_aggregates(x: Tensor, share: Tensor, present: Tensor) -> list[Tensor]:
    """The aggregates "latest" and "late": medians over the last slots that have a value."""
    means, has_value = _slot_means(x, share, present, SLOTS)
    values_after = F.pad(has_value.flip(-1).cumsum(-1).flip(-1)[:, 1:], (0, 1))
    return [quantile(means, has_value & (values_after < slots)) for slots in (LATEST_SLOTS, LATE_SLOTS)]
