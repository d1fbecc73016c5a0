"""`segments.py` compiled for a CPU, where its many small tensor operations would cost more than their arithmetic."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from physiotorch.quality.segments import SCALE, TOLERANCE

START, DURATION, SLOPE = range(3)  # the columns of an array of lines


def run(templates: Tensor, shapes: Tensor) -> Tensor:
    return torch.from_numpy(_warp_each(templates.contiguous().numpy(), shapes.contiguous().numpy(), SCALE, TOLERANCE))


@njit(nogil=True, cache=True, error_model="numpy")
def _warp_each(templates: np.ndarray, shapes: np.ndarray, scale: float, tolerance: float) -> np.ndarray:
    points = shapes.shape[1]
    warped = np.empty_like(shapes)
    total = np.full((points, points), np.inf)
    matched = np.empty(points)
    total[0, 0] = 0
    template_lines = np.empty((points, 3))
    pulse_lines = np.empty((points, 3))
    for k in range(len(shapes)):
        template_count = _approximate(templates[k], scale, tolerance, template_lines)
        pulse_count = _approximate(shapes[k], scale, tolerance, pulse_lines)
        template = template_lines[:template_count]
        pulse = pulse_lines[:pulse_count]
        _match_knots(template, pulse, total, matched)
        matched[0] = 0
        matched[len(template)] = points - 1
        warped[k, 0] = shapes[k, 0]
        for i in range(len(template)):
            for step in range(1, int(template[i, DURATION]) + 1):
                at = matched[i] + (matched[i + 1] - matched[i]) * step / template[i, DURATION]
                before = min(int(at), points - 2)
                rise = shapes[k, before + 1] - shapes[k, before]
                warped[k, int(template[i, START]) + step] = shapes[k, before] + rise * (at - before)
    return warped


@njit(error_model="numpy")
def _approximate(y: np.ndarray, scale: float, tolerance: float, lines: np.ndarray) -> int:
    """Fill `lines` with the piecewise linear approximation of `y`, and return their number."""
    gain = scale / max(y.max() - y.min(), 1e-12)
    count = 0
    start = 0
    least_slope = -np.inf
    most_slope = np.inf
    for k in range(1, len(y) + 1):
        if k == len(y) or not least_slope <= gain * (y[k] - y[start]) / (k - start) <= most_slope:
            duration = k - 1 - start
            lines[count, START] = start
            lines[count, DURATION] = duration
            lines[count, SLOPE] = gain * (y[k - 1] - y[start]) / max(duration, 1)
            count += 1
            start = k - 1
            least_slope = -np.inf
            most_slope = np.inf
        if k < len(y):
            chord = gain * (y[k] - y[start]) / (k - start)
            slack = tolerance / (k - start)
            least_slope = max(least_slope, chord - slack)
            most_slope = min(most_slope, chord + slack)
    return count


@njit(_nrt=False, fastmath={"nnan", "nsz"})
def _match_knots(template: np.ndarray, pulse: np.ndarray, total: np.ndarray, matched: np.ndarray) -> None:
    """Fill `matched` with where in the pulse each knot of the template falls."""
    for i in range(len(template)):
        for j in range(len(pulse)):
            total[i + 1, j + 1] = min(_arrivals(template, pulse, total, i, j))
    i = len(template) - 1
    j = len(pulse) - 1
    while i > 0:
        corner, above, left = _arrivals(template, pulse, total, i, j)
        # Trace the best path back. Booleans serve as 0 and 1, which keeps the loop free of branches.
        diagonal = corner <= min(above, left)
        up = not diagonal and above <= left  # two lines of the template share one of the pulse, and meet in its middle
        matched[i] = pulse[j, START] + up * pulse[j, DURATION] / 2
        i = i - (diagonal or up)
        j = j - (not up)


@njit(inline="always")
def _arrivals(template: np.ndarray, pulse: np.ndarray, total: np.ndarray, i: int, j: int) -> tuple[float, float, float]:
    """The total cost of reaching segments (i, j) from the corner, from above and from the left."""
    slope_gap = abs(template[i, SLOPE] - pulse[j, SLOPE])
    template_cost = slope_gap * template[i, DURATION]
    pulse_cost = slope_gap * pulse[j, DURATION]
    return total[i, j] + template_cost + pulse_cost, total[i, j + 1] + template_cost, total[i + 1, j] + pulse_cost
