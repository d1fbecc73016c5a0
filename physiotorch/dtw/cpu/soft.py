"""Soft DTW and its gradients, with a pair in each lane.

A soft total is kept as `cost - log2(count)`, in units of gamma / log2(e). So no cell takes a logarithm, and the next
waits only for a minimum and a product, not for an exponential.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from physiotorch.compiling import njit
from physiotorch.dtw.cpu.rows import Flag
from physiotorch.lanes import (
    exponent,
    filled,
    if_less,
    least,
    load,
    magnitude,
    multiply_add,
    nearest,
    power_of_two,
    put_in_lane,
    root,
    store,
)

NEGLIGIBLE = -50.0  # a share under 2 to this power counts as that, which keeps products from becoming denormal


def power_series(itemsize: int) -> tuple[float, ...]:
    """Of 2^x for |x| <= 1/2, to the precision of floats of this size, highest power first."""
    return tuple(math.log(2) ** k / math.factorial(k) for k in range({4: 6, 8: 12}[itemsize], -1, -1))


@njit(nogil=True, cache=True)
def soft_sweep(
    x: Array, y: Array, weights: Array, x_lengths: Array, y_lengths: Array, x_items: Array, y_items: Array,
    cost: Array, of_x: Array, of_y: Array, of_weights: Array, groups: Array, layout: Any, band: int, gamma: float,
    with_gradients: bool, squared: Flag, several: Flag, series: Any, zeros: Any,
) -> None:  # fmt: skip
    (pairs, channels), n, m, lanes = weights.shape, x.shape[2], y.shape[2], len(zeros)
    xs, ys = np.empty((n * channels, lanes), x.dtype), np.empty((m * channels, lanes), x.dtype)
    ws, ones = np.zeros((channels, lanes), x.dtype), np.ones(channels, x.dtype)
    rows, shares = np.empty((2 * m, lanes), x.dtype), np.empty((2 * layout[0] * with_gradients, lanes), x.dtype)
    scale = math.log2(math.e) / gamma
    for group in groups:
        own = slice(group * lanes, min((group + 1) * lanes, pairs))
        xs[:], ys[:], rows[::2], rows[1::2] = 0, 0, np.inf, 1
        for lane, pair in enumerate(range(own.start, own.stop)):
            ws[:, lane] = weights[pair]
            put_in_lane(x[x_items[pair], :, : x_lengths[pair]], ones, xs, lane)
            put_in_lane(y[y_items[pair], :, : y_lengths[pair]], ones, ys, lane)
        height = min(x_lengths[own].max(), m + band)
        for i in range(height):
            place = i, max(i - band, 0), min(i + band + 1, m), i * layout[1] + layout[2]
            _forward_row(xs, ys, ws, rows, shares, place, scale, squared, several, series, zeros)
            for lane, pair in enumerate(range(own.start, own.stop)):
                if x_lengths[pair] == i + 1 and y_lengths[pair] > 0:
                    last = 2 * (y_lengths[pair] - 1)
                    cost[pair] = (rows[last, lane] - math.log2(rows[last + 1, lane])) / scale
        if not with_gradients:
            continue
        rows[:] = 0
        sums = np.zeros_like(xs), np.zeros_like(ys), np.zeros_like(ws)
        for i in range(height - 1, -1, -1):
            for lane, pair in enumerate(range(own.start, own.stop)):
                if x_lengths[pair] == i + 1 and y_lengths[pair] > 0:
                    rows[y_lengths[pair] - 1, lane] = 1
            place = i, max(i - band, 0), min(i + band + 1, m), i * layout[1] + layout[2]
            _backward_row(xs, ys, ws, rows, shares, place, sums[0], sums[1], sums[2], squared, several, zeros)
        for lane, pair in enumerate(range(own.start, own.stop)):
            for c in range(channels):
                of_weights[pair, c] = sums[2][c, lane]
                _take_from_lane(sums[0][c::channels, lane], 2 * weights[pair, c], of_x[pair, c])
                _take_from_lane(sums[1][c::channels, lane], -2 * weights[pair, c], of_y[pair, c])


@njit(forceinline=True, _nrt=False)
def _take_from_lane(values: Array, scale: float, out: Array) -> None:
    for t in range(len(out)):
        out[t] = scale * values[t]


@njit(forceinline=True, _nrt=False)
def _cell(xs: Array, ys: Array, ws: Array, i: int, j: int, squared: Flag, several: Flag, zeros: Any) -> Any:
    channels, total = 1 if several is None else len(ws), filled(zeros, 0.0)
    for c in range(channels):
        difference = load(xs, i * channels + c, zeros) - load(ys, j * channels + c, zeros)
        total = multiply_add(load(ws, c, zeros) * difference, difference, total)
    return root(total) if squared is None else total


@njit(forceinline=True, _nrt=False)
def _share(gap: Any, series: Any, zeros: Any) -> Any:
    """2 to the power of `gap`, which is not positive, and may be NaN where both costs are infinite."""
    gap = if_less(filled(zeros, NEGLIGIBLE), gap, gap, filled(zeros, NEGLIGIBLE))
    whole, total = nearest(gap), filled(zeros, series[0])
    for k in range(1, len(series)):
        total = multiply_add(total, gap - whole, filled(zeros, series[k]))
    return total * power_of_two(whole)


@njit(forceinline=True, _nrt=False)
def _forward_row(
    xs: Array, ys: Array, ws: Array, rows: Array, shares: Array, place: Any, scale: float,
    squared: Flag, several: Flag, series: Any, zeros: Any,
) -> None:  # fmt: skip
    """`rows` has each column's cost and count. `shares` gets the parts of the corner and of the cell above."""
    (i, start, stop, first_cell), one = place, filled(zeros, 1.0)
    left, left_count, corner, corner_count = filled(zeros, np.inf), one, filled(zeros, np.inf if i else 0.0), one
    if start:
        corner, corner_count = load(rows, 2 * start - 2, zeros), load(rows, 2 * start - 1, zeros)
    for j in range(start, stop):
        above, above_count = load(rows, 2 * j, zeros), load(rows, 2 * j + 1, zeros)
        best = least(least(corner, above), left)
        by_corner = corner_count * _share(best - corner, series, zeros)
        by_above = above_count * _share(best - above, series, zeros)
        left_count = multiply_add(left_count, _share(best - left, series, zeros), by_corner + by_above)
        left = multiply_add(_cell(xs, ys, ws, i, j, squared, several, zeros), filled(zeros, scale), best)
        if len(shares):
            store(shares, 2 * (first_cell + j), by_corner / left_count)
            store(shares, 2 * (first_cell + j) + 1, by_above / left_count)
        doublings = exponent(left_count)  # moved into the cost, so that the count cannot overflow
        store(rows, 2 * j, left - doublings)
        store(rows, 2 * j + 1, left_count * power_of_two(filled(zeros, 0.0) - doublings))
        corner, corner_count = above, above_count


