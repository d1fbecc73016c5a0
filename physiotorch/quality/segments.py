"""Dynamic time warping over piecewise linear segments: equation 3 of Li and Clifford.

Its moves cost by the segments' durations, which the general kernel cannot express. Here the batch is the last axis, so
that each step of a recurrence works on contiguous memory.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import upload
from physiotorch.dsp.windows import TINY
from physiotorch.dtw.steps import define_step

SCALE = 100.0
TOLERANCE = 1.0
GROUP = 131_072  # pulses warped together: at most 0.8 GB of costs


class Lines(NamedTuple):
    """(segment, batch). Padding segments have no duration."""

    start: Tensor
    duration: Tensor
    slope: Tensor


def scaled(shapes: Tensor) -> Tensor:
    """(batch, points) -> (points, batch), each from 0 to SCALE."""
    low, high = shapes.aminmax(dim=-1, keepdim=True)
    return ((shapes - low) * (SCALE / (high - low).clamp_min(TINY))).T.contiguous()


def approximate(shapes: Tensor) -> Lines:
    """Cover the scaled `shapes` (batch, points) with lines that each run as far as the tolerance lets them."""
    y = scaled(shapes)
    points = len(y)
    knot = torch.ones_like(y, dtype=torch.bool)
    anchor, run, least, most = y[0], torch.ones_like(y[0]), y[1] - y[0] - TOLERANCE, y[1] - y[0] + TOLERANCE
    for k in range(2, points):
        # A chord stays near all the points that it passes if its slope lies in the cone that they leave open.
        chord = (y[k] - anchor) / (run + 1)
        knot[k - 1] = bends = (chord < least) | (chord > most)
        anchor, run = torch.where(bends, y[k - 1], anchor), torch.where(bends, 1, run + 1)
        chord, slack, opened = (y[k] - anchor) / run, TOLERANCE / run, bends * (4 * SCALE)
        least, most = torch.maximum(least - opened, chord - slack), torch.minimum(most + opened, chord + slack)
    index = torch.arange(points, device=y.device)[:, None].expand_as(knot)
    knots = torch.full_like(index, points - 1).scatter_(0, torch.where(knot, knot.cumsum(0) - 1, points - 1), index)
    knots[-1] = points - 1
    duration = knots.diff(dim=0).float()
    return Lines(knots[:-1].float(), duration, y.gather(0, knots).diff(dim=0) / duration.clamp_min(1))


def warp_onto(templates: Tensor, shapes: Tensor, backend: str = "auto") -> Tensor:
    """`shapes` (batch, points), stretched along the best path so that their segments lie on those of `templates`."""
    # A NaN would break the kernels' comparisons, and with them their bounds.
    return _operator(templates.nan_to_num(), shapes.nan_to_num(), backend)


def _reference(templates: Tensor, shapes: Tensor) -> Tensor:
    if not len(shapes):
        return shapes.clone()
    warped = []
    for group in zip(templates.split(GROUP), shapes.split(GROUP), strict=True):
        template, pulse = (_trimmed(approximate(own)) for own in group)
        warped.append(_stretch(group[1], template, pulse, accumulate(template, pulse)))
    return torch.cat(warped)


def _trimmed(lines: Lines) -> Lines:
    longest = int((lines.duration > 0).sum(0).max())
    return Lines(*(part[:longest] for part in lines))


def accumulate(template: Lines, pulse: Lines) -> Tensor:
    """(n + 1, m + 1, batch): the cost of the best path over the first i and j segments."""
    (n, batch), m = template.slope.shape, len(pulse.slope)
    total = template.slope.new_full((n + 1, m + 1, batch), torch.inf)
    total[0, 0] = 0
    for i in range(n):
        gap = (template.slope[i] - pulse.slope).abs_()
        across = gap * pulse.duration
        row = torch.minimum(total[i, 1:], total[i, :-1] + across).addcmul_(gap, template.duration[i])
        cells = row.unbind()
        for j, step in enumerate(across[1:]):
            torch.minimum(cells[j + 1], cells[j] + step, out=cells[j + 1])
        total[i + 1, 1:] = row
    return total


def _stretch(shapes: Tensor, template: Lines, pulse: Lines, total: Tensor) -> Tensor:
    """Walk the path backwards, noting where in the pulse each knot of the template falls, and resample there."""
    (n, batch), m, points = template.slope.shape, len(pulse.slope), shapes.shape[-1]
    i, j = ((lines.duration > 0).sum(0, keepdim=True) - 1 for lines in (template, pulse))
    total, back = total.view(-1, batch), upload([[0], [1], [m + 1]], shapes.device)
    matched = torch.zeros(n + 1, batch, device=shapes.device)
    matched.scatter_(0, i + 1, points - 1.0)
    for _ in range(n + m - 2):
        both, above, left = total.gather(0, i * (m + 1) + j + back)
        gap = (template.slope.gather(0, i) - pulse.slope.gather(0, j)).abs()
        ours, theirs = template.duration.gather(0, i), pulse.duration.gather(0, j)
        both, above, left = both + gap * (ours + theirs), above + gap * ours, left + gap * theirs
        diagonal = both <= torch.minimum(above, left)
        up = ~diagonal & (above <= left)
        # Two segments of the template that share one of the pulse meet in its middle.
        matched.scatter_(0, i, pulse.start.gather(0, j) + up * theirs / 2)
        i, j = (i - (diagonal | up).long()).clamp_min(0), (j - (~up).long()).clamp_min(0)
    matched[0] = 0

    grid = torch.arange(points, device=shapes.device, dtype=shapes.dtype).expand(batch, -1).contiguous()
    start, duration, matched = template.start.T.contiguous(), template.duration.T, matched.T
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
