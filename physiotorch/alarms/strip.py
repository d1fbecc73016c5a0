"""The signals that lead up to a batch of alarms, and the moments at which they are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.types import AlarmType
from physiotorch.analysis import Analyzer, BatchAnalysis
from physiotorch.analysis.tensors import Segmentation, assessment_of, segmentation_of
from physiotorch.beats import FRAME, usual_delay
from physiotorch.devices import upload
from physiotorch.dsp.filters import slope, steep_band
from physiotorch.dsp.masked import intervals, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, moving_max, moving_mean, unit_shape
from physiotorch.dtw.shapes import mean_shapes, shapes_at, warped_match
from physiotorch.lazy import lazy
from physiotorch.quality import LIKELY
from physiotorch.records import Kind, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import view
from physiotorch.signals import Signals
from physiotorch.signals.batch import single_channels, stack_records
from physiotorch.signals.rate import CELL, FS, WINDOW_S, samples
from physiotorch.signals.spans import Span

LENGTH = 704 * CELL
HISTORY_S = LENGTH / FS
RECENT_S = 16.0
MOMENTS, MOMENT_S = 40, 0.256  # a monitor alarms within 10 s of the event
TRANSIT_S = 0.4  # at its usual delay, a pulse has risen this long after its beat
QUALITY_WINDOWS, RECENT_WINDOWS = 6, 2
QUALITY_S = QUALITY_WINDOWS * WINDOW_S
LIVE_S = 3.0
LEAD_HZ, PULSE_HZ = (1.5, 25.0, 40.0), (0.4, 8.0, 14.0)
ENVELOPE_S, BEAT_S = 0.04, 0.1
REFERENCE_BEATS, SURE = 20, 0.7  # the earliest sure beats show the patient before the event, however long it lasts
MEMBER = 0.8  # correlation with the template
STRIDE = 2
LIKENESS_S, STRETCH_S, REFERENCE_STRETCHES = 1.8, 6.0, 4
LONG_AGO = -1e6


@dataclass(frozen=True)
class Strip:
    """Tensors are (alarm, channel, ...). Time counts in samples at `FS`, and ends at the alarm."""

    type: Tensor  # (alarm,) counted in AlarmType
    spans: list[Span]  # the graded end of each record, with the rest of its history as context
    analysis: BatchAnalysis

    @classmethod
    def before(cls, alarms: Sequence[tuple[Record, AlarmType]], device: torch.device, analyzer: Analyzer) -> "Strip":
        """Each record ends at its alarm."""
        spans = [_history(record) for record, _ in alarms]
        signals = stack_records([span.record for span in spans], LENGTH, device)
        number = upload([list(AlarmType).index(alarm_type) for _, alarm_type in alarms], device)
        return cls(number, spans, BatchAnalysis(analyzer, signals, pulses_from=LENGTH - samples(QUALITY_S)))

    @property
    def signals(self) -> Signals:
        return self.analysis.signals

    @lazy
    def together(self) -> Segmentation:
        """(alarm, ...): the beats of all channels, as in the tables."""
        return segmentation_of(self.analysis)

    @lazy
    def alone(self) -> Segmentation:
        """Those of each channel on its own, so that none can speak for another."""
        alarms, channels, _ = self.signals.samples.shape
        each = single_channels(self.signals, list(product(range(alarms), range(channels))))
        found = segmentation_of(BatchAnalysis(self.analysis.analyzer, each))
        return Segmentation._make(field.unflatten(0, (alarms, channels)) for field in found)

    @lazy
    def p_good(self) -> Tensor:
        """(alarm, channel, window) over the last QUALITY_S; 0 for a lead."""
        return assessment_of(self.analysis, self.analysis.quality).p_good

    @lazy
    def extra_delay(self) -> Tensor:
        """(alarm, channel, 1): by how much a pulse channel's delay before the event exceeds the usual one."""
        _, marks = self.analysis.reading
        assert marks.delay is not None
        measured = marks.delay[..., round(HISTORY_S - RECENT_S)]
        return (measured - usual_delay(self.signals)).nan_to_num()[..., None]

    @lazy
    def moments(self) -> Tensor:
        """(MOMENTS,) samples, the last being the alarm."""
        return LENGTH - 1 - samples(MOMENT_S) * torch.arange(MOMENTS - 1, -1, -1, device=self.signals.device)

    @lazy
    def pulse_moments(self) -> Tensor:
        """(alarm, channel, MOMENTS): when each channel has shown what the heart did by each moment, or the alarm."""
        transit = (samples(TRANSIT_S) + self.extra_delay).round().long()
        return (self.moments + transit).clamp_max(LENGTH - 1)

    def windows(self, x: Tensor, duration_s: float, stride: int = 1, late: bool = False) -> Tensor:
        """(alarm, channel, time) -> (..., MOMENTS, window): the stretch up to each moment, or if `late` its pulse."""
        ends = self.pulse_moments if late else self.moments.expand(*x.shape[:-1], -1)
        return excerpts(x, ends, samples(duration_s), 0, stride)

    def within(self, position: Tensor, duration_s: float) -> Tensor:
        """(..., n) -> (..., MOMENTS, n): whether each position lies in the stretch up to each moment."""
        age = self.moments[:, None] - position[..., None, :]
        return (age >= 0) & (age < samples(duration_s))

    def mean(self, by_frame: Tensor, duration_s: float, late: bool = False) -> Tensor:
        """(..., frame) -> (..., MOMENTS): the mean over each of those `windows`."""
        ends = self.pulse_moments if late else self.moments.expand(*by_frame.shape[:-1], -1)
        return excerpts(by_frame, ends // FRAME, (samples(duration_s) - FRAME) // FRAME, 0).mean(-1)

    @lazy
    def is_lead(self) -> Tensor:
        """(alarm, channel, 1)."""
        return self.signals.is_kind(Kind.ECG)[..., None]

    @lazy
    def leads(self) -> Tensor:
        """(alarm, channel, MOMENTS): the ECG leads that have a signal."""
        return self.is_lead & self._live

    @lazy
    def pulses(self) -> Tensor:
        return ~self.is_lead & self._live

    @lazy
    def _live(self) -> Tensor:
        return self.mean(self.signals.mask[..., ::FRAME].float(), LIVE_S) > LIKELY

    @lazy
    def wave(self) -> Tensor:
        """(alarm, channel, time): a lead without wander and hum, and the slope of a pulse."""
        x = self.signals.samples
        return torch.where(self.is_lead, steep_band(x, FS, *LEAD_HZ), slope(steep_band(x, FS, *PULSE_HZ)))

    @lazy
    def envelope(self) -> Tensor:
        """(alarm, channel, time) in the heights of the patient's own beats."""
        height = moving_mean(self.wave.square(), samples(ENVELOPE_S)).sqrt()
        usual = quantile(self._at_beats(height), self.reference)[..., None]
        return height / torch.where(usual > 0, usual, height.amax(-1, keepdim=True)).clamp_min(TINY)

    @lazy
    def position(self) -> Tensor:
        """(alarm, channel, beat): the QRS of each beat that a channel shows alone."""
        return (self.alone.time_s * FS).float() - self.extra_delay

    @lazy
    def confidence(self) -> Tensor:
        return self.alone.confidence * self.alone.mask

    @lazy
    def beat_trust(self) -> Tensor:
        return self.alone.trust[:, :, 0].gather(-1, self._seen_at // FRAME)

    @lazy
    def believed(self) -> Tensor:
        return self.confidence >= LIKELY

    @lazy
    def reference(self) -> Tensor:
        """(alarm, channel, beat): those that stand for the patient's usual ones.

        A channel's few sure beats may be the P waves of the event. Then its earliest ones serve, sure or not.
        """
        sure = self.confidence * self.beat_trust > SURE
        usual = torch.where(sure.sum(-1, keepdim=True) >= REFERENCE_BEATS, sure, self.believed)
        return usual & (usual.cumsum(-1) <= REFERENCE_BEATS)

    @lazy
    def shapes(self) -> Tensor:
        """(alarm, channel, beat, time)."""
        return shapes_at(self.wave, self._seen_at)

    @lazy
    def match(self) -> Tensor:
        """(alarm, channel, beat): the warped correlation with the commonest of the usual beats."""
        shapes = self.shapes
        template = unit_shape(quantile(shapes.mT, self.reference[..., None, :].expand_as(shapes.mT))[..., None, :])
        members = self.reference & ((shapes @ template.mT)[..., 0] > MEMBER)
        with_median = torch.cat([template, shapes], -2)  # which stands in where no beat is a member
        template = mean_shapes(with_median, F.pad(members, (1, 0), value=True)[..., None, :].float())
        pairs = (x.flatten(0, 2)[:, None] for x in (shapes, template.expand_as(shapes)))
        return warped_match(*pairs).view(self.position.shape) * template.any(-1)

    @lazy
    def beat_size(self) -> Tensor:
        """(alarm, channel, beat) in usual beats."""
        return self._at_beats(self.envelope)

    @lazy
    def usual_interval(self) -> Tensor:
        """(alarm, channel, 1) in samples."""
        gap, counted = intervals(self.position, self.believed)
        return quantile(gap, counted & self.reference, default=FS)[..., None]

    @lazy
    def likeness(self) -> Tensor:
        """(alarm, channel, MOMENTS): how well the last two seconds correlate with the earliest readable stretches."""
        wave, width, step = self.wave, samples(LIKENESS_S + TRANSIT_S), samples(STRETCH_S)
        starts = torch.arange(0, LENGTH - samples(RECENT_S) - step, step, device=wave.device)
        trust = self.alone.trust[:, :, 0].unfold(-1, step // FRAME, 1)[..., starts // FRAME, :].mean(-1)
        ahead = self.position[..., None, :] - starts[:, None]
        beating = ((ahead >= 0) & (ahead < step) & self.believed[..., None, :]).sum(-1) > 1
        lateness = starts / (100 * LENGTH)  # breaks ties in favour of the earliest
        order = (trust.clamp_max(SURE) * beating - lateness).topk(REFERENCE_STRETCHES).indices
        past = unit_shape(excerpts(wave, starts[order], 0, step + width, STRIDE).unfold(-1, width // STRIDE + 1, 1))
        now = unit_shape(self.windows(wave, LIKENESS_S + TRANSIT_S, STRIDE, late=True))
        best = (now[:, :, None] @ past.mT).amax(-1).mT
        return quantile(best, beating.gather(-1, order)[..., None, :].expand_as(best), 0.7)

    @property
    def was_good(self) -> Tensor:
        """(alarm, channel, 1): the quality of a pulse wave before the event."""
        return self.p_good[..., :-RECENT_WINDOWS].mean(-1, keepdim=True)

    def size(self, duration_s: float, late: bool = False) -> Tensor:
        """(alarm, channel, MOMENTS): the tallest event in each stretch, in usual beats."""
        return self.windows(self.envelope, duration_s, late=late).amax(-1)

    def trust(self, duration_s: float, late: bool = False) -> Tensor:
        """(alarm, channel, MOMENTS): the beat network's trust in each channel."""
        return self.mean(self.alone.trust[:, :, 0], duration_s, late)

    def over_beats(self, values: Tensor, duration_s: float) -> Tensor:
        """(alarm, channel, beat) -> (alarm, channel, MOMENTS): the mean over the beats of each stretch."""
        return weighted_mean(
            values[..., None, :], self.within(self.position, duration_s) * self.confidence[..., None, :]
        )

    def rate(self, position: Tensor, chosen: Tensor, count: int) -> Tensor:
        """(..., n) -> (..., MOMENTS): beats a minute over the last `count` intervals, the open one too if slower."""
        times = torch.where(chosen, position.float(), torch.inf).sort(-1).values
        now = self.moments.float().expand(*times.shape[:-1], -1).contiguous()
        passed, times = torch.searchsorted(times, now, right=True), F.pad(times, (count + 1, 0), value=LONG_AGO)
        last, second, first = (times.gather(-1, passed + ahead) for ahead in (count, 1, 0))
        return 60 * FS * count / torch.maximum(last - first, now - second).clamp_min(1)

    def gap_s(self, chosen: Tensor, ago_s: float) -> Tensor:
        """(alarm, channel, beat) -> (alarm, channel, MOMENTS): between the chosen beats around `ago_s` before each."""
        ahead = self.position[..., None, :] - (self.moments - samples(ago_s))[:, None]
        after = torch.where(chosen[..., None, :] & (ahead >= 0), ahead, torch.inf).amin(-1)
        before = torch.where(chosen[..., None, :] & (ahead < 0), -ahead, LENGTH).amin(-1)
        return (before + after.minimum(LENGTH - self.moments + samples(ago_s))) / FS

    @lazy
    def _seen_at(self) -> Tensor:
        """(alarm, channel, beat): the QRS in a lead, and the upstroke in a pulse."""
        upstroke = (self.alone.time_s * FS).float() + usual_delay(self.signals)[
            ..., None
        ]  # which it assumed when alone
        return upstroke.round().long().clamp(0, LENGTH - 1)

    def _at_beats(self, x: Tensor) -> Tensor:
        return moving_max(x, samples(BEAT_S), samples(BEAT_S)).gather(-1, self._seen_at)


def strongest(values: Tensor, among: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS) -> (alarm, MOMENTS): the greatest of values from 0 to 1 `among` some channels."""
    return (values * among).amax(1)


def weakest(values: Tensor, among: Tensor) -> Tensor:
    """Their least, or 0 where there is no such channel."""
    return torch.where(among, values, 1).amin(1) * among.any(1)


def _history(record: Record) -> Span:
    """A record that is shorter than HISTORY_S is missing before its start."""
    start_s = record.end_s - HISTORY_S
    history = replace(view(record.only(*CARDIAC), start_s, record.end_s), start_s=start_s)
    return Span(history, record.end_s - QUALITY_S, record.end_s)
