"""Whether there is a pulse for each QRS, and a QRS for each pulse.

The QRS complexes are found by their energy and not by the beat network, so that a quality model's answers never change
with that network's weights. A wrong one can only withhold support.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.filters import steep_band
from physiotorch.dsp.windows import TINY, excerpts, moving_max, moving_mean, triangular_sum
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.templates import sum_by
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

QRS_HZ = (6.0, 20.0, 32.0)
STEP = 4  # in samples: the times of this file are 32 ms apart
SMOOTHING_S, APART_S, AROUND_S = 0.032, 0.2, 1.0
LEAST_HEIGHT = 0.3  # of the tallest complex around
LAGS_S, TOLERANCE_S = (-0.4, 1.1), 0.032
TRACKING_WINDOWS = 1


def find_qrs(signals: Signals) -> Tensor:
    """(batch, time): true at each QRS of the leads together, of which the one with the least noise counts most."""
    batch, _, length = signals.samples.shape
    found = signals.mask.new_zeros(batch, length)
    if not (places := signals.places(Kind.ECG)).shape[1]:
        return found
    item, channel = places
    wave = steep_band(signals.samples[item, channel], FS, *QRS_HZ).abs() * signals.mask[item, channel]
    height = moving_mean(F.avg_pool1d(wave, STEP, ceil_mode=True), _steps(SMOOTHING_S))
    height = height / moving_max(height, _steps(AROUND_S), _steps(AROUND_S)).clamp_min(TINY)
    weight = signals.mask[item, channel, ::STEP] / (moving_mean(height, _steps(AROUND_S)) + 0.1).pow(4)
    joint = sum_by(item, height * weight, batch) / sum_by(item, weight, batch).clamp_min(TINY)
    found[:, ::STEP] = (joint >= moving_max(joint, _steps(APART_S), _steps(APART_S))) & (joint > LEAST_HEIGHT)
    return found


def qrs_agreement(pulses: Pulses, width: int, windows: int) -> Tensor:
    """(row, window, 2): the share of pulses that follow a QRS, and of QRS that have a pulse; 0 without an ECG."""
    rows = len(pulses.live)
    if pulses.qrs is None:
        return pulses.signal.new_zeros(rows, windows, 2)
    earliest, latest = map(samples, LAGS_S)
    near = F.pad(moving_max(pulses.qrs, *[samples(TOLERANCE_S) + STEP // 2] * 2), (latest, -earliest))
    at = pulses.row * near.shape[-1] + pulses.onset + latest
    by_lag = F.pad(excerpts(near.flatten(), at, latest, -earliest, STEP).float(), (0, 1), value=1)
    window = pulses.row * (windows + 1) + (pulses.onset // width).clamp_max(windows)
    sums = sum_by(window, by_lag, rows * (windows + 1)).view(rows, windows + 1, -1)[:, :-1]
    hits, count = sums[..., :-1], sums[..., -1]
    lag = triangular_sum(hits.mT, TRACKING_WINDOWS).argmax(1)
    hits = hits.gather(-1, lag[..., None])[..., 0]
    complexes = pulses.qrs[:, : width * windows].unflatten(-1, (windows, width)).sum(-1)
    return torch.stack([hits / count.clamp_min(1), (hits / (complexes - 1).clamp_min(1)).clamp_max(1)], -1)


def _steps(seconds: float) -> int:
    return round(samples(seconds) / STEP)
