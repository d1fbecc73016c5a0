"""Pan and Tompkins' QRS detector (A Real-Time QRS Detection Algorithm, 1985), the single-channel baseline."""

import torch
from torch import Tensor

from physiotorch.beats.channels import REFRACTORY_S, Marks, prior_weight
from physiotorch.dsp.filters import butterworth, slope
from physiotorch.dsp.masked import pack
from physiotorch.dsp.windows import excerpts, moving_max, moving_mean
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, peaks, samples

BAND_HZ = (5.0, 15.0)
INTEGRATION_S = 0.15
LEARNING_S = 2.0
T_WAVE_S = 0.36
MISSED = 1.66  # mean intervals without a beat before the search back


def pan_tompkins(signals: Signals) -> Marks:
    """Detect on the first ECG lead; a span without one has no beats. Every beat has confidence 1.

    Departures: the filters are zero-phase, only the integrated signal is thresholded, and the mean interval is a
    running one.
    """
    lead = signals.is_kind(Kind.ECG).int().argmax(-1)
    rows = torch.arange(len(lead), device=lead.device)
    filtered = butterworth(signals.samples[rows, lead], FS, *BAND_HZ)
    steepness, radius = slope(filtered).abs(), samples(INTEGRATION_S / 2)
    integrated = (
        moving_mean(steepness.square(), radius) * signals.mask[rows, lead] * signals.is_kind(Kind.ECG).any(-1)[:, None]
    )

    position, height = peaks(integrated)
    order = pack(height > 0)
    position, height = position.gather(-1, order), height.gather(-1, order)
    steepest = moving_max(steepness, radius, radius).gather(-1, position)
    kept = _threshold(position.float(), height, steepest, integrated[:, : samples(LEARNING_S)])

    position = position + excerpts(filtered.abs(), position, radius, radius).argmax(-1) - radius
    weights = (
        torch.zeros_like(prior_weight(signals)).scatter_(-1, lead[:, None], 1)[:, None].expand(-1, kept.shape[-1], -1)
    )
    return Marks(position.float(), kept, torch.ones_like(height), weights)


def _threshold(position: Tensor, height: Tensor, steepest: Tensor, opening: Tensor) -> Tensor:
    """Walk the peaks (span, n) with adaptive signal and noise levels, and return which are beats."""
    batch, count = height.shape
    signal, noise = opening.amax(-1) / 3, opening.mean(-1) / 2
    last, last_slope = torch.full_like(signal, -FS), torch.zeros_like(signal)
    interval, spare_height = torch.full_like(signal, FS), torch.zeros_like(signal)
    spare = torch.zeros(batch, 1, dtype=torch.long, device=height.device)  # the tallest peak rejected since `last`
    kept = torch.zeros_like(height, dtype=torch.bool)
    for n in range(count):
        at, tall, steep = position[:, n], height[:, n], steepest[:, n]
        threshold = torch.lerp(noise, signal, 0.25)

        recovered = (tall > 0) & (at - last > MISSED * interval) & (spare_height > threshold / 2)
        kept.scatter_(-1, spare, kept.gather(-1, spare) | recovered[:, None])
        signal = torch.lerp(signal, spare_height, 0.25 * recovered)
        last = torch.where(recovered, position.gather(-1, spare)[:, 0], last)
        spare_height = spare_height * ~recovered

        since = at - last
        t_wave = (since < samples(T_WAVE_S)) & (steep < last_slope / 2)
        possible = (since >= samples(REFRACTORY_S)) & ~t_wave
        kept[:, n] = beat = possible & (tall > threshold)
        signal, noise = torch.lerp(signal, tall, 0.125 * beat), torch.lerp(noise, tall, 0.125 * ~beat)
        interval = torch.lerp(interval, since.minimum(2 * interval), 0.125 * beat)
        last, last_slope = torch.where(beat, at, last), torch.where(beat, steep, last_slope)
        better = possible & (tall > spare_height)
        spare, spare_height = spare.masked_fill(better[:, None], n), torch.where(better, tall, spare_height) * ~beat
    return kept
