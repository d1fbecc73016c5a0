"""The windows and pulses of many records as padded tensors on any device. A wave is a PPG or an arterial pressure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.devices import constant, upload
from physiotorch.dsp.padded import count_before, most, run_stretches, take
from physiotorch.dsp.windows import long_runs
from physiotorch.lazy import lazy
from physiotorch.quality.features import TICKS
from physiotorch.quality.grading import FAULT_NAMES, Grades
from physiotorch.quality.indices import INDICES
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pressure import measure_pressures
from physiotorch.quality.pulses import Pulses
from physiotorch.records import Kind
from physiotorch.signals.batch import Place
from physiotorch.signals.rate import FS, WINDOW_S
from physiotorch.signals.spans import Span

LIKELY = 0.5  # a window counts as good from this `p_good` on: more likely good than bad
SHORTEST_ARTIFACT_S = 0.75  # about one pulse
PRESSURES = ("systolic", "diastolic", "mean")
MEASURES = ("duration_s", *INDICES, "grade", *PRESSURES, "valid")
ROUNDING = 1e-6  # in windows; keeps floating-point error from dropping the last window
NO_CHANNEL = 2**30  # an index beyond any row's channels
# A window that was not graded counts as missing. The padding of any other field is 0.
PADDING = {"channel": NO_CHANNEL, "fault": FAULT_NAMES.index("missing"), "artifact": True, "onset_s": torch.inf}


class GradedRows(NamedTuple):
    """Some waves of a batch of `Signals`, with a row for each."""

    places: list[Place]
    grades: Grades  # (row, window, ...)
    pulses: Table  # a `pulse_table`, with each pulse's indices and grade


@dataclass(frozen=True, eq=False)
class QualityRows:
    """A row is a record, or a span or a section of one."""

    channel: Tensor  # (row, wave): its index among the row's cardiac channels
    start_s: Tensor  # (row,): of the first window
    windows: Tensor  # (row,): how many there are

    p_good: Tensor  # (row, wave, window)
    fault: Tensor  # (row, wave, window): an index into FAULT_NAMES
    artifact: Tensor  # (row, wave, window, TICKS)

    onset_s: Tensor  # (row, wave, pulse)
    measures: Tensor  # (row, wave, pulse, MEASURES): a PPG's pressures are NaN

    @classmethod
    def of(
        cls,
        kinds: Sequence[tuple[Kind, ...]],
        graded: Sequence[GradedRows],
        start_s: Tensor,
        limits_s: Tensor,
        windows: int,
    ) -> "QualityRows":
        """The rows of a batch's items, with the complete pulses that begin within `limits_s` (row, 2).

        Args:
            kinds: of each item's channels.
            graded: any of the waves. Their windows and pulses count from `start_s` (row,).
            windows: how many the batch's signals hold.
        """
        device = start_s.device
        waves = list(map(_wave_channels, kinds))
        width = max(map(len, waves))
        channel = upload([each + (NO_CHANNEL,) * (width - len(each)) for each in waves], device, torch.long)
        p_good = start_s.new_zeros(*channel.shape, windows, dtype=torch.float32)
        fault = torch.full_like(p_good, PADDING["fault"], dtype=torch.uint8)
        artifact = p_good.new_ones(*p_good.shape, TICKS, dtype=torch.bool)

        places = [upload([(i, waves[i].index(j)) for i, j in rows.places], device).unbind(-1) for rows in graded]
        found = [
            _pulses_by_row(rows.pulses, item, start_s, limits_s) for rows, (item, _) in zip(graded, places, strict=True)
        ]
        pulses = max((onset_s.shape[1] for onset_s, _ in found), default=0)
        all_onset_s = start_s.new_full((*channel.shape, pulses), torch.inf)
        all_measures = p_good.new_zeros(*all_onset_s.shape, len(MEASURES))
        for rows, (item, wave), (onset_s, measures) in zip(graded, places, found, strict=True):
            for by_wave, by_row in zip((p_good, fault, artifact), rows.grades, strict=True):
                by_wave[item, wave] = by_row[:, :windows].to(by_wave.dtype)
            all_onset_s[item, wave, : onset_s.shape[1]] = onset_s
            all_measures[item, wave, : onset_s.shape[1]] = measures
        count = whole_windows(limits_s[:, 1] - start_s)
        return cls(channel, start_s, count, p_good, fault, artifact, all_onset_s, all_measures)

    def measure(self, name: str) -> Tensor:
        """(row, wave, pulse)."""
        return self.measures[..., MEASURES.index(name)]

    @lazy
    def window_s(self) -> Tensor:
        """(row, window): the start of each, padded with infinity."""
        window = torch.arange(self.p_good.shape[-1], dtype=torch.float64, device=self.p_good.device)
        return (self.start_s[:, None] + WINDOW_S * window).masked_fill(window >= self.windows[:, None], torch.inf)

    @lazy
    def is_window(self) -> Tensor:
        """(row, wave, window): false for padding."""
        return (self.window_s < torch.inf)[:, None] & (self.channel != NO_CHANNEL)[..., None]

    @lazy
    def is_good(self) -> Tensor:
        """(row, wave, window)."""
        return self.p_good >= LIKELY

    def has_fault(self, names: Sequence[str]) -> Tensor:
        """(row, wave, window)."""
        return constant([name in names for name in FAULT_NAMES], self.fault.device)[self.fault.long()]

    def in_windows(self, by_window: Tensor, time_s: Tensor) -> Tensor:
        """(row, wave, window) at the times (row, wave or 1, time).

        Times after the last whole window take its value, or true if there is no window.
        """
        window = count_before(self.window_s, time_s.flatten(1), or_at=True).view_as(time_s)
        before_any = (self.windows == 0)[:, None, None].expand(-1, by_window.shape[1], 1)
        return take(torch.cat([before_any, by_window], -1), window)

    def of_waves(self, by_channel: Tensor) -> Tensor:
        """(row, channel, ...) -> (row, wave, ...)."""
        return take(by_channel, self.channel)

    def onto(self, by_channel: Tensor, by_wave: Tensor) -> Tensor:
        """`by_channel` (row, channel, n), with `by_wave` (row, wave, n) in place of the waves' values."""
        rows, channels, count = by_channel.shape
        with_spare = torch.cat([by_channel, by_channel.new_empty(rows, 1, count)], 1)  # the padding goes there
        index = self.channel.clamp_max(channels)[..., None].expand_as(by_wave)
        return with_spare.scatter(1, index, by_wave)[:, :-1]

    def artifacts_s(self) -> Tensor:
        """(row, wave, artifact, 2). Very short gaps between them are closed, and then very short ones dropped."""
        least = round(SHORTEST_ARTIFACT_S * TICKS / WINDOW_S)
        marked = (self.artifact & self.is_window[..., None]).flatten(-2)
        if marked.numel():
            clean = F.pad(~marked, (least, least), value=True)  # so that a short clean run at either end stays clean
            marked = long_runs(~long_runs(clean, least)[..., least:-least], least)
        return self.start_s[:, None, None, None] + run_stretches(marked) * (WINDOW_S / TICKS)


