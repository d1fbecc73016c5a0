"""Pan and Tompkins' QRS detector (A Real-Time QRS Detection Algorithm, 1985), the single-channel baseline."""

import torch
from torch import Tensor

from physiotorch.beats.batch import BeatBatch
from physiotorch.beats.published.events import REFRACTORY_S, prior_weight
from physiotorch.dsp.filters import butterworth, slope
from physiotorch.dsp.masked import pack
from physiotorch.dsp.windows import excerpts, moving_max, moving_mean
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, peaks, samples

# These are the values of Pan and Tompkins' algorithm.
BAND_HZ = (5.0, 15.0)  # the band with most of the QRS's energy
INTEGRATION_S = 0.15  # the moving window, about as long as the widest QRS
LEARNING_S = 2.0  # the opening stretch that sets the initial signal and noise levels
T_WAVE_S = 0.36  # this soon after a beat, a peak with under half its slope is a T wave
MISSED = 1.66  # after this many mean RR intervals without a beat, search back


def pan_tompkins(signals: Signals) -> BeatBatch:
    """Detect on the first ECG lead; a span without one has no beats. Every beat has confidence 1.

    Departures: the filters are zero-phase, only the integrated signal is thresholded, and the mean interval is a
    running one.
    """
    lead = signals.is_kind(Kind.ECG).int().argmax(-1)
    rows = torch.arange(len(lead), device=lead.device)
    filtered = butterworth(signals.samples[rows, lead], FS, *BAND_HZ)
    steepness = slope(filtered).abs()
    radius = samples(INTEGRATION_S / 2)
    has_ecg = signals.is_kind(Kind.ECG).any(-1)[:, None]
    integrated = moving_mean(steepness.square(), radius) * signals.mask[rows, lead] * has_ecg

    position, height = peaks(integrated)
    order = pack(height > 0)
    position = position.gather(-1, order)
    height = height.gather(-1, order)
    steepest = moving_max(steepness, radius, radius).gather(-1, position)
    kept = _threshold(position.float(), height, steepest, integrated[:, : samples(LEARNING_S)])

    position = position + excerpts(filtered.abs(), position, radius, radius).argmax(-1) - radius
    one_hot = torch.zeros_like(prior_weight(signals)).scatter_(-1, lead[:, None], 1)
    weights = one_hot[:, None].expand(-1, kept.shape[-1], -1)
    return BeatBatch.classic(signals, position.float(), kept, torch.ones_like(height), weights)


def _threshold(position: Tensor, height: Tensor, steepest: Tensor, opening: Tensor) -> Tensor:
    """Walk the peaks (span, n) with adaptive signal and noise levels, and return which are beats."""
    batch, count = height.shape
    signal_level = opening.amax(-1) / 3
    noise_level = opening.mean(-1) / 2
    last_beat = torch.full_like(signal_level, -FS)
    last_slope = torch.zeros_like(signal_level)
    mean_rr = torch.full_like(signal_level, FS)
    # The tallest peak that was rejected since the last beat.
    rejected = torch.zeros(batch, 1, dtype=torch.long, device=height.device)
    rejected_height = torch.zeros_like(signal_level)
    kept = torch.zeros_like(height, dtype=torch.bool)
    for n in range(count):
        peak_time = position[:, n]
        peak_height = height[:, n]
        peak_slope = steepest[:, n]
        threshold = torch.lerp(noise_level, signal_level, 0.25)

        # Search back: if a beat is overdue, accept the tallest rejected peak at half the threshold.
        overdue = (peak_height > 0) & (peak_time - last_beat > MISSED * mean_rr)
        recovered = overdue & (rejected_height > threshold / 2)
        kept.scatter_(-1, rejected, kept.gather(-1, rejected) | recovered[:, None])
        signal_level = torch.lerp(signal_level, rejected_height, 0.25 * recovered)
        last_beat = torch.where(recovered, position.gather(-1, rejected)[:, 0], last_beat)
        rejected_height = rejected_height * ~recovered

        # Classify this peak.
        rr = peak_time - last_beat
        is_t_wave = (rr < samples(T_WAVE_S)) & (peak_slope < last_slope / 2)
        possible = (rr >= samples(REFRACTORY_S)) & ~is_t_wave
        is_beat = possible & (peak_height > threshold)
        kept[:, n] = is_beat

        # Update the running estimates.
        signal_level = torch.lerp(signal_level, peak_height, 0.125 * is_beat)
        noise_level = torch.lerp(noise_level, peak_height, 0.125 * ~is_beat)
        mean_rr = torch.lerp(mean_rr, rr.minimum(2 * mean_rr), 0.125 * is_beat)
        last_beat = torch.where(is_beat, peak_time, last_beat)
        last_slope = torch.where(is_beat, peak_slope, last_slope)
        is_taller = possible & (peak_height > rejected_height)
        rejected = rejected.masked_fill(is_taller[:, None], n)
        rejected_height = torch.where(is_taller, peak_height, rejected_height) * ~is_beat
    return kept
