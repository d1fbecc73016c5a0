"""Detect QRS complexes and pulse upstrokes by amplitude alone, for the published segmenter."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.filters import butterworth, slope
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, moving_max, moving_mean, neighbours
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import by_kind, despiked
from physiotorch.signals.rate import CELL, FS, cells, peaks, samples

PRIOR_WEIGHT = {Kind.ECG: 1.0, Kind.ABP: 1.0, Kind.PPG: 0.8, Kind.PRESSURE: 0.6}  # how much each kind is relied on
REFRACTORY_S = 0.2  # the shortest interval between beats
ECG_SHAPE_HZ = (1.5, 30.0)  # keeps the shape of the QRS and T wave, without baseline wander
QRS_HZ = (5.0, 22.0)  # keeps the QRS, and suppresses P and T waves
PULSE_HZ = 10.0  # the low-pass cutoff before a pulse is differentiated
SMOOTHING_S = 0.04  # the radius of the smoothing that merges a QRS's waves into one peak
T_WAVE_S = 0.42  # a T wave or a dicrotic wave follows its beat this closely
P_WAVE_S = 0.28  # and a P wave or an atrial spike leads it by no more
SLOWEST_BEAT_S = 2.5  # the window in which an event is compared with the sharpest and tallest
T_PEAK_S = 0.36  # the latest peak of a T wave after its QRS
BLUNT = 0.5  # curvature for each unit of amplitude: about 0.3 in a T wave, and 1 in a QRS
SHARP = 0.22  # a sharp event has this share of the greatest curvature nearby
HABIT = 0.6  # a pattern is habitual if it occurs at this share of the beats
# A pulse's envelope falls below this share of its peak between beats; an idle sensor's hum or drift does not.
TROUGH = 0.6


def prior_weight(signals: Signals) -> Tensor:
    """(batch, channel), 0 for a channel that does not carry the heartbeat."""
    return by_kind(signals, PRIOR_WEIGHT)


class Events(NamedTuple):
    """(span, channel, cell). A cell without an event has amplitude 0."""

    position: Tensor
    amplitude: Tensor
    rival: Tensor  # the relative height of the tallest neighbor whose P, T or dicrotic wave this event could be


def waves(signals: Signals) -> tuple[Tensor, Tensor]:
    """The waveform whose shape is compared, and the envelope whose peaks are events: both (span, channel, time)."""
    wave = torch.zeros_like(signals.samples)
    burst = torch.zeros_like(signals.samples)
    is_lead = signals.is_kind(Kind.ECG)
    is_pulse = ~is_lead & (prior_weight(signals) > 0)
    leads = despiked(signals)[is_lead]
    wave[is_lead] = butterworth(leads, FS, *ECG_SHAPE_HZ)
    burst[is_lead] = butterworth(leads, FS, *QRS_HZ)
    rise = slope(butterworth(signals.samples[is_pulse], FS, None, PULSE_HZ))
    wave[is_pulse] = rise
    burst[is_pulse] = rise.relu()
    radius = samples(SMOOTHING_S)
    return wave, moving_mean(moving_mean(burst.square_(), radius), radius).sqrt_()


def find_events(signals: Signals, wave: Tensor, envelope: Tensor) -> Events:
    position, amplitude = peaks(envelope)
    inside = (position > 0) & (position < envelope.shape[-1] - 1)
    trough = -moving_max(-envelope.unflatten(-1, (-1, CELL)).amin(-1), 1, 1)
    distinct = signals.is_kind(Kind.ECG)[..., None] | (trough < TROUGH * amplitude)
    amplitude = amplitude * (signals.mask.gather(-1, position) & inside & distinct)
    radius = cells(T_WAVE_S) + 1
    ahead = neighbours(position, radius) - position[..., None]
    amplitude = amplitude * ~(signals.is_kind(Kind.ECG)[..., None] & _impostors(wave, position, amplitude, ahead))
    near = (ahead >= -samples(T_WAVE_S)) & (ahead <= samples(P_WAVE_S)) & (ahead != 0)
    rival = (neighbours(amplitude, radius) * near).amax(-1) / amplitude.clamp_min(TINY)
    return Events(position, amplitude, rival)


def _impostors(wave: Tensor, position: Tensor, amplitude: Tensor, ahead: Tensor) -> Tensor:
    """ECG events that are consistently taller than their own QRS: atrial pacing spikes and tall T waves.

    Where sharp events come in close pairs, the first is an atrial spike that a monitor's filter has widened. Where a
    blunt event closely follows most sharp ones, it is their T wave.
    """
    radius = samples(SMOOTHING_S)
    beat_reach = cells(SLOWEST_BEAT_S / 2)
    neighbor_cells = ahead.shape[-1] // 2
    curvature = excerpts(wave, position, radius, radius).diff(n=2).abs().amax(-1) * (amplitude > 0)
    blunt = curvature < BLUNT * amplitude
    sharpest = moving_max(curvature, beat_reach, beat_reach)
    sharp = ~blunt & (curvature > SHARP * sharpest)
    dominant = ~blunt & (curvature > sharpest / 2)

    def flanked(by: Tensor, earliest_s: float, latest_s: float) -> Tensor:
        """Whether another event of the mask `by` lies between these two times after each event."""
        within = (ahead >= samples(earliest_s)) & (ahead <= samples(latest_s)) & (ahead != 0)
        return (neighbours(by, neighbor_cells) & within).any(-1)

    def habitual(pattern: Tensor) -> Tensor:
        """Whether most of the channel's dominant events show the pattern."""
        return (weighted_mean(pattern.float(), dominant) > HABIT)[..., None]

    spike = sharp & flanked(sharp, 0, P_WAVE_S) & ~flanked(sharp, -P_WAVE_S, 0)
    tall = blunt & (amplitude > moving_max(amplitude, beat_reach, beat_reach) / 2)
    t_wave = tall & flanked(dominant, -T_PEAK_S, 0)
    return (spike & habitual(spike)) | (t_wave & habitual(flanked(tall, 0, T_PEAK_S)))
