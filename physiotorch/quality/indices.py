"""Li and Clifford's four quality indices of a pulse, and the rule that fuses them."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.masked import median
from physiotorch.dsp.windows import hold_edges, moving_max, moving_min, unit_shape
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.segments import warp_onto
from physiotorch.quality.templates import Templates, block_templates, running_templates
from physiotorch.signals.rate import samples

GRADES = ("unacceptable", "acceptable", "excellent")
INDICES = ("sqi1", "sqi2", "sqi3", "sqi4")
PLATEAU_S = 0.08
STILL = 0.004  # of the pulse's height: a plateau moves less than this
EXTREME = 0.15  # of the pulse's height, from its top or bottom; wide enough for the ringing at a clipped corner
CLIFF, CLIFF_S = 0.65, 0.032  # no pulse loses this much this fast: it is a square wave, however noisy its plateaus


class Indices(NamedTuple):
    sqi: Tensor  # (pulse, INDICES): direct, resampled, warped, unclipped
    grade: Tensor  # (pulse,), an index into GRADES
    wave: Tensor  # (pulse, POINTS) from onset to onset
    templates: Templates  # with the running update


def grade_pulses(pulses: Pulses) -> Indices:
    templates = block_templates(pulses)
    wave = pulses.cut(pulses.smooth, pulses.length)
    direct, stretched = unit_shape(pulses.cut(pulses.smooth, templates.length)), unit_shape(wave)
    unclipped = _unclipped_share(pulses)

    # A first grading, against the block's template and without warping, picks the pulses that update it.
    sqi1, sqi2 = correlation(direct, templates.shape), correlation(stretched, templates.shape)
    accepted = fuse(torch.stack([sqi1, sqi2, torch.maximum(sqi1, sqi2), unclipped], -1)) > 0
    template = running_templates(templates, direct, accepted & pulses.whole)

    warped = unit_shape(warp_onto(template, stretched))
    sqi = torch.stack([*(correlation(shape, template) for shape in (direct, stretched, warped)), unclipped], -1)
    return Indices(sqi, fuse(sqi), wave, templates._replace(shape=template))


def correlation(shape: Tensor, other: Tensor) -> Tensor:
    """Of two unit shapes, with negative values set to 0."""
    return (shape * other).sum(-1).clamp(0, 1)


def fuse(sqi: Tensor) -> Tensor:
    """Equation 4: (..., 4) indices -> (...) index into GRADES."""
    high = (sqi >= 0.9).sum(-1)
    fair = (median(sqi[..., :3]) >= 0.8) & (sqi[..., 0] >= 0.5) & (sqi[..., 3] >= 0.7)
    return (high == 4).long() + ((high >= 3) | (sqi >= 0.7).all(-1) | fair)


def _unclipped_share(pulses: Pulses) -> Tensor:
    """The share of each pulse that does not lie on a plateau at its top or bottom."""
    width = samples(PLATEAU_S)
    swing_ahead = moving_max(pulses.signal, 0, width) - moving_min(pulses.signal, 0, width)
    swing = pulses.cut(moving_min(swing_ahead, width, 0), pulses.length)
    wave = pulses.cut(pulses.signal, pulses.length)
    low, high = wave.aminmax(dim=-1, keepdim=True)
    extreme = torch.minimum(wave - low, high - wave) <= EXTREME * (high - low)
    fall = moving_max(hold_edges(pulses.signal, samples(CLIFF_S), 0)[:, : -samples(CLIFF_S)] - pulses.signal, width, 0)
    square = pulses.cut(fall, pulses.length).amax(-1, keepdim=True) > CLIFF * (high - low)
    return 1 - (extreme & (square | (swing <= STILL * (high - low)))).float().mean(-1)
