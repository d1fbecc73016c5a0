"""Dynamic time warping over piecewise linear segments: equation 3 of Li and Clifford.

A move's cost depends on the segments' durations, which the general DTW kernels cannot express. The batch is the last
axis, so that each step of a recurrence works on contiguous memory.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import constant
from physiotorch.dsp.windows import TINY
from physiotorch.dtw.steps import define_step

SCALE = 100.0  # each pulse is scaled to this height, so that TOLERANCE is in percent
TOLERANCE = 1.0  # how far a line may stray from the pulse; a smaller value gives more segments and slower warping
GROUP = 131_072  # pulses warped together: at most 0.8 GB of costs


class Segments(NamedTuple):
    """(segment, batch). Padding segments have no duration."""

    start: Tensor
    duration: Tensor
    slope: Tensor


def scaled(shapes: Tensor) -> Tensor:
    """(batch, points) -> (points, batch), each from 0 to SCALE."""
    low, high = shapes.aminmax(dim=-1, keepdim=True)
    return ((shapes - low) * (SCALE / (high - low).clamp_min(TINY))).T.contiguous()


def approximate(shapes: Tensor) -> Segments:
    """Piecewise linear approximation of `shapes` (batch, points): each line runs as far as TOLERANCE allows."""
    y = scaled(shapes)
    points = len(y)
    knot = torch.ones_like(y, dtype=torch.bool)
    anchor = y[0]  # the value where the current line starts
    run = torch.ones_like(y[0])  # its length so far
    least_slope = y[1] - y[0] - TOLERANCE
    most_slope = y[1] - y[0] + TOLERANCE
    for k in range(2, points):
        # Each point that a line passes narrows the range of slopes that stay within the tolerance of all of them.
        chord = (y[k] - anchor) / (run + 1)
        knot[k - 1] = bends = (chord < least_slope) | (chord > most_slope)
        anchor = torch.where(bends, y[k - 1], anchor)
        run = torch.where(bends, 1, run + 1)
        chord = (y[k] - anchor) / run
        slack = TOLERANCE / run
        reset = bends * (4 * SCALE)  # for a new line, widens the range beyond any possible slope
        least_slope = torch.maximum(least_slope - reset, chord - slack)
        most_slope = torch.minimum(most_slope + reset, chord + slack)

    # Move the knots to the front, and pad them with the last point.
    index = torch.arange(points, device=y.device)[:, None].expand_as(knot)
    slot = torch.where(knot, knot.cumsum(0) - 1, points - 1)
    knots = torch.full_like(index, points - 1).scatter_(0, slot, index)
    knots[-1] = points - 1
    duration = knots.diff(dim=0).float()
    return Segments(knots[:-1].float(), duration, y.gather(0, knots).diff(dim=0) / duration.clamp_min(1))


def warp_onto(templates: Tensor, shapes: Tensor, backend: str = "auto") -> Tensor:
    """`shapes` (batch, points), stretched along the best path so that their segments lie on those of `templates`."""
    # A NaN would break the kernels' comparisons, and with them their bounds.
    return _operator(templates.nan_to_num(), shapes.nan_to_num(), backend)


def _reference(templates: Tensor, shapes: Tensor) -> Tensor:
    if not len(shapes):
        return shapes.clone()
    warped = []
    for group_templates, group_shapes in zip(templates.split(GROUP), shapes.split(GROUP), strict=True):
        template = _trimmed(approximate(group_templates))
        pulse = _trimmed(approximate(group_shapes))
        warped.append(_stretch(group_shapes, template, pulse, accumulate(template, pulse)))
    return torch.cat(warped)


def _trimmed(lines: Segments) -> Segments:
    """Drop the padding segments that no item needs."""
    longest = int((lines.duration > 0).sum(0).max())
    return Segments(*(part[:longest] for part in lines))


def accumulate(template: Segments, pulse: Segments) -> Tensor:
    """(n + 1, m + 1, batch): the cost of the best path over the first i and j segments."""
    n, batch = template.slope.shape
    m = len(pulse.slope)
    total = template.slope.new_full((n + 1, m + 1, batch), torch.inf)
    total[0, 0] = 0
    for i in range(n):
        slope_gap = (template.slope[i] - pulse.slope).abs_()
        across = slope_gap * pulse.duration
        row = torch.minimum(total[i, 1:], total[i, :-1] + across).addcmul_(slope_gap, template.duration[i])
        cells = row.unbind()
        for j, step in enumerate(across[1:]):
            torch.minimum(cells[j + 1], cells[j] + step, out=cells[j + 1])
        total[i + 1, 1:] = row
    return total


def _stretch(shapes: Tensor, template: Segments, pulse: Segments, total: Tensor) -> Tensor:
    """Walk the path backward, noting where in the pulse each knot of the template falls, and resample there."""
    n, batch = template.slope.shape
    m = len(pulse.slope)
    points = shapes.shape[-1]
    i, j = ((lines.duration > 0).sum(0, keepdim=True) - 1 for lines in (template, pulse))
    total = total.view(-1, batch)
    predecessors = constant([[0], [1], [m + 1]], shapes.device)  # offsets of the corner, upper and left cells
    matched = torch.zeros(n + 1, batch, device=shapes.device)
    matched.scatter_(0, i + 1, points - 1.0)
    for _ in range(n + m - 2):
        corner, above, left = total.gather(0, i * (m + 1) + j + predecessors)
        slope_gap = (template.slope.gather(0, i) - pulse.slope.gather(0, j)).abs()
        template_duration = template.duration.gather(0, i)
        pulse_duration = pulse.duration.gather(0, j)
        corner = corner + slope_gap * (template_duration + pulse_duration)
        above = above + slope_gap * template_duration
        left = left + slope_gap * pulse_duration
        diagonal = corner <= torch.minimum(above, left)
        up = ~diagonal & (above <= left)
        # Two template segments that match the same pulse segment meet in its middle.
        matched.scatter_(0, i, pulse.start.gather(0, j) + up * pulse_duration / 2)
        i = (i - (diagonal | up).long()).clamp_min(0)
        j = (j - (~up).long()).clamp_min(0)
    matched[0] = 0

    grid = torch.arange(points, device=shapes.device, dtype=shapes.dtype).expand(batch, -1).contiguous()
    start = template.start.T.contiguous()
    duration = template.duration.T
    matched = matched.T
    segment = (torch.searchsorted(start, grid) - 1).clamp_min(0)
    share = (grid - start.gather(-1, segment)) / duration.gather(-1, segment)
    at = torch.lerp(matched.gather(-1, segment), matched.gather(-1, segment + 1), share)
    before = at.long().clamp_max(points - 2)
    return torch.lerp(shapes.gather(-1, before), shapes.gather(-1, before + 1), at - before)


_operator = define_step(
    "warp_onto",
    "Tensor templates, Tensor shapes",
    "Tensor",
    _reference,
    lambda _, shapes: shapes.new_empty(shapes.shape),
)
