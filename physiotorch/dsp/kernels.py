"""Numba kernels for `windows.py` and `masked.py`. On a CPU they avoid a pass through memory per tensor operation.

Arrays are (row, time). The tensor code is the reference, and tests compare each kernel with it.
"""

import numpy as np
from numba import njit
from numpy import ndarray as Array

SUM, MAX, MIN = range(3)  # the reductions of `slide`
TILE = 1500  # samples that are reduced together, in the first-level cache


def slide(x: Array, how: int, before: int, after: int, hold: bool) -> Array:
    """`windows._slide`, with the same passes in the same order, so that sums are rounded identically."""
    result = np.empty_like(x)
    _slide(x, how, before, after, hold, np.empty((4, TILE + before + after + 1), x.dtype), result)
    return result


@njit(nogil=True, cache=True, _nrt=False)  # counting the references of its slices would take as long as the passes
def _slide(x: Array, how: int, before: int, after: int, hold: bool, scratch: Array, result: Array) -> None:
    rows, length = x.shape
    width = before + after + 1
    # Each pass writes to a spare array, since a loop that writes where it reads is not vectorized.
    spans = scratch[0]  # the reduction of `step` samples from each position on
    spare_spans = scratch[1]
    total = scratch[2]  # the reduction of the first `done` samples of each window
    spare_total = scratch[3]
    for row in range(rows):
        for start in range(0, length, TILE):
            count = min(TILE, length - start)
            done = 0
            step = 1
            _window(x[row], start - before, hold, spans[: count + width - 1])
            while done < width:
                if width & step:
                    out = result[row, start:] if done + step == width else spare_total
                    # The first part is copied, as its maximum with itself.
                    _combine(total if done else spans, spans[done:], how if done else MAX, out[:count])
                    total, spare_total = spare_total, total
                    done += step
                if done < width:
                    _combine(spans, spans[step:], how, spare_spans[: count + width - 2 * step])
                    spans, spare_spans = spare_spans, spans
                    step *= 2


@njit(_nrt=False)
def _combine(a: Array, b: Array, how: int, out: Array) -> None:
    """An elementwise reduction. Like torch's, the maximum and minimum propagate NaN."""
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
    """Fill `out` with `x` from `first` on. Beyond its ends, `x` repeats its edge value if `hold`, and is 0 if not."""
    start = min(max(-first, 0), len(out))
    stop = min(max(len(x) - first, 0), len(out))
    for i in range(start):
        out[i] = x[0] if hold and len(x) else 0
    source = x[first + start :]
    target = out[start:stop]
    for i in range(len(target)):
        target[i] = source[i]
    for i in range(stop, len(out)):
        out[i] = x[-1] if hold and len(x) else 0


@njit(nogil=True, cache=True)
def excerpts(x: Array, centers: Array, before: int, points: int, stride: int) -> Array:
    """`centers` (row, n) -> (row, n, points)."""
    result = np.empty((*centers.shape, points), x.dtype)
    last = x.shape[1] - 1
    for row in range(len(x)):
        for n in range(centers.shape[1]):
            first = min(max(centers[row, n], 0), last) - before
            if stride == 1 and 0 <= first <= last + 1 - points:  # a plain copy is vectorized
                for i in range(points):
                    result[row, n, i] = x[row, np.uintp(first + i)]
            else:
                for i in range(points):
                    result[row, n, i] = x[row, np.uintp(min(max(first + i * stride, 0), last))]
    return result


@njit(nogil=True, cache=True, fastmath={"reassoc"}, error_model="numpy")
def unit_shape(x: Array, tiny: float) -> Array:
    rows, points = x.shape
    result = np.empty_like(x)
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
    result = x.copy()
    length = x.shape[1]
    for row in range(len(x)):
        left = -1  # the last sample that is present
        for right in range(length + 1):
            if right < length and missing[row, right]:
                continue
            for i in range(left + 1, right):
                if left >= 0 and right < length:
                    result[row, i] = x[row, left] + (x[row, right] - x[row, left]) * (i - left) / (right - left)
                elif left >= 0:
                    result[row, i] = x[row, left]
                elif right < length:
                    result[row, i] = x[row, right]
                else:
                    result[row, i] = 0
            left = right
    return result
