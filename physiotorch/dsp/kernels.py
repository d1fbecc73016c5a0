"""`windows.py` and `masked.py` compiled for a CPU, where each of their tensor operations is a pass through memory.

Arrays are (row, time). Tests hold each kernel to the tensor code, which defines it.
"""

import numpy as np
from numpy import ndarray as Array

from physiotorch.compiling import njit

SUM, MAX, MIN = range(3)
TILE = 1500  # samples that are reduced together, in the first-level cache


@njit(nogil=True, cache=True)
def slide(x: Array, how: int, before: int, after: int, hold: bool) -> Array:
    """The same passes in the same order, so a sum is rounded alike."""
    (rows, length), width = x.shape, before + after + 1
    result, scratch = np.empty_like(x), np.zeros((4, TILE + width), x.dtype)
    # Each pass writes to a spare array, since a loop that writes where it reads is not vectorised.
    spans, spare_spans, total, spare_total = scratch[0], scratch[1], scratch[2], scratch[3]
    for row in range(rows):
        for start in range(0, length, TILE):
            count, done, step = min(TILE, length - start), 0, 1
            _window(x[row], start - before, hold, spans[: count + width - 1])
            while done < width:
                if width & step:
                    out = result[row, start:] if done + step == width else spare_total
                    # The first part is copied, as its maximum with itself.
                    _combine(total if done else spans, spans[done:], how if done else MAX, out[:count])
                    total, spare_total, done = spare_total, total, done + step
                if done < width:
                    _combine(spans, spans[step:], how, spare_spans[: count + width - 2 * step])
                    spans, spare_spans, step = spare_spans, spans, 2 * step
    return result


@njit(_nrt=False)
def _combine(a: Array, b: Array, how: int, out: Array) -> None:
    if how == SUM:
        for i in range(len(out)):
            out[i] = a[i] + b[i]
    elif how == MAX:
        for i in range(len(out)):
            out[i] = a[i] if (a[i] > b[i]) | (a[i] != a[i]) else b[i]
    else:
        for i in range(len(out)):
            out[i] = a[i] if (a[i] < b[i]) | (a[i] != a[i]) else b[i]


@njit(_nrt=False, inline="always")
def _window(x: Array, first: int, hold: bool, out: Array) -> None:
    """Fill `out` with `x` from `first` on. Beyond its ends, `x` is held or 0."""
    start, stop = min(max(-first, 0), len(out)), min(max(len(x) - first, 0), len(out))
    for i in range(start):
        out[i] = x[0] if hold and len(x) else 0
    source, target = x[first + start :], out[start:stop]
    for i in range(len(target)):
        target[i] = source[i]
    for i in range(stop, len(out)):
        out[i] = x[-1] if hold and len(x) else 0


@njit(nogil=True, cache=True)
def excerpts(x: Array, centres: Array, before: int, points: int, stride: int) -> Array:
    """`centres` (row, n) -> (row, n, points)."""
    result, last = np.empty((*centres.shape, points), x.dtype), x.shape[1] - 1
    for row in range(len(x)):
        for n in range(centres.shape[1]):
            first = min(max(centres[row, n], 0), last) - before
            for i in range(points):
                result[row, n, i] = x[row, np.uintp(min(max(first + i * stride, 0), last))]
    return result


@njit(nogil=True, cache=True, fastmath={"reassoc"}, error_model="numpy")
def unit_shape(x: Array, tiny: float) -> Array:
    result, (rows, points) = np.empty_like(x), x.shape
    for row in range(rows):
        total = energy = np.float32(0)
        for i in range(points):
            total += x[row, i]
        mean = total / np.float32(points)
        for i in range(points):
            result[row, i] = x[row, i] - mean
            energy += result[row, i] * result[row, i]
        scale = np.float32(1 / max(np.sqrt(energy), tiny))
        for i in range(points):
            result[row, i] *= scale
    return result


@njit(nogil=True, cache=True)
def bridge(x: Array, missing: Array) -> Array:
    result, length = x.copy(), x.shape[1]
    for row in range(len(x)):
        left = -1
        for right in range(length + 1):
            if right < length and missing[row, right]:
                continue
            for i in range(left + 1, right):
                if left >= 0 and right < length:
                    result[row, i] = x[row, left] + (x[row, right] - x[row, left]) * (i - left) / (right - left)
                else:
                    result[row, i] = x[row, left] if left >= 0 else x[row, right] if right < length else 0
            left = right
    return result