@njit(forceinline=True, _nrt=False)
def _backward_row(
    xs: Array, ys: Array, ws: Array, chances: Array, shares: Array, place: Any,
    of_x: Array, of_y: Array, of_weights: Array, squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Each cell passes the chance that a path goes through it back to its neighbours. `chances` is by column."""
    (i, start, stop, first_cell), nothing, channels = place, filled(zeros, 0.0), 1 if several is None else len(ws)
    from_right = from_corner = nothing
    for j in range(stop - 1, start - 1, -1):
        chance = load(chances, j, zeros) + from_right
        chance = if_less(chance, filled(zeros, 2.0**NEGLIGIBLE), nothing, chance)
        by_corner, by_above = load(shares, 2 * (first_cell + j), zeros), load(shares, 2 * (first_cell + j) + 1, zeros)
        store(chances, j, multiply_add(chance, by_above, from_corner))
        from_right, from_corner = chance * magnitude(filled(zeros, 1.0) - by_corner - by_above), chance * by_corner
        if squared is None:
            cell = _cell(xs, ys, ws, i, j, squared, several, zeros)
            chance = if_less(nothing, cell, chance / (cell + cell), nothing)  # the root has no slope at zero
        for c in range(channels):
            row, column = i * channels + c, j * channels + c
            difference = load(xs, row, zeros) - load(ys, column, zeros)
            scaled = chance * difference
            store(of_x, row, load(of_x, row, zeros) + scaled)
            store(of_y, column, load(of_y, column, zeros) + scaled)
            store(of_weights, c, multiply_add(scaled, difference, load(of_weights, c, zeros)))
    if start:
        store(chances, start - 1, from_corner)
