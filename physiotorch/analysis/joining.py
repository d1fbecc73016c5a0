"""Joining overlapping spans into rows. A batch of `SpanRows` holds the same number of spans for each row, in order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.analysis.spans import PADDING, SpanResult, SpanRows, gather
from physiotorch.beats.delays import DRIFT_S, followed_delay, likeliest_delay
from physiotorch.beats.detector import QUIET_LEVEL
from physiotorch.beats.rows import BY_BEAT, BY_SECOND, BeatRows
from physiotorch.beats.selection import SHORTEST_S
from physiotorch.dsp.masked import previous
from physiotorch.dsp.padded import (
    clipped,
    count_before,
    delayed,
    merged,
    stack_stretches,
    take,
    total,
    trimmed,
    where_true,
)
from physiotorch.quality.grading import Grades
from physiotorch.quality.tables import QualityRows, whole_windows
from physiotorch.records.record import sample_at
from physiotorch.signals.rate import FS, WINDOW_S

# Two spans may time one beat slightly differently, so each also offers the beats this far before its start.
SEAM_S = 0.1
MEETING_S = 2 / FS  # stretches that are closer than this are one
LONGEST_INTERVAL_S = 3.0  # 20 beats a minute


@dataclass(frozen=True, eq=False)
class Traits:
    """What each span tells of its patient."""

    has_size: Tensor  # (span,): beats cover over half of it. Only then is its usual size the size of its beats
    size: Tensor  # (span, channel)
    delay_s: Tensor  # (span, channel): its mean
    delay_votes: Tensor  # (span, channel, LAGS)

    @classmethod
    def of(cls, spans: SpanRows) -> "Traits":
        beats = spans.beats
        covered_s = total(beats.interval_s.clamp_max(LONGEST_INTERVAL_S).nan_to_num())
        is_second = (beats.second_s < torch.inf)[:, None]
        delay_s = total(beats.delay_s.double().where(is_second, 0)) / is_second.sum(-1)
        return cls(covered_s > (beats.end_s - beats.start_s) / 2, spans.size, delay_s.float(), spans.delay_votes)

    @property
    def has_delays(self) -> Tensor:
        return self.delay_votes.flatten(1).any(-1)


@dataclass(frozen=True, eq=False)
class Neighbors:
    """(span, channel) each: what a span learns from the others of its record."""

    size: Tensor  # of the beats, or 0 if there are none
    excess_s: Tensor  # of the patient's delay over the usual one, or 0 if it was never measured
    shift_s: Tensor  # of the span's own delays, if a regular rhythm made it pair pulses with the wrong beats

    @classmethod
    def among(cls, traits: Traits, usual_s: Tensor, has_seams: Tensor) -> "Neighbors":
        """All spans vote on their record's delays. Each then learns from the last span that can tell, or the first.

        Args:
            usual_s: (record, channel) the delay of each channel's kind.
            has_seams: (record,) whether it has several spans.
        """
        by_record = (len(usual_s), -1)
        usual_s = usual_s[:, None]
        votes = traits.delay_votes.unflatten(0, by_record)
        overall_s = likeliest_delay(votes.cumsum(1)[:, -1:], usual_s)
        shift_s = followed_delay(votes, overall_s, overall_s) - likeliest_delay(votes, usual_s)
        shift_s = shift_s * (shift_s.abs() > 2 * DRIFT_S) * has_seams[:, None, None]
        excess_s = traits.delay_s.unflatten(0, by_record) + shift_s - usual_s

        def latest(values: Tensor, can_tell: Tensor) -> Tensor:
            can_tell = can_tell.view(by_record)
            first = (can_tell.cumsum(-1) == 0).sum(-1, keepdim=True)
            return take(values, previous(can_tell).maximum(first)).flatten(0, 1)

        size = latest(traits.size.unflatten(0, by_record), traits.has_size)
        return cls(size, latest(excess_s, traits.has_delays).nan_to_num(), shift_s.flatten(0, 1))


def adapted(spans: SpanRows, neighbors: Neighbors) -> SpanRows:
    """The spans' results, with what they cannot know alone."""
    beats = spans.beats
    is_loud = ((spans.size > QUIET_LEVEL * neighbors.size) & (neighbors.size > 0)).any(-1)
    is_noise = is_loud & ~beats.is_beat.any(-1)
    if_loud_s, otherwise_s = stack_stretches([spans.gaps_if_loud_s, beats.stretches_of("gap")]).unbind(1)
    gaps_s = torch.where(is_noise[:, None, None], if_loud_s, otherwise_s)

    # Without an ECG, a span assumed the usual delay for its main channel. Use this patient's instead.
    has_delays = spans.delay_votes.flatten(1).any(-1, keepdim=True)
    main_channel = total(beats.weights.mT).argmax(-1, keepdim=True)
    time_s = beats.time_s - neighbors.excess_s.gather(-1, main_channel) * ~has_delays
    delay_s = beats.delay_s + (neighbors.shift_s * has_delays)[..., None]
    return replace(spans, beats=replace(beats.with_stretches("gap", gaps_s), time_s=time_s, delay_s=delay_s))


