"""Bursts and upstrokes by their size alone, for the published segmenter."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.channels import prior_weight
from physiotorch.dsp.filters import butterworth, slope
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import TINY, excerpts, moving_max, moving_mean, neighbours
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import despiked
from physiotorch.signals.rate import CELL, FS, cells, peaks, samples

ECG_SHAPE_HZ = (1.5, 30.0)
QRS_HZ = (5.0, 22.0)
PULSE_HZ = 10.0
SMOOTHING_S = 0.04
T_WAVE_S = 0.42  # a T wave or a dicrotic wave follows its beat this closely
P_WAVE_S = 0.28  # and a P wave or an atrial spike leads it by no more
SLOWEST_BEAT_S = 2.5
T_PEAK_S = 0.36
BLUNT = 0.5  # curvature for each unit of amplitude: about 0.3 in a T wave, and 1 in a QRS
SHARP = 0.22  # of the greatest curvature nearby
HABIT = 0.6  # share of the beats
TROUGH = 0.6  # a pulse stops rising between beats; the hum or drift of an idle sensor does not


class Events(NamedTuple):
    """(span, channel, cell). A cell without an event has amplitude 0."""

    position: Tensor
    amplitude: Tensor
    rival: Tensor  # the tallest neighbour that this event could be a side wave of, relative to it


def waves(signals: Signals) -> tuple[Tensor, Tensor]:
    """The waveform whose shape is compared, and the envelope whose peaks are events: both (span, channel, time)."""
    wave, burst = torch.zeros_like(signals.samples), torch.zeros_like(signals.samples)
    ecg, pulse = signals.is_kind(Kind.ECG), ~signals.is_kind(Kind.ECG) & (prior_weight(signals) > 0)
    leads = despiked(signals)[ecg]
    wave[ecg], burst[ecg] = butterworth(leads, FS, *ECG_SHAPE_HZ), butterworth(leads, FS, *QRS_HZ)
    wave[pulse] = rise = slope(butterworth(signals.samples[pulse], FS, None, PULSE_HZ))
    burst[pulse] = rise.relu()
    radius = samples(SMOOTHING_S)
    return wave, moving_mean(moving_mean(burst.square_(), radius), radius).sqrt_()


def find_events(signals: Signals, wave: Tensor, envelope: Tensor) -> Events:
    position, amplitude = peaks(envelope)
    whole = (position > 0) & (position < envelope.shape[-1] - 1)
    trough = -moving_max(-envelope.unflatten(-1, (-1, CELL)).amin(-1), 1, 1)
    distinct = signals.is_kind(Kind.ECG)[..., None] | (trough < TROUGH * amplitude)
    amplitude = amplitude * (signals.mask.gather(-1, position) & whole & distinct)
    radius = cells(T_WAVE_S) + 1
    ahead = neighbours(position, radius) - position[..., None]
    amplitude = amplitude * ~(signals.is_kind(Kind.ECG)[..., None] & _impostors(wave, position, amplitude, ahead))
    near = (ahead >= -samples(T_WAVE_S)) & (ahead <= samples(P_WAVE_S)) & (ahead != 0)
    rival = (neighbours(amplitude, radius) * near).amax(-1) / amplitude.clamp_min(TINY)
    return Events(position, amplitude, rival)


def _impostors(wave: Tensor, position: Tensor, amplitude: Tensor, ahead: Tensor) -> Tensor:
    """ECG events that outgrow the QRS that they belong to, beat after beat.

    Where sharp events come in close pairs, the first is an atrial spike that a monitor's filter has widened. Where a
    blunt event closely follows most sharp ones, it is their T wave.
    """
    radius, reach, around = samples(SMOOTHING_S), cells(SLOWEST_BEAT_S / 2), ahead.shape[-1] // 2
    curvature = excerpts(wave, position, radius, radius).diff(n=2).abs().amax(-1) * (amplitude > 0)
    blunt = curvature < BLUNT * amplitude
    sharpest = moving_max(curvature, reach, reach)
    sharp, leading = ~blunt & (curvature > SHARP * sharpest), ~blunt & (curvature > sharpest / 2)

    def flanked(by: Tensor, earliest_s: float, latest_s: float) -> Tensor:
        within = (ahead >= samples(earliest_s)) & (ahead <= samples(latest_s)) & (ahead != 0)
        return (neighbours(by, around) & within).any(-1)

    def habitual(pattern: Tensor) -> Tensor:
        return (weighted_mean(pattern.float(), leading) > HABIT)[..., None]

    spike = sharp & flanked(sharp, 0, P_WAVE_S) & ~flanked(sharp, -P_WAVE_S, 0)
    tall = blunt & (amplitude > moving_max(amplitude, reach, reach) / 2)
    t_wave = tall & flanked(leading, -T_PEAK_S, 0)
    return (spike & habitual(spike)) | (t_wave & habitual(flanked(tall, 0, T_PEAK_S)))
