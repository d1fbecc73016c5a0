"""The signals that lead up to a batch of alarms, and the moments at which they are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.events import CELL, Events, find_events, waves
from physiotorch.beats.evidence import Evidence, weigh_events
from physiotorch.beats.robust import find_beats
from physiotorch.beats.spans import FS, Marks, Spans, cardiac_channels, samples
from physiotorch.beats.templates import Templates
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts
from physiotorch.quality.assessor import assess
from physiotorch.quality.features import WINDOW_S
from physiotorch.quality.result import LIKELY
from physiotorch.records import Kind, Record

LENGTH = 704 * CELL
HISTORY_S = LENGTH / FS
RECENT_S = 16.0
MOMENTS, MOMENT_S = 40, 0.256  # a monitor alarms within 10 s of the event
QUALITY_WINDOWS, RECENT_WINDOWS = 6, 2
QUALITY_S = QUALITY_WINDOWS * WINDOW_S
LIVE_S = 3.0
USUAL_S = 2.0
LONG_AGO = -1e6


@dataclass(frozen=True)
class Scene:
    """Tensors are (alarm, channel, ...). Time counts in samples at `FS`, and ends at the alarm."""

    spans: Spans
    wave: Tensor
    envelope: Tensor
    events: Events
    evidence: Evidence
    templates: Templates
    beats: Marks
    arterial: Tensor  # (alarm, channel)
    p_good: Tensor  # (alarm, channel, window) over the last QUALITY_S; 0 for a lead

    @classmethod
    def before(cls, records: Sequence[Record], device: torch.device) -> "Scene":
        """Each of `records` ends at its alarm."""
        spans = Spans.stack([replace(record, start_s=record.end_s - HISTORY_S) for record in records], LENGTH, device)
        wave, envelope = waves(spans)
        events = find_events(spans, wave, envelope)
        arterial, p_good = (
            torch.zeros(spans.credit.shape, dtype=torch.bool),
            torch.zeros(*spans.credit.shape, QUALITY_WINDOWS),
        )
        ends = [replace(r.crop(r.end_s - QUALITY_S, r.end_s), start_s=r.end_s - QUALITY_S) for r in records]
        for i, (record, quality) in enumerate(zip(records, assess(ends, device=device), strict=True)):
            for j, channel in enumerate(cardiac_channels(record)):
                arterial[i, j] = channel.kind is Kind.ABP
                if channel.name in quality.channels:
                    p_good[i, j] = quality.p_good[quality.channels.index(channel.name)]
        found = *weigh_events(spans, wave, events), find_beats(spans)
        return cls(spans, wave, envelope, events, *found, arterial.to(device), p_good.to(device))

    @property
    def moments(self) -> Tensor:
        """(MOMENTS,) samples, the last being the alarm."""
        return LENGTH - 1 - samples(MOMENT_S) * torch.arange(MOMENTS - 1, -1, -1, device=self.wave.device)

    def windows(self, x: Tensor, duration_s: float, stride: int = 1, late_s: float = 0.0) -> Tensor:
        """(..., time) -> (..., MOMENTS, window): the stretch up to `late_s` after each moment, or up to the alarm."""
        ends = (self.moments + samples(late_s)).expand(*x.shape[:-1], -1)
        return excerpts(x, ends, samples(duration_s), 0, stride)

    def within(self, position: Tensor, duration_s: float, late_s: float = 0.0) -> Tensor:
        """(..., n) -> (..., MOMENTS, n): whether each position lies in each of those stretches."""
        age = (self.moments + samples(late_s)).clamp_max(LENGTH - 1)[:, None] - position[..., None, :]
        return (age >= 0) & (age < samples(duration_s))

    @cached_property
    def leads(self) -> Tensor:
        """(alarm, channel, MOMENTS): the ECG leads that have a signal."""
        return self.spans.electrical[..., None] & self._live

    @cached_property
    def pulses(self) -> Tensor:
        return ~self.spans.electrical[..., None] & self._live

    @cached_property
    def _live(self) -> Tensor:
        return self.windows(self.spans.live, LIVE_S).float().mean(-1) > LIKELY

    @cached_property
    def believed(self) -> Tensor:
        """(alarm, channel, cell): the events that a channel, on its own, takes for beats."""
        return self.evidence.belief > LIKELY

    @cached_property
    def beat_size(self) -> Tensor:
        """(alarm, channel, 1): the envelope's height at the patient's usual beat."""
        tallest = self.envelope.amax(-1, keepdim=True)
        usual = quantile(self.events.amplitude, self.believed)[..., None]
        return torch.where(usual > 0, usual, tallest).clamp_min(TINY)

    @property
    def was_good(self) -> Tensor:
        """(alarm, channel, 1): the quality of a pulse wave before the event."""
        return self.p_good[..., :-RECENT_WINDOWS].mean(-1, keepdim=True)

    def size(self, duration_s: float, late_s: float = 0.0) -> Tensor:
        """(alarm, channel, MOMENTS): the tallest event in each stretch, in usual beats."""
        return self.windows(self.envelope, duration_s, late_s=late_s).amax(-1) / self.beat_size

    def trust(self, duration_s: float, late_s: float = 0.0) -> Tensor:
        """(alarm, channel, MOMENTS): the segmenter's trust in each channel, from which its weight is made."""
        cells = torch.arange(0, LENGTH, CELL, device=self.wave.device)
        return weighted_mean(self.evidence.trust[..., None, :], self.within(cells, duration_s, late_s).float())

    def usual(self, x: Tensor) -> Tensor:
        """(alarm, channel, time) -> (alarm, channel, 1): the median of its short means."""
        means, live = (part.unfold(-1, samples(USUAL_S), samples(USUAL_S)) for part in (x, self.spans.live))
        return quantile(means.mean(-1), live.all(-1))[..., None].clamp_min(TINY)

    def rate(self, position: Tensor, chosen: Tensor, intervals: int) -> Tensor:
        """(..., n) -> (..., MOMENTS): beats a minute over the last `intervals`, or with the open one if slower."""
        times = torch.where(chosen, position.float(), torch.inf).sort(-1).values
        now = self.moments.float().expand(*times.shape[:-1], -1).contiguous()
        count, times = torch.searchsorted(times, now, right=True), F.pad(times, (intervals + 1, 0), value=LONG_AGO)
        last, second, first = (times.gather(-1, count + ahead) for ahead in (intervals, 1, 0))
        return 60 * FS * intervals / torch.maximum(last - first, now - second).clamp_min(1)


def strongest(values: Tensor, among: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS) -> (alarm, MOMENTS): the greatest of values from 0 to 1 `among` some channels."""
    return (values * among).amax(1)


def weakest(values: Tensor, among: Tensor) -> Tensor:
    """Their least, or 0 where there is no such channel."""
    return torch.where(among, values, 1).amin(1) * among.any(1)
