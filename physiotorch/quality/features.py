"""The features of each 6 s window. None depends on gain or offset, except the CONDITIONS of an arterial pressure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.masked import as_float, rows_at, sorted_values
from physiotorch.dsp.windows import TINY
from physiotorch.quality.agreement import AGREEMENT, Heartbeats, qrs_agreement
from physiotorch.quality.conditions import CONDITIONS, find_conditions, pulse_measures
from physiotorch.quality.faults import RHYTHM_FAULTS, SHAPE_FAULTS, pulse_faults
from physiotorch.quality.indices import INDICES, Indices
from physiotorch.quality.pulses import STRIDE, Pulses
from physiotorch.quality.templates import PERIOD_S, autocorrelation
from physiotorch.signals.rate import WINDOW_S, samples

TICKS = 24  # evenly spaced instants per window, 0.25 s apart; each takes the faults of the pulse that it falls in
GREATEST_SKEW = 1.5  # the cap on `asymmetry`: a still sharper upstroke is no sign of better quality
CLIPPED_SHARE = 0.25  # a pulse is an artifact if more than this share of it is clipped

PAPER_INPUTS = (*INDICES, "qsqi", "pulses")  # the six inputs of Li and Clifford's network
PULSE_FAULTS = (*SHAPE_FAULTS, *RHYTHM_FAULTS)
SHARES = (*PAPER_INPUTS, "live", "covered", "periodicity", "slope_periodicity")
BETTER_WHEN_HIGH = (*SHARES, "asymmetry", *AGREEMENT)


def summaries(faults: Sequence[str]) -> list[str]:
    """The names of the window features that summarize these per-pulse faults."""
    return [f"{summary}_{fault}" for summary in ("mean", "worst") for fault in faults]


FEATURES = (
    *SHARES,
    "noise",
    "swell",
    *summaries(SHAPE_FAULTS),
    *summaries(RHYTHM_FAULTS),
    "asymmetry",
    *AGREEMENT,
    *CONDITIONS,
)


class Features(NamedTuple):
    windows: Tensor  # (row, window, FEATURES), for consecutive windows from the start of the rows
    ticks: Tensor  # (row, window, TICKS, PULSE_FAULTS)
    spoilt: Tensor  # (row, window, TICKS): missing, flat or clipped


def feature(windows: Tensor, name: str) -> Tensor:
    """(..., FEATURES) -> (...)."""
    return windows[..., FEATURES.index(name)]


def window_features(pulses: Pulses, indices: Indices, beats: Heartbeats | None) -> Features:
    pulse, covered = pulse_at_ticks(pulses)

    def at_ticks(by_pulse: Table, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """(row, window, TICKS, name), and its mean over the ticks that a pulse covers."""
        columns = torch.stack([by_pulse[name] for name in names], -1)
        values = rows_at(F.pad(columns, (0, 0, 1, 0)), pulse + 1)  # the added row is for ticks before the first pulse
        total = (values * covered[..., None]).sum(-2)
        return values, total / covered.sum(-1, keepdim=True).clamp_min(1)

    faults, mean_faults = at_ticks(pulse_faults(pulses, indices), PULSE_FAULTS)
    faults = torch.where(covered[..., None], faults, mean_faults[..., None, :])
    worst_faults = sorted_values(faults, -2)[..., -TICKS // 4 :, :].mean(-2)  # the mean of the worst quarter
    features = dict(zip(summaries(PULSE_FAULTS), (*mean_faults.unbind(-1), *worst_faults.unbind(-1)), strict=True))
    features["live"] = pulses.in_windows(as_float(pulses.live)).mean(-1)
    features["covered"] = covered.float().mean(-1)
    features |= _paper_inputs(pulses, indices) | _wave_features(pulses) | qrs_agreement(pulses, beats)

    measures = pulse_measures(pulses, indices.wave)
    _, mean_measures = at_ticks(measures, list(measures))
    window_measures = dict(zip(measures, mean_measures.unbind(-1), strict=True))
    features |= find_conditions(pulses, features | window_measures)

    clipped = faults[..., PULSE_FAULTS.index("clipped")] > math.log(CLIPPED_SHARE)
    spoilt = (clipped & covered) | ~pulses.live[:, _tick_samples(pulses)]
    return Features(torch.stack([features[name] for name in FEATURES], -1), faults, spoilt)


def pulse_at_ticks(pulses: Pulses) -> tuple[Tensor, Tensor]:
    """(row, window, TICKS): the last pulse to start before each tick, and whether it is whole and lasts until then."""
    rows, size = pulses.live.shape
    # The rows are laid end to end, so that one search serves all.
    ticks = _tick_samples(pulses) + size * torch.arange(rows, device=pulses.live.device)[:, None, None]
    starts = pulses.row * size + pulses.onset
    pulse = torch.searchsorted(starts, ticks, right=True) - 1
    ends = F.pad(starts + pulses.length * pulses.whole, (0, 1))  # the added 0 is for ticks before the first pulse
    return pulse, ticks < ends[pulse]


def _tick_samples(pulses: Pulses) -> Tensor:
    """(window, TICKS): the sample at the middle of each tick."""
    middles = (torch.arange(pulses.windows * TICKS, device=pulses.live.device) + 0.5) * (samples(WINDOW_S) / TICKS)
    return middles.long().view(pulses.windows, TICKS)


def _paper_inputs(pulses: Pulses, indices: Indices) -> Table:
    """(row, window) each: the complete pulses' mean SQIs, the share that is acceptable or better, and their number."""
    acceptable = indices.grade[:, None] > 0
    by_pulse = torch.cat([indices.sqi, acceptable, torch.ones_like(acceptable)], -1)
    *sums, count = pulses.sum_by_window(by_pulse * pulses.whole[:, None]).unbind(-1)
    means = [total / count.clamp_min(1) for total in sums]
    return dict(zip(PAPER_INPUTS, (*means, count), strict=True))


def _wave_features(pulses: Pulses) -> Table:
    """(row, window) each: the features that do not need pulse onsets."""
    wave = pulses.in_windows(pulses.pulsatile, STRIDE)
    smooth = pulses.in_windows(pulses.smooth)
    spread = _deviation(wave).clamp_min(TINY)
    noise = _deviation(pulses.in_windows(pulses.signal) - smooth) / spread  # what lies above the pulse band
    swell = _deviation(smooth) / spread  # grows with baseline wander
    rise = F.normalize(wave.diff(), dim=-1, eps=TINY)
    slope_skew = rise.pow(3).sum(-1) * rise.shape[-1] ** 0.5  # positive for a pulse, which rises faster than it falls
    return {
        "periodicity": _periodicity(wave),
        "slope_periodicity": _periodicity(rise),
        "noise": noise.clamp(0.1, 10).log(),
        "swell": swell.clamp(0.5, 10).log(),
        "asymmetry": slope_skew.clamp(-1, GREATEST_SKEW),
    }


def _deviation(x: Tensor) -> Tensor:
    """The same as `x.std(-1)`, but several times faster on a CPU."""
    centered = x - x.mean(-1, keepdim=True)
    return torch.linalg.vector_norm(centered, dim=-1) / math.sqrt(x.shape[-1] - 1)


def _periodicity(wave: Tensor) -> Tensor:
    """The highest autocorrelation after its first zero crossing."""
    curve = autocorrelation(wave, samples(PERIOD_S[1]) // STRIDE)
    past_first_zero = (curve < 0).cumsum(-1) > 0
    return (curve * past_first_zero).amax(-1)