def pulse_table(pulses: Pulses) -> Table:
    """(pulse,) each: the times of all rows' pulses, counted from the rows' start, and if arterial their pressures."""
    table = {"row": pulses.row, "whole": pulses.whole}
    table |= {"onset_s": pulses.onset.double() / FS, "duration_s": pulses.length / FS}
    if pulses.arterial is None:
        return table
    return table | measure_pressures(pulses)._asdict() | {"arterial": pulses.arterial[pulses.row]}


def whole_within(pulses: Table, onset_s: Tensor, start_s: Tensor, end_s: Tensor) -> Tensor:
    """(pulse,): the complete pulses of a `pulse_table` that begin in their span. All times are on the record's axis."""
    # Adjacent spans share a sample grid up to rounding. Adding half a sample puts a boundary onset in exactly one.
    time_s = onset_s + 0.5 / FS
    return pulses["whole"] & (time_s >= start_s) & (time_s < end_s)


def whole_windows(duration_s: Tensor) -> Tensor:
    return (duration_s / WINDOW_S + ROUNDING).long()


def windows_in_span(row_start_s: float, span: Span) -> slice:
    """The whole windows of a row that lie in `span`."""
    first = round((span.start_s - row_start_s) / WINDOW_S)
    return slice(first, first + math.floor((span.end_s - span.start_s) / WINDOW_S + ROUNDING))


@cache
def _wave_channels(kinds: tuple[Kind, ...]) -> tuple[int, ...]:
    return tuple(i for i, kind in enumerate(kinds) if kind in PULSATILE)


def _pulses_by_row(table: Table, item: Tensor, start_s: Tensor, limits_s: Tensor) -> tuple[Tensor, Tensor]:
    """The onsets (row, pulse) and measures (row, pulse, MEASURES). `item` (row,) is each row's place in the batch."""
    of_pulse = item[table["row"]]
    onset_s = table["onset_s"] + start_s[of_pulse]
    chosen = whole_within(table, onset_s, *limits_s[of_pulse].unbind(-1))

    unknown = torch.full_like(table["duration_s"], torch.nan)
    columns = {name: table.get(name, unknown).float() for name in MEASURES}
    if "arterial" in table:
        columns |= {name: columns[name].where(table["arterial"], unknown) for name in (*PRESSURES, "valid")}

    # A row's chosen pulses have consecutive ranks among all chosen ones.
    rank = F.pad(chosen, (1, 0)).cumsum(0)
    edges = rank[count_before(table["row"], torch.arange(len(item) + 1, device=item.device))]
    wanted = edges[:-1, None] + torch.arange(most(edges.diff()), device=item.device)
    pulse = count_before(rank[1:], wanted.flatten(), or_at=True)
    pulse = pulse.masked_fill((wanted >= edges[1:, None]).flatten(), len(chosen))
    measures = take(torch.stack(list(columns.values()), -1), pulse)
    return take(onset_s, pulse, torch.inf).view_as(wanted), measures.view(*wanted.shape, len(MEASURES))
