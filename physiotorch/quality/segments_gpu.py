"""`segments.py` for a GPU, with a lane for each pulse.

The pulses are the last axis of every array, and no lane reads what another wrote, so there is no barrier.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from physiotorch.dtw.gpu.diagonals import INF
from physiotorch.dtw.gpu.lanes import masked
from physiotorch.dtw.triton_backend import launch_lanes
from physiotorch.quality import segments

TOLERANCE = tl.constexpr(segments.TOLERANCE)
DIAGONAL, UP, LEFT = map(tl.constexpr, range(3))  # the codes in `moves`


def run(templates: Tensor, shapes: Tensor) -> Tensor:
    groups = zip(templates.split(segments.GROUP), shapes.split(segments.GROUP), strict=True)
    return torch.cat([_warp_group(*group) for group in groups]).contiguous()


def _warp_group(templates: Tensor, shapes: Tensor) -> Tensor:
    pulses, points = shapes.shape
    template = _lines(templates)
    pulse = _lines(shapes)
    row, matched, warped = shapes.new_empty(3, points, pulses)
    moves = shapes.new_empty(points, points, pulses, dtype=torch.uint8)
    launch_lanes(match_knots, pulses, *template, *pulse, row, moves, matched, points)
    launch_lanes(stretch, pulses, shapes.T.contiguous(), template[0], matched, warped, points)
    return warped.T


def _lines(shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The knots and slopes (point, pulse), and the number of lines (pulse,)."""
    pulses, points = shapes.shape
    knots, slopes = shapes.new_empty(2, points, pulses)
    line_counts = shapes.new_empty(pulses, dtype=torch.int32)
    launch_lanes(approximate, pulses, segments.scaled(shapes), knots, slopes, line_counts, points)
    return knots, slopes, line_counts


@triton.jit(do_not_specialize=["points", "count"])
def approximate(values, knots, slopes, line_counts, points, count, LANES: tl.constexpr):
    """`segments.approximate`: a line ends when its slope leaves the range that the points so far allow."""
    pulse = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = pulse < count
    anchor = tl.load(values + pulse, real, 0.0)
    last = anchor
    start = tl.full((LANES,), 0, anchor.dtype)
    least_slope = start - INF
    most_slope = start + INF
    line = tl.full((LANES,), 0, tl.int32)
    tl.store(knots + pulse, start, real)
    k = 1
    while k < points:
        value = tl.load(values + k * count + pulse, real, 0.0)
        chord = (value - anchor) / (k - start)
        bends = (chord < least_slope) | (chord > most_slope)
        ended_slope = (last - anchor) / tl.maximum(k - 1 - start, 1.0)
        tl.store(slopes + line * count + pulse, ended_slope, real & bends)
        line += bends.to(tl.int32)
        start = tl.where(bends, k - 1.0, start)
        anchor = tl.where(bends, last, anchor)
        tl.store(knots + line * count + pulse, start, real & bends)

        chord = (value - anchor) / (k - start)
        slack = TOLERANCE / (k - start)
        least_slope = tl.maximum(tl.where(bends, -INF, least_slope), chord - slack)
        most_slope = tl.minimum(tl.where(bends, INF, most_slope), chord + slack)
        last = value
        k += 1
    tl.store(slopes + line * count + pulse, (last - anchor) / (points - 1 - start), real)
    tl.store(knots + (line + 1) * count + pulse, tl.full((LANES,), points - 1, start.dtype), real)
    tl.store(line_counts + pulse, line + 1, real)


@triton.jit
def larger(a, b):
    return tl.maximum(a, b)


@triton.jit
def line_at(knots, slopes, at, count, active):
    """A line's start, duration and slope."""
    start = tl.load(knots + at, active, 0.0)
    return start, tl.load(knots + at + count, active, 0.0) - start, tl.load(slopes + at, active, 0.0)


