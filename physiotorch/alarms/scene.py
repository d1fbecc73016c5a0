"""The signals that lead up to a batch of alarms, and the moments at which they are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats import FRAME, Events, Segmentation, Segmenter, find_events, waves
from physiotorch.dsp.masked import quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, moving_max, ramp, unit_shape
from physiotorch.dtw.shapes import shapes_at
from physiotorch.quality import LIKELY, WINDOW_S, Assessor
from physiotorch.records import Kind, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import view
from physiotorch.signals import Signals
from physiotorch.signals.batch import Excerpt, cut, stack_records
from physiotorch.signals.rate import CELL, FS, samples
from physiotorch.signals.spans import BEYOND

LENGTH = 704 * CELL
HISTORY_S = LENGTH / FS
RECENT_S = 16.0
MOMENTS, MOMENT_S = 40, 0.256  # a monitor alarms within 10 s of the event
QUALITY_WINDOWS, RECENT_WINDOWS = 6, 2
QUALITY_S = QUALITY_WINDOWS * WINDOW_S
LIVE_S = 3.0
USUAL_S = 2.0
EVENT_S = 0.064  # an event and the network's peak are the same within this
BELIEF, TRUST = (0.0, 0.6), (0.3, 1.1)  # the network's outputs, on the scales that all alarm models have learnt
MEMBER = 0.8  # correlation with the template
LONG_AGO = -1e6


@dataclass(frozen=True)
class Scene:
    """Tensors are (alarm, channel, ...). Time counts in samples at `FS`, and ends at the alarm."""

    signals: Signals
    beats: Segmentation
    wave: Tensor
    envelope: Tensor
    events: Events
    p_good: Tensor  # (alarm, channel, window) over the last QUALITY_S; 0 for a lead

    @classmethod
    def before(cls, records: Sequence[Record], device: torch.device) -> "Scene":
        """Each of `records` ends at its alarm."""
        ends = [view(record.only(*CARDIAC), record.end_s - HISTORY_S, record.end_s) for record in records]
        gridded = stack_records(
            [replace(end, start_s=end.end_s - HISTORY_S) for end in ends], LENGTH + BEYOND, device, despike=True
        )

        def last(count: int, beyond: int = 0) -> Signals:
            excerpts = [
                Excerpt(i, range(len(own)), LENGTH - count, count + beyond) for i, own in enumerate(gridded.kinds)
            ]
            return cut(gridded, excerpts, count + beyond)

        signals = last(LENGTH)
        wave, envelope = waves(signals)
        p_good = Assessor()(last(samples(QUALITY_S), BEYOND))
        return cls(signals, Segmenter()(signals), wave, envelope, find_events(signals, wave, envelope), p_good)

    @cached_property
    def position(self) -> Tensor:
        """(alarm, beat) of `beats`."""
        return (self.beats.time_s * FS).float()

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
        return self.signals.is_kind(Kind.ECG)[..., None] & self._live

    @cached_property
    def pulses(self) -> Tensor:
        return ~self.signals.is_kind(Kind.ECG)[..., None] & self._live

    @cached_property
    def _live(self) -> Tensor:
        return self.windows(self.signals.mask, LIVE_S).float().mean(-1) > LIKELY

    @cached_property
    def belief(self) -> Tensor:
        """(alarm, channel, cell): how surely a channel, on its own, takes each event for a beat."""
        reach = samples(EVENT_S) // FRAME
        near = moving_max(self.beats.belief, reach, reach).gather(-1, self.events.position // FRAME)
        return ramp(near, *BELIEF) * (self.events.amplitude > 0)

    @cached_property
    def cell_trust(self) -> Tensor:
        """(alarm, channel, cell)."""
        return ramp(self.beats.trust[..., :: CELL // FRAME], *TRUST)

    @cached_property
    def template(self) -> Tensor:
        """(alarm, channel, 1, time): the patient's commonest beat, or zeros where a channel shows none."""
        shapes, members = shapes_at(self.wave, self.events.position), self.believed
        template = shapes.masked_fill(~members[..., None], torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num()
        for _ in range(2):
            members = self.believed & ((shapes @ unit_shape(template).mT)[..., 0] > MEMBER)
            template = members[..., None, :].float() @ shapes
        return unit_shape(template)

    @cached_property
    def believed(self) -> Tensor:
        """(alarm, channel, cell): the events that a channel, on its own, takes for beats."""
        return self.belief > LIKELY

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
        return weighted_mean(self.cell_trust[..., None, :], self.within(cells, duration_s, late_s).float())

    def usual(self, x: Tensor) -> Tensor:
        """(alarm, channel, time) -> (alarm, channel, 1): the median of its short means."""
        means, live = (part.unfold(-1, samples(USUAL_S), samples(USUAL_S)) for part in (x, self.signals.mask))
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
