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

# Clipping, for sqi4. Sizes are shares of the pulse's height, so that the gain does not matter.
PLATEAU_S = 0.08  # the shortest plateau; a shorter one could be the top of a normal pulse
STILL = 0.004  # a plateau moves less than this
EXTREME = 0.15  # and lies this close to the top or bottom; wide enough for the ringing at a clipped corner
CLIFF = 0.65  # a wave that falls this far within CLIFF_S is a square wave, however noisy its plateaus
CLIFF_S = 0.032  # much faster than a real pulse falls


class Indices(NamedTuple):
    sqi: Tensor  # (pulse, INDICES): direct, resampled, warped, unclipped
    grade: Tensor  # (pulse,), an index into GRADES
    wave: Tensor  # (pulse, POINTS) from onset to onset
    templates: Templates  # with the running update


def grade_pulses(pulses: Pulses) -> Indices:
    templates = block_templates(pulses)
    wave = pulses.cut(pulses.smooth, pulses.length)
    direct = unit_shape(pulses.cut(pulses.smooth, templates.length))
    stretched = unit_shape(wave)
    unclipped = _unclipped_share(pulses)

    # A first grading, against the block's template and without warping, picks the pulses that update it.
    sqi1 = correlation(direct, templates.shape)
    sqi2 = correlation(stretched, templates.shape)
    accepted = fuse(torch.stack([sqi1, sqi2, torch.maximum(sqi1, sqi2), unclipped], -1)) > 0
    template = running_templates(templates, direct, accepted & pulses.whole)

    warped = unit_shape(warp_onto(template, stretched))
    correlations = [correlation(shape, template) for shape in (direct, stretched, warped)]
    sqi = torch.stack([*correlations, unclipped], -1)
    return Indices(sqi, fuse(sqi), wave, templates._replace(shape=template))


def correlation(shape: Tensor, other: Tensor) -> Tensor:
    """The correlation of two unit shapes, with negative values set to 0."""
    return (shape * other).sum(-1).clamp(0, 1)


def fuse(sqi: Tensor) -> Tensor:
    """Equation 4 of Li and Clifford, with their thresholds: (..., 4) SQIs -> (...) index into GRADES."""
    high_count = (sqi >= 0.9).sum(-1)
    fair = (median(sqi[..., :3]) >= 0.8) & (sqi[..., 0] >= 0.5) & (sqi[..., 3] >= 0.7)
    excellent = high_count == 4
    at_least_acceptable = (high_count >= 3) | (sqi >= 0.7).all(-1) | fair
    return excellent.long() + at_least_acceptable


def _unclipped_share(pulses: Pulses) -> Tensor:
    """The share of each pulse that does not lie on a plateau at its top or bottom."""
    width = samples(PLATEAU_S)
    swing_ahead = moving_max(pulses.signal, 0, width) - moving_min(pulses.signal, 0, width)
    swing = pulses.cut(moving_min(swing_ahead, width, 0), pulses.length)
    wave = pulses.cut(pulses.signal, pulses.length)
    low, high = wave.amin(-1, keepdim=True), wave.amax(-1, keepdim=True)
    height = high - low
    extreme = torch.minimum(wave - low, high - wave) <= EXTREME * height

    cliff = samples(CLIFF_S)
    fall = moving_max(hold_edges(pulses.signal, cliff, 0)[:, :-cliff] - pulses.signal, width, 0)
    square = pulses.cut(fall, pulses.length).amax(-1, keepdim=True) > CLIFF * height
    clipped = extreme & (square | (swing <= STILL * height))
    return 1 - clipped.float().mean(-1)