@triton.jit(do_not_specialize=["points", "count"])
def match_knots(
    template_knots, template_slopes, template_counts, pulse_knots, pulse_slopes, pulse_counts, row, moves, matched,
    points, count, LANES: tl.constexpr,
):  # fmt: skip
    """Fill `matched` with where in the pulse each knot of the template falls. `row` is scratch for a row of totals."""
    pulse = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = pulse < count
    rows = tl.load(template_counts + pulse, real, 0)
    columns = tl.load(pulse_counts + pulse, real, 0)
    most_rows = tl.reduce(rows, 0, larger)
    most_columns = tl.reduce(columns, 0, larger)
    blocked = tl.full((LANES,), INF, row.dtype.element_ty)
    i = 0
    while i < most_rows:
        _template_start, template_duration, template_slope = line_at(
            template_knots, template_slopes, i * count + pulse, count, i < rows
        )
        corner = tl.where(i == 0, 0.0, blocked)
        left = blocked
        j = 0
        while j < most_columns:
            active = (i < rows) & (j < columns)
            _pulse_start, pulse_duration, pulse_slope = line_at(
                pulse_knots, pulse_slopes, j * count + pulse, count, active
            )
            above = tl.load(row + j * count + pulse, masked(active, i > 0), INF)
            slope_gap = tl.abs(template_slope - pulse_slope)
            by_diagonal = corner + slope_gap * (template_duration + pulse_duration)
            by_up = above + slope_gap * template_duration
            by_left = left + slope_gap * pulse_duration
            move = tl.where(by_diagonal <= tl.minimum(by_up, by_left), DIAGONAL, tl.where(by_up <= by_left, UP, LEFT))
            left = tl.minimum(by_diagonal, tl.minimum(by_up, by_left))
            corner = above
            tl.store(row + j * count + pulse, left, active)
            tl.store(moves + (i * points + j) * count + pulse, move.to(tl.uint8), active)
            j += 1
        i += 1

    tl.store(matched + pulse, tl.full((LANES,), 0, blocked.dtype), real)
    tl.store(matched + rows * count + pulse, tl.full((LANES,), points - 1, blocked.dtype), real)
    steps_left = most_rows + most_columns
    template_line = rows - 1
    pulse_line = columns - 1
    while steps_left > 0:
        goes_on = template_line > 0
        came_by = tl.load(moves + (template_line * points + pulse_line) * count + pulse, goes_on, 0)
        start, duration, _slope = line_at(pulse_knots, pulse_slopes, pulse_line * count + pulse, count, goes_on)
        # Two template segments that match the same pulse segment meet in its middle.
        tl.store(matched + template_line * count + pulse, start + tl.where(came_by == UP, duration / 2, 0.0), goes_on)
        template_line -= (came_by != LEFT).to(tl.int32)
        pulse_line = tl.maximum(pulse_line - (came_by != UP).to(tl.int32), 0)
        steps_left -= 1


@triton.jit(do_not_specialize=["points", "count"])
def stretch(shapes, knots, matched, warped, points, count, LANES: tl.constexpr):
    """Resample each pulse so that its `matched` positions land on the knots of its template."""
    pulse = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = pulse < count
    line = pulse  # the place of the template's segment that holds the point
    point = 0
    while point < points:
        line = tl.where(point > tl.load(knots + line + count, real, 1.0), line + count, line)
        start = tl.load(knots + line, real, 0.0)
        share = (point - start) / (tl.load(knots + line + count, real, 1.0) - start)
        first = tl.load(matched + line, real, 0.0)
        at = first + share * (tl.load(matched + line + count, real, 0.0) - first)
        before = tl.minimum(at.to(tl.int32), points - 2)
        low = tl.load(shapes + before * count + pulse, real, 0.0)
        high = tl.load(shapes + (before + 1) * count + pulse, real, 0.0)
        tl.store(warped + point * count + pulse, low + (high - low) * (at - before), real)
        point += 1
