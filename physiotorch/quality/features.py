"""What the network is told about a 6 s window. Only the conditions of a pressure depend on gain and offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.windows import TINY
from physiotorch.quality.agreement import AGREEMENT, Heartbeats, qrs_agreement
from physiotorch.quality.conditions import CONDITIONS, find_conditions, pulse_measures
from physiotorch.quality.faults import RHYTHM_FAULTS, SHAPE_FAULTS, pulse_faults
from physiotorch.quality.indices import INDICES, Indices
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.templates import PERIOD_S, STRIDE, autocorrelation, pulsatile
from physiotorch.signals.rate import WINDOW_S, samples

TICKS = 24  # instants in a window; each takes the faults of the pulse that it falls in
GREATEST_SKEW = 1.5  # a sharper upstroke is no better
CLIPPED_SHARE = 0.25  # of a pulse, which then counts as an artifact

PAPER_INPUTS = (*INDICES, "qsqi", "pulses")
PULSE_FAULTS = (*SHAPE_FAULTS, *RHYTHM_FAULTS)
SHARES = (*PAPER_INPUTS, "live", "covered", "periodicity", "slope_periodicity")
BETTER_WHEN_HIGH = (*SHARES, "asymmetry", *AGREEMENT)


def summaries(faults: Sequence[str]) -> list[str]:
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
        values = F.pad(torch.stack([by_pulse[name] for name in names], -1), (0, 0, 0, 1))[pulse]
        return values, (values * covered[..., None]).sum(-2) / covered.sum(-1, keepdim=True).clamp_min(1)

    faults, mean_faults = at_ticks(pulse_faults(pulses, indices), PULSE_FAULTS)
    faults = torch.where(covered[..., None], faults, mean_faults[..., None, :])
    worst_faults = faults.mT.topk(TICKS // 4, sorted=False).values.mean(-1)
    features = dict(zip(summaries(PULSE_FAULTS), (*mean_faults.unbind(-1), *worst_faults.unbind(-1)), strict=True))
    features["live"] = pulses.in_windows(pulses.live).float().mean(-1)
    features["covered"] = covered.float().mean(-1)
    features |= _paper_inputs(pulses, indices) | _wave_features(pulses) | qrs_agreement(pulses, beats)

    measures = pulse_measures(pulses, indices.wave)
    _, mean_measures = at_ticks(measures, list(measures))
    features |= find_conditions(pulses, features | dict(zip(measures, mean_measures.unbind(-1), strict=True)))

    clipped = faults[..., PULSE_FAULTS.index("clipped")] > math.log(CLIPPED_SHARE)
    spoilt = (clipped & covered) | ~pulses.live[:, _tick_samples(pulses)]
    return Features(torch.stack([features[name] for name in FEATURES], -1), faults, spoilt)


def pulse_at_ticks(pulses: Pulses) -> tuple[Tensor, Tensor]:
    """(row, window, TICKS): the last pulse to start before each tick, and whether it is whole and lasts until then."""
    rows, size = pulses.live.shape
    ticks = _tick_samples(pulses) + size * torch.arange(rows, device=pulses.live.device)[:, None, None]
    starts = pulses.row * size + pulses.onset
    pulse = torch.searchsorted(starts, ticks, right=True) - 1
    return pulse, ticks < F.pad(starts + pulses.length * pulses.whole, (0, 1))[pulse]


def _tick_samples(pulses: Pulses) -> Tensor:
    middles = (torch.arange(pulses.windows * TICKS, device=pulses.live.device) + 0.5) * (samples(WINDOW_S) / TICKS)
    return middles.long().view(pulses.windows, TICKS)


def _paper_inputs(pulses: Pulses, indices: Indices) -> Table:
    """(row, window) each, over the whole pulses: their mean indices, the share that is acceptable, and their number."""
    acceptable = indices.grade[:, None] > 0
    by_pulse = torch.cat([indices.sqi, acceptable, torch.ones_like(acceptable)], -1)
    *sums, count = pulses.sum_by_window(by_pulse * pulses.whole[:, None]).unbind(-1)
    means = [total / count.clamp_min(1) for total in sums]
    return dict(zip(PAPER_INPUTS, (*means, count), strict=True))


def _wave_features(pulses: Pulses) -> Table:
    """(row, window) each: what can be said without finding pulses."""
    wave = pulses.in_windows(pulsatile(pulses.smooth, pulses.live), STRIDE)
    smooth = pulses.in_windows(pulses.smooth)
    spread = _deviation(wave).clamp_min(TINY)
    noise = _deviation(pulses.in_windows(pulses.signal) - smooth) / spread
    swell = _deviation(smooth) / spread
    rise = F.normalize(wave.diff(), dim=-1, eps=TINY)
    return {
        "periodicity": _periodicity(wave),
        "slope_periodicity": _periodicity(rise),
        "noise": noise.clamp(0.1, 10).log(),
        "swell": swell.clamp(0.5, 10).log(),
        "asymmetry": (rise.pow(3).sum(-1) * rise.shape[-1] ** 0.5).clamp(-1, GREATEST_SKEW),  # a pulse rises fast
    }


def _deviation(x: Tensor) -> Tensor:
    """`x.std(-1)`, which on a CPU takes several times as long."""
    return torch.linalg.vector_norm(x - x.mean(-1, keepdim=True), dim=-1) / math.sqrt(x.shape[-1] - 1)


def _periodicity(wave: Tensor) -> Tensor:
    """The height of the autocorrelation once it has left its first peak."""
    curve = autocorrelation(wave, samples(PERIOD_S[1]) // STRIDE)
    return (curve * ((curve < 0).cumsum(-1) > 0)).amax(-1)
