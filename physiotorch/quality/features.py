"""What the network is told about a 6 s window. Only the conditions of a pressure depend on gain and offset."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch import dtw
from physiotorch.batching import Table
from physiotorch.devices import upload
from physiotorch.dsp.windows import TINY, unit_shape
from physiotorch.quality.agreement import qrs_agreement
from physiotorch.quality.conditions import CONDITIONS, find_conditions, pulse_measures
from physiotorch.quality.indices import Indices, correlation
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.rhythm import FLOOR, RHYTHM_FAULTS, WORST_RATIO, rhythm_faults
from physiotorch.quality.templates import PERIOD_S, STRIDE, autocorrelation, pulsatile, sum_by
from physiotorch.signals.rate import samples

WINDOW_S = 6.0
TICKS = 24  # instants in a window; each takes the faults of the pulse that it falls in
UPSTROKE_S = (0.08, 0.32)  # before and after the onset: the part of a pulse that the rhythm hardly changes
SLOPE_WEIGHT = 10.0  # makes the slope count about as much as the value
WARP_BAND = 4
GREATEST_SKEW, CLIPPED_SHARE = 1.5, 0.25

PAPER_INPUTS = ("sqi1", "sqi2", "sqi3", "sqi4", "qsqi", "pulses")
FAULTS = (
    "direct", "resampled", "segments", "clipped", "warped", "neighbour", "warped_neighbour",
    "height", "height_step", "baseline_step", "detours", "duration", "duration_step", "template",
)  # fmt: skip
AGREEMENT = ("follow_a_qrs", "qrs_followed")
SHARES = (*PAPER_INPUTS, "live", "covered", "periodicity", "slope_periodicity")
BETTER_WHEN_HIGH = (*SHARES, "asymmetry", *AGREEMENT)


def summaries(faults: Sequence[str]) -> list[str]:
    return [f"{summary}_{fault}" for summary in ("mean", "worst") for fault in faults]


FEATURES = (
    *SHARES,
    "noise",
    "swell",
    *summaries(FAULTS),
    *summaries(RHYTHM_FAULTS),
    "asymmetry",
    *AGREEMENT,
    *CONDITIONS,
)


class Features(NamedTuple):
    windows: Tensor  # (row, window, FEATURES), for consecutive windows from the start of the rows
    ticks: Tensor  # (row, window, TICKS, fault) of FAULTS and RHYTHM_FAULTS
    spoilt: Tensor  # (row, window, TICKS): missing, flat or clipped


def window_features(pulses: Pulses, indices: Indices) -> Features:
    width = samples(WINDOW_S)
    rows, windows = len(pulses.live), pulses.live.shape[-1] // width
    per_pulse = torch.cat([indices.sqi, indices.grade[:, None] > 0, torch.ones_like(indices.sqi[:, :1])], -1)
    window = pulses.row * (windows + 1) + pulses.onset // width
    sums = sum_by(window, per_pulse * pulses.whole[:, None], rows * (windows + 1)).view(rows, windows + 1, -1)[:, :-1]
    paper = torch.cat([sums[..., :-1] / sums[..., -1:].clamp_min(1), sums[..., -1:]], -1)
    columns = dict(zip(PAPER_INPUTS, paper.unbind(-1), strict=True))

    pulse, covered = pulse_at_ticks(pulses, windows)
    values = F.pad(torch.cat([_faults(pulses, indices), pulse_measures(pulses, indices.wave)], -1), (0, 0, 0, 1))[pulse]
    mean = (values * covered[..., None]).sum(-2) / covered.sum(-1, keepdim=True).clamp_min(1)
    names = (*FAULTS, *RHYTHM_FAULTS)
    ticks = torch.where(covered[..., None], values, mean[..., None, :])[..., : len(names)]
    worst = ticks.transpose(-1, -2).topk(TICKS // 4, sorted=False).values.mean(-1)
    columns |= zip(summaries(names), (*mean[..., : len(names)].unbind(-1), *worst.unbind(-1)), strict=True)
    columns |= {"live": _in_windows(pulses.live, width, windows).float().mean(-1), "covered": covered.float().mean(-1)}
    columns |= _wave_features(pulses, windows)
    columns |= zip(AGREEMENT, qrs_agreement(pulses, width, windows).unbind(-1), strict=True)
    regularity = columns["mean_neighbour"].exp() - FLOOR, columns["mean_height_step"], columns["asymmetry"]
    conditions = find_conditions(
        pulses, _in_windows(pulses.signal, width, windows), mean[..., len(names) :], *regularity
    )
    columns |= zip(CONDITIONS, conditions.unbind(-1), strict=True)
    clipped = ticks[..., FAULTS.index("clipped")] > math.log(CLIPPED_SHARE)
    spoilt = (clipped & covered) | ~pulses.live[:, _tick_samples(windows, pulses.live.device)]
    return Features(torch.stack([columns[name] for name in FEATURES], -1), ticks, spoilt)


def pulse_at_ticks(pulses: Pulses, windows: int) -> tuple[Tensor, Tensor]:
    """(row, window, TICKS): the last pulse to start before each tick, and whether it is whole and lasts until then."""
    (rows, size), device = pulses.live.shape, pulses.live.device
    ticks = _tick_samples(windows, device) + size * torch.arange(rows, device=device)[:, None, None]
    starts = pulses.row * size + pulses.onset
    pulse = torch.searchsorted(starts, ticks, right=True) - 1
    return pulse, ticks < F.pad(starts + pulses.length * pulses.whole, (0, 1))[pulse]


def _tick_samples(windows: int, device: torch.device) -> Tensor:
    middles = (torch.arange(windows * TICKS, device=device) + 0.5) * (samples(WINDOW_S) / TICKS)
    return middles.long().view(windows, TICKS)


def _faults(pulses: Pulses, indices: Indices) -> Tensor:
    """(pulse, fault) of FAULTS and RHYTHM_FAULTS, each larger for a worse pulse."""
    wave, templates = indices.wave, indices.templates
    shape, height = unit_shape(wave), (wave.amax(-1) - wave.amin(-1)).clamp_min(TINY)
    lead, after = (samples(part_s) for part_s in UPSTROKE_S)
    rising = pulses.cut(pulses.smooth, lead + (templates.length // 2).clamp_max(after), lead, points=16)
    log_rise = (rising.amax(-1) - rising.amin(-1)).clamp_min(TINY).log()

    def usual(values: Tensor) -> Tensor:
        """The mean over the block, in which well graded pulses count most."""
        weight, blocks = indices.grade[:, None] + 0.1, pulses.live.numel() // samples(WINDOW_S) + len(pulses.live)
        sums = sum_by(templates.block, F.pad(values, (0, 1), value=1) * weight, blocks)[templates.block]
        return sums[:, :-1] / sums[:, -1:]

    def nearest(distance: Callable[[Tensor], Tensor]) -> Tensor:
        """The least distance from a pulse nearby. Looking two away keeps bigeminy from being a fault."""
        distances = []
        for by in (1, 2):
            other, exists = pulses.shifted(shape, by)
            from_earlier = distance(other).where(exists, 1)
            distances += [from_earlier, from_earlier.roll(-by)]  # a row's first pulses give its last ones their 1
        return torch.stack(distances).amin(0)

    earlier, _ = pulses.shifted(log_rise, 1)
    steps = wave.diff()
    mismatches = [
        *(1 - indices.sqi).T,
        _warped_distance(shape, templates.shape),
        nearest(lambda other: 1 - correlation(shape, other)),
        nearest(lambda other: _warped_distance(shape, other)),
    ]
    ratios = [
        (log_rise - usual(log_rise[:, None])[:, 0]).abs(),
        (log_rise - earlier).abs(),
        (wave[:, -1] - wave[:, 0]).abs() / height,
        steps.abs().sum(-1) / height - 2,
        (pulses.length / templates.length).log().abs(),
        (pulses.length / pulses.shifted(pulses.length, 1)[0]).log().abs(),
        1 - templates.kept_share,
    ]
    faults = (torch.stack(mismatches, -1) + FLOOR).log(), torch.stack(ratios, -1).clamp(0, WORST_RATIO)
    return torch.cat([*faults, rhythm_faults(pulses, templates.length, log_rise)], -1)


def _warped_distance(shapes: Tensor, templates: Tensor) -> Tensor:
    """The weighted DTW distance over two channels, value and slope, at every second point."""
    x, y = (torch.stack([wave[:, ::2], wave[:, 1::2] - wave[:, ::2]], 1) for wave in (shapes, templates))
    weights = upload([1.0, SLOPE_WEIGHT], x.device).expand(len(x), -1)
    return dtw.distance(x, y, weights=weights, metric="sqeuclidean", band=WARP_BAND)


def _wave_features(pulses: Pulses, windows: int) -> Table:
    """(row, window) each: what can be said without finding pulses."""
    width = samples(WINDOW_S)
    wave = _in_windows(pulsatile(pulses.smooth, pulses.live), width // STRIDE, windows)
    smooth = _in_windows(pulses.smooth, width, windows)
    spread = _deviation(wave).clamp_min(TINY)
    noise = _deviation(_in_windows(pulses.signal, width, windows) - smooth) / spread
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


def _in_windows(wave: Tensor, width: int, windows: int) -> Tensor:
    return wave[:, : width * windows].unflatten(-1, (windows, width))
