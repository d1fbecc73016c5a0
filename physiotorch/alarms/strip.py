"""The signals that lead up to a batch of alarms, and the measurements that the evidence is built from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.types import AlarmType
from physiotorch.analysis import Analyzer, BatchAnalysis
from physiotorch.analysis.spans import span_times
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
from physiotorch.signals.batch import Staged, single_channels
from physiotorch.signals.rate import CELL, FS, WINDOW_S, samples
from physiotorch.signals.spans import Span

LENGTH = 704 * CELL  # about 90 s, in whole cells of the beat network
HISTORY_S = LENGTH / FS
RECENT_S = 16.0  # the end of the strip, which may hold the event; what comes before is the baseline
MOMENTS = 40  # evidence is taken at this many moments, which span the 10 s in which a monitor must alarm
MOMENT_S = 0.256  # the step between moments, a whole number of samples
TRANSIT_S = 0.4  # at its usual delay, a pulse has risen this long after its beat
QUALITY_WINDOWS = 6  # pulse waves are graded in this many windows before the alarm
RECENT_WINDOWS = 2  # the last of those may hold the event
QUALITY_S = QUALITY_WINDOWS * WINDOW_S
LIVE_S = 3.0  # a channel is live if it has a signal for most of this time

LEAD_HZ = (1.5, 25.0, 40.0)  # pass band and stop frequency: keeps the QRS, removes wander and mains hum
PULSE_HZ = (0.4, 8.0, 14.0)  # the same for a pulse wave: keeps the upstroke, removes most of the breathing
ENVELOPE_S = 0.04  # the RMS window, shorter than a QRS
BEAT_S = 0.1  # a beat's size is the envelope's peak within this distance

REFERENCE_BEATS = 20  # the earliest sure beats stand for the patient before the event, however long it lasts
SURE = 0.7  # a beat is sure if its confidence times its channel's trust exceeds this
MEMBER = 0.8  # the correlation with the median shape that a beat needs to join the template

LIKENESS_S = 1.8  # the recent signal that is compared with the baseline, a few beats long
STRETCH_S = 6.0  # the baseline is searched in stretches of this length
REFERENCE_STRETCHES = 4  # how many of them are searched
LIKENESS_QUANTILE = 0.7  # over those stretches; high, so that a noisy one does not lower the result
STRIDE = 2  # every second sample is enough for these correlations
LONG_AGO = -1e6  # the position of a padding beat, which makes the rate about 0


class StagedAlarms(NamedTuple):
    """A batch of alarms, ready for a device."""

    signals: Staged
    by_alarm: Tensor  # (alarm, 5) float64: the `span_times`, and then an index into AlarmType

    @classmethod
    def of(cls, spans: Sequence[Span], types: Sequence[AlarmType], device: torch.device) -> "StagedAlarms":
        """The spans are from `history_span`."""
        numbers = torch.tensor([list(AlarmType).index(alarm_type) for alarm_type in types])
        signals = Staged.of([span.record for span in spans], LENGTH, device)
        return cls(signals, torch.column_stack([span_times(spans), numbers]))


@dataclass(frozen=True)
class Strip:
    """A batch of signals that end at their alarms. Tensors are (alarm, channel, ...); time is in samples at `FS`."""

    type: Tensor  # (alarm,) an index into AlarmType
    times_s: Tensor  # the `span_times`
    analysis: BatchAnalysis

    @classmethod
    def of(cls, alarms: StagedAlarms, analyzer: Analyzer, device: torch.device) -> "Strip":
        by_alarm = upload(alarms.by_alarm, device)
        analysis = BatchAnalysis(analyzer, alarms.signals.to(device), pulses_from=LENGTH - samples(QUALITY_S))
        return cls(by_alarm[:, -1].long(), by_alarm[:, :-1], analysis)

    @property
    def signals(self) -> Signals:
        return self.analysis.signals

    @lazy
    def together(self) -> Segmentation:
        """(alarm, ...): the beats of all channels, as in the tables."""
        return segmentation_of(self.analysis)

    @lazy
    def alone(self) -> Segmentation:
        """The beats of each channel segmented separately, so that channels are independent witnesses."""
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
        measured = self.analysis.detection.beats.delay[..., round(HISTORY_S - RECENT_S)]
        return (measured - usual_delay(self.signals)).nan_to_num()[..., None]

    @lazy
    def moments(self) -> Tensor:
        """(MOMENTS,): the samples at which evidence is taken. The last one is the alarm."""
        return LENGTH - 1 - samples(MOMENT_S) * torch.arange(MOMENTS - 1, -1, -1, device=self.signals.device)

    @lazy
    def pulse_moments(self) -> Tensor:
        """(alarm, channel, MOMENTS): the moments plus each channel's pulse transit time, but not past the alarm."""
        transit = (samples(TRANSIT_S) + self.extra_delay).round().long()
        return (self.moments + transit).clamp_max(LENGTH - 1)

    def windows(self, x: Tensor, duration_s: float, stride: int = 1, late: bool = False) -> Tensor:
        """(alarm, channel, time) -> (..., MOMENTS, window) that end at `moments`, or at `pulse_moments` if `late`."""
        ends = self.pulse_moments if late else self.moments.expand(*x.shape[:-1], -1)
        return excerpts(x, ends, samples(duration_s), 0, stride)

    def within(self, position: Tensor, duration_s: float) -> Tensor:
        """(..., n) -> (..., MOMENTS, n): whether each position lies in the stretch up to each moment."""
        age = self.moments[:, None] - position[..., None, :]
        return (age >= 0) & (age < samples(duration_s))

    def confidence_within(self, duration_s: float) -> Tensor:
        """(alarm, channel, MOMENTS, beat): a beat's confidence if it lies in the stretch up to a moment, else 0."""
        return self.within(self.position, duration_s) * self.confidence[..., None, :]

    def mean(self, by_frame: Tensor, duration_s: float, late: bool = False) -> Tensor:
        """(..., frame) -> (..., MOMENTS): the mean over each of those `windows`."""
        ends = self.pulse_moments if late else self.moments.expand(*by_frame.shape[:-1], -1)
        frames = (samples(duration_s) - FRAME) // FRAME
        return excerpts(by_frame, ends // FRAME, frames, 0).mean(-1)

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
        """(alarm, channel, time): a band-passed ECG lead, or the slope of a band-passed pulse wave."""
        x = self.signals.samples
        return torch.where(self.is_lead, steep_band(x, FS, *LEAD_HZ), slope(steep_band(x, FS, *PULSE_HZ)))

    @lazy
    def envelope(self) -> Tensor:
        """(alarm, channel, time): the RMS amplitude, relative to the patient's usual beat."""
        height = moving_mean(self.wave.square(), samples(ENVELOPE_S)).sqrt()
        usual = quantile(self._at_beats(height), self.reference)[..., None]
        scale = torch.where(usual > 0, usual, height.amax(-1, keepdim=True))
        return height / scale.clamp_min(TINY)

    @lazy
    def position(self) -> Tensor:
        """(alarm, channel, beat): the sample of the QRS of each beat that a channel shows on its own."""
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
        """(alarm, channel, beat): a mask of the beats that represent the patient's usual ones.

        If a channel has few sure beats, they may be P waves during the event. Its earliest beats are used instead.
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
        """(alarm, channel, beat): the correlation with the patient's template, after dynamic time warping."""
        shapes = self.shapes
        is_reference = self.reference[..., None, :].expand_as(shapes.mT)
        median = unit_shape(quantile(shapes.mT, is_reference)[..., None, :])
        members = self.reference & ((shapes @ median.mT)[..., 0] > MEMBER)

        # The median always joins the average, so there is a template even if no beat is a member.
        with_median = torch.cat([median, shapes], -2)
        weights = F.pad(members, (1, 0), value=True)[..., None, :].float()
        template = mean_shapes(with_median, weights)

        beats = shapes.flatten(0, 2)[:, None]
        templates = template.expand_as(shapes).flatten(0, 2)[:, None]
        return warped_match(beats, templates).view(self.position.shape) * template.any(-1)

    @lazy
    def beat_size(self) -> Tensor:
        """(alarm, channel, beat): the amplitude, relative to the patient's usual beat."""
        return self._at_beats(self.envelope)

    @lazy
    def usual_interval(self) -> Tensor:
        """(alarm, channel, 1) in samples."""
        gap, counted = intervals(self.position, self.believed)
        return quantile(gap, counted & self.reference, default=FS)[..., None]

    @lazy
    def likeness(self) -> Tensor:
        """(alarm, channel, MOMENTS): how well the last two seconds correlate with the signal before the event."""
        wave = self.wave
        width = samples(LIKENESS_S + TRANSIT_S)
        step = samples(STRETCH_S)

        # Choose the baseline: the earliest stretches that are trusted and hold at least two beats.
        starts = torch.arange(0, LENGTH - samples(RECENT_S) - step, step, device=wave.device)
        trust = self.alone.trust[:, :, 0].unfold(-1, step // FRAME, 1)[..., starts // FRAME, :].mean(-1)
        offset = self.position[..., None, :] - starts[:, None]
        has_beats = ((offset >= 0) & (offset < step) & self.believed[..., None, :]).sum(-1) > 1
        lateness = starts / (100 * LENGTH)  # breaks ties in favor of the earliest
        chosen = (trust.clamp_max(SURE) * has_beats - lateness).topk(REFERENCE_STRETCHES).indices

        # Slide the recent window along each stretch, and keep its best correlation there.
        stretches = excerpts(wave, starts[chosen], 0, step + width, STRIDE)
        past = unit_shape(stretches.unfold(-1, width // STRIDE + 1, 1))
        now = unit_shape(self.windows(wave, LIKENESS_S + TRANSIT_S, STRIDE, late=True))
        best = (now[:, :, None] @ past.mT).amax(-1).mT
        counted = has_beats.gather(-1, chosen)[..., None, :].expand_as(best)
        return quantile(best, counted, LIKENESS_QUANTILE)

    @property
    def was_good(self) -> Tensor:
        """(alarm, channel, 1): the quality of a pulse wave before the event."""
        return self.p_good[..., :-RECENT_WINDOWS].mean(-1, keepdim=True)

    def size(self, duration_s: float, late: bool = False) -> Tensor:
        """(alarm, channel, MOMENTS): the largest deflection in each stretch, relative to the usual beat."""
        return self.windows(self.envelope, duration_s, late=late).amax(-1)

    def trust(self, duration_s: float, late: bool = False) -> Tensor:
        """(alarm, channel, MOMENTS): the beat network's trust in each channel."""
        return self.mean(self.alone.trust[:, :, 0], duration_s, late)

    def over_beats(self, values: Tensor, duration_s: float) -> Tensor:
        """(alarm, channel, beat) -> (alarm, channel, MOMENTS): the mean over the beats of each stretch."""
        return weighted_mean(values[..., None, :], self.confidence_within(duration_s))

    def rate(self, position: Tensor, chosen: Tensor, count: int) -> Tensor:
        """(..., n) -> (..., MOMENTS): the rate per minute over the last `count` intervals between `chosen` beats.

        The time since the last beat counts as an interval if that gives a slower rate, so a pause lowers it at once.
        """
        times = torch.where(chosen, position.float(), torch.inf).sort(-1).values
        now = self.moments.float().expand(*times.shape[:-1], -1).contiguous()
        beats_so_far = torch.searchsorted(times, now, right=True)
        padded = F.pad(times, (count + 1, 0), value=LONG_AGO)
        first = padded.gather(-1, beats_so_far)
        second = padded.gather(-1, beats_so_far + 1)
        last = padded.gather(-1, beats_so_far + count)
        return 60 * FS * count / torch.maximum(last - first, now - second).clamp_min(1)

    def gap_s(self, chosen: Tensor, ago_s: float) -> Tensor:
        """(alarm, channel, MOMENTS): the gap between `chosen` beats that spans the time `ago_s` before each moment."""
        offset = self.position[..., None, :] - (self.moments - samples(ago_s))[:, None]
        to_next = torch.where(chosen[..., None, :] & (offset >= 0), offset, torch.inf).amin(-1)
        to_previous = torch.where(chosen[..., None, :] & (offset < 0), -offset, LENGTH).amin(-1)
        to_alarm = LENGTH - self.moments + samples(ago_s)
        return (to_previous + to_next.minimum(to_alarm)) / FS

    @lazy
    def _seen_at(self) -> Tensor:
        """(alarm, channel, beat): the QRS in a lead, and the upstroke in a pulse."""
        # A pulse wave that is segmented alone is assumed to have the usual delay, so adding it gives the upstroke.
        upstroke = (self.alone.time_s * FS).float() + usual_delay(self.signals)[..., None]
        return upstroke.round().long().clamp(0, LENGTH - 1)

    def _at_beats(self, x: Tensor) -> Tensor:
        return moving_max(x, samples(BEAT_S), samples(BEAT_S)).gather(-1, self._seen_at)


def strongest(values: Tensor, among: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS) -> (alarm, MOMENTS): the greatest of values from 0 to 1 `among` some channels."""
    return (values * among).amax(1)


def weakest(values: Tensor, among: Tensor) -> Tensor:
    """Like `strongest`, but the smallest value, or 0 if there is no such channel."""
    return torch.where(among, values, 1).amin(1) * among.any(1)


def history_span(record: Record) -> Span:
    """The graded end of a record, within its last HISTORY_S. A shorter record counts as missing before its start."""
    start_s = record.end_s - HISTORY_S
    history = replace(view(record.only(*CARDIAC), start_s, record.end_s), start_s=start_s)
    return Span(history, record.end_s - QUALITY_S, record.end_s)
