"""`segments.py` compiled for a CPU, where its many small tensor operations would cost more than their arithmetic."""

import numpy as np
import torch
from torch import Tensor

from physiotorch.compiling import njit
from physiotorch.quality.segments import SCALE, TOLERANCE

START, DURATION, SLOPE = range(3)


def run(templates: Tensor, shapes: Tensor) -> Tensor:
    return torch.from_numpy(_warp_each(templates.contiguous().numpy(), shapes.contiguous().numpy(), SCALE, TOLERANCE))


@njit(nogil=True, cache=True, error_model="numpy")
def _warp_each(templates: np.ndarray, shapes: np.ndarray, scale: float, tolerance: float) -> np.ndarray:
    points = shapes.shape[1]
    warped, total, matched = np.empty_like(shapes), np.full((points, points), np.inf), np.empty(points)
    total[0, 0] = 0
    ours, theirs = np.empty((points, 3)), np.empty((points, 3))
    for k in range(len(shapes)):
        template = ours[: _approximate(templates[k], scale, tolerance, ours)]
        pulse = theirs[: _approximate(shapes[k], scale, tolerance, theirs)]
        _match_knots(template, pulse, total, matched)
        matched[0], matched[len(template)] = 0, points - 1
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
    """Fill `lines`, and return their number."""
    gain, count, start, least, most = scale / max(y.max() - y.min(), 1e-12), 0, 0, -np.inf, np.inf
    for k in range(1, len(y) + 1):
        if k == len(y) or not least <= gain * (y[k] - y[start]) / (k - start) <= most:
            lines[count, START], lines[count, DURATION] = start, k - 1 - start
            lines[count, SLOPE] = gain * (y[k - 1] - y[start]) / max(k - 1 - start, 1)
            count, start, least, most = count + 1, k - 1, -np.inf, np.inf
        if k < len(y):
            chord, slack = gain * (y[k] - y[start]) / (k - start), tolerance / (k - start)
            least, most = max(least, chord - slack), min(most, chord + slack)
    return count


@njit(_nrt=False, fastmath={"nnan", "nsz"})
def _match_knots(template: np.ndarray, pulse: np.ndarray, total: np.ndarray, matched: np.ndarray) -> None:
    """Fill `matched` with where in the pulse each knot of the template falls."""
    for i in range(len(template)):
        for j in range(len(pulse)):
            total[i + 1, j + 1] = min(_arrivals(template, pulse, total, i, j))
    i, j = len(template) - 1, len(pulse) - 1
    while i > 0:
        both, above, left = _arrivals(template, pulse, total, i, j)
        diagonal = both <= min(above, left)
        up = not diagonal and above <= left
        matched[i] = pulse[j, START] + up * pulse[j, DURATION] / 2
        i, j = i - (diagonal or up), j - (not up)


@njit(inline="always")
def _arrivals(template: np.ndarray, pulse: np.ndarray, total: np.ndarray, i: int, j: int) -> tuple[float, float, float]:
    gap = abs(template[i, SLOPE] - pulse[j, SLOPE])
    ours, theirs = gap * template[i, DURATION], gap * pulse[j, DURATION]
    return total[i, j] + ours + theirs, total[i, j + 1] + ours, total[i + 1, j] + theirs