@dataclass(frozen=True, eq=False)
class Seams:
    """Which part of each span goes into its row."""

    limits_s: Tensor  # (row, span, 2), infinite for padding
    seconds: int  # of the longest row
    is_whole: bool  # each row is one span as it was computed, so that there is nothing to cut or join

    @classmethod
    def gather(cls, rows: Sequence[Sequence[SpanResult]], device: torch.device) -> tuple[SpanRows, "Seams"]:
        """The spans of all rows as one batch on `device`, and their seams on the CPU."""
        count = max(map(len, rows))
        results = [row[i] if i < len(row) else None for row in rows for i in range(count)]
        limits_s = [(result.start_s, result.end_s) if result else (torch.inf, torch.inf) for result in results]
        seconds = max(sample_at(row[-1].end_s - row[0].start_s, 1) for row in rows)
        is_whole = count == 1 and all(row[0].is_whole for row in rows)
        seams = cls(torch.tensor(limits_s, dtype=torch.float64).view(-1, count, 2), seconds, is_whole)
        return gather(results, device), seams

    @property
    def start_s(self) -> Tensor:
        return self.limits_s[:, 0, 0]

    @property
    def end_s(self) -> Tensor:
        return self.limits_s[..., 1].nan_to_num(posinf=-torch.inf).amax(-1)

    @property
    def exist(self) -> Tensor:
        """(row,): whether it has several spans."""
        return self.limits_s[:, 1:, 0].isfinite().any(-1)

    def join_beats(self, spans: BeatRows) -> BeatRows:
        if self.is_whole:
            return spans
        start_s, end_s = self.limits_s[..., None].unbind(2)
        time_s = self._by_row(spans.time_s)
        last_s = F.pad(time_s, (1, 0), value=-torch.inf).gather(-1, count_before(time_s, end_s))
        after_last_s = delayed(last_s.mT, -torch.inf).mT + SHORTEST_S
        earliest_s = (start_s - SEAM_S).maximum(after_last_s).maximum(self._by_row(spans.start_s)[..., None])
        beat = where_true(((time_s >= earliest_s) & (time_s < end_s) & (end_s > start_s)).flatten(1))
        fields = {name: self._taken(name, getattr(spans, name), 1, beat) for name in BY_BEAT}

        second = self._steps(spans.start_s, spans.trust.shape[-1], 1.0, self.seconds)
        for name in BY_SECOND:
            values = getattr(spans, name)
            fields[name] = self._taken(name, values, values.ndim - 1, second)

        parts_s = clipped(self._by_row(spans.stretches_s), start_s[..., None, None], end_s[..., None, None])
        stretches_s = merged(parts_s.transpose(1, 2).flatten(2, 3), MEETING_S * self.exist.double()[:, None, None])
        return BeatRows(self.start_s, self.end_s, **fields, stretches_s=trimmed(stretches_s))

    def join_quality(self, spans: QualityRows) -> QualityRows:
        """A span's pulses are only those within its limits."""
        if self.is_whole:
            return spans
        window = self._steps(spans.start_s, spans.p_good.shape[-1], WINDOW_S, int(self.seconds // WINDOW_S))
        fields = {name: self._taken(name, getattr(spans, name), 2, window) for name in Grades._fields}
        pulse = where_true(self._end_to_end(spans.onset_s, 2) < torch.inf)
        fields |= {name: self._taken(name, getattr(spans, name), 2, pulse) for name in ("onset_s", "measures")}
        windows = whole_windows(self.end_s - self.start_s)
        return QualityRows(self._by_row(spans.channel)[:, 0], self.start_s, windows, **fields)

    def _by_row(self, values: Tensor) -> Tensor:
        return values.unflatten(0, self.limits_s.shape[:2])

    def _end_to_end(self, values: Tensor, axis: int) -> Tensor:
        """(row x span, ...) -> (row, ...), with each row's spans one after another along `axis`."""
        return self._by_row(values).movedim(1, axis).flatten(axis, axis + 1)

    def _taken(self, name: str, values: Tensor, axis: int, index: Tensor) -> Tensor:
        return take(
            self._end_to_end(values, axis), index[:, None] if index.ndim == axis else index, PADDING.get(name, 0)
        )

    def _steps(self, first_s: Tensor, width: int, step_s: float, count: int) -> Tensor:
        """(row, count): each step's index `_end_to_end`. The spans hold `width` steps each, from `first_s` on."""
        starts_s = self.limits_s[..., 0]
        middle_s = self.start_s[:, None] + step_s * (torch.arange(count, device=starts_s.device).double() + 0.5)
        span = count_before(starts_s, middle_s) - 1
        skipped = ((starts_s - self._by_row(first_s)) / step_s).round().gather(-1, span)
        step = (skipped + ((middle_s - starts_s.gather(-1, span)) / step_s).floor()).long()
        return (span * width + step).masked_fill((step < 0) | (step >= width), starts_s.shape[1] * width)
