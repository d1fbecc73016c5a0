"""Soft DTW and its gradients, with one pair in each SIMD lane.

A soft total is stored as two numbers, and equals `cost - log2(count)` in units of gamma / log2(e). That way no cell
takes a logarithm, and the next cell waits only for a minimum and a product, not for an exponential.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy import ndarray as Array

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

NEGLIGIBLE = -50.0  # log2 of the smallest share; the floor keeps products from becoming denormal


def power_series(itemsize: int) -> tuple[float, ...]:
    """Taylor coefficients of 2^x, highest power first: enough for |x| <= 1/2 in floats of `itemsize` bytes."""
    degree = {4: 6, 8: 12}[itemsize]
    return tuple(math.log(2) ** k / math.factorial(k) for k in range(degree, -1, -1))


@njit(nogil=True, cache=True)
def soft_sweep(
    x: Array, y: Array, weights: Array, x_lengths: Array, y_lengths: Array, x_items: Array, y_items: Array,
    cost: Array, grad_x: Array, grad_y: Array, grad_weights: Array, groups: Array, layout: Any, band: int, gamma: float,
    with_gradients: bool, squared: Flag, multichannel: Flag, coefficients: Any, zeros: Any,
) -> None:  # fmt: skip
    """Fill `cost`, and the gradients if wanted, for each of `groups`. A group has one pair per lane."""
    pairs, channels = weights.shape
    n = x.shape[2]
    m = y.shape[2]
    lanes = len(zeros)
    xs = np.empty((n * channels, lanes), x.dtype)
    ys = np.empty((m * channels, lanes), x.dtype)
    ws = np.zeros((channels, lanes), x.dtype)
    ones = np.ones(channels, x.dtype)
    rows = np.empty((2 * m, lanes), x.dtype)
    shares = np.empty((2 * layout[0] * with_gradients, lanes), x.dtype)
    _, stride, shift = layout
    scale = math.log2(math.e) / gamma
    for group in groups:
        members = slice(group * lanes, min((group + 1) * lanes, pairs))
        xs[:] = 0
        ys[:] = 0
        rows[::2] = np.inf  # costs
        rows[1::2] = 1  # counts
        for lane, pair in enumerate(range(members.start, members.stop)):
            ws[:, lane] = weights[pair]
            put_in_lane(x[x_items[pair], :, : x_lengths[pair]], ones, xs, lane)
            put_in_lane(y[y_items[pair], :, : y_lengths[pair]], ones, ys, lane)
        height = min(x_lengths[members].max(), m + band)
        for i in range(height):
            place = i, max(i - band, 0), min(i + band + 1, m), i * stride + shift
            _forward_row(xs, ys, ws, rows, shares, place, scale, squared, multichannel, coefficients, zeros)
            for lane, pair in enumerate(range(members.start, members.stop)):
                if x_lengths[pair] == i + 1 and y_lengths[pair] > 0:
                    last = 2 * (y_lengths[pair] - 1)
                    cost[pair] = (rows[last, lane] - math.log2(rows[last + 1, lane])) / scale
        if not with_gradients:
            continue
        rows[:] = 0  # from here on it holds occupancies
        x_sums = np.zeros_like(xs)
        y_sums = np.zeros_like(ys)
        weight_sums = np.zeros_like(ws)
        for i in range(height - 1, -1, -1):
            for lane, pair in enumerate(range(members.start, members.stop)):
                if x_lengths[pair] == i + 1 and y_lengths[pair] > 0:
                    rows[y_lengths[pair] - 1, lane] = 1
            place = i, max(i - band, 0), min(i + band + 1, m), i * stride + shift
            _backward_row(xs, ys, ws, rows, shares, place, x_sums, y_sums, weight_sums, squared, multichannel, zeros)
        for lane, pair in enumerate(range(members.start, members.stop)):
            for c in range(channels):
                grad_weights[pair, c] = weight_sums[c, lane]
                _take_from_lane(x_sums[c::channels, lane], 2 * weights[pair, c], grad_x[pair, c])
                _take_from_lane(y_sums[c::channels, lane], -2 * weights[pair, c], grad_y[pair, c])


@njit(forceinline=True, _nrt=False)
def _take_from_lane(values: Array, scale: float, out: Array) -> None:
    for t in range(len(out)):
        out[t] = scale * values[t]


@njit(forceinline=True, _nrt=False)
def _cell(xs: Array, ys: Array, ws: Array, i: int, j: int, squared: Flag, multichannel: Flag, zeros: Any) -> Any:
    channels = 1 if multichannel is None else len(ws)
    total = filled(zeros, 0.0)
    for c in range(channels):
        difference = load(xs, i * channels + c, zeros) - load(ys, j * channels + c, zeros)
        total = multiply_add(load(ws, c, zeros) * difference, difference, total)
    return root(total) if squared is None else total


@njit(forceinline=True, _nrt=False)
def _share(gap: Any, coefficients: Any, zeros: Any) -> Any:
    """2 to the power of `gap`, which is not positive, and may be NaN where both costs are infinite."""
    gap = if_less(filled(zeros, NEGLIGIBLE), gap, gap, filled(zeros, NEGLIGIBLE))
    whole = nearest(gap)
    total = filled(zeros, coefficients[0])
    for k in range(1, len(coefficients)):
        total = multiply_add(total, gap - whole, filled(zeros, coefficients[k]))
    return total * power_of_two(whole)


@njit(forceinline=True, _nrt=False)
def _forward_row(
    xs: Array, ys: Array, ws: Array, rows: Array, shares: Array, place: Any, scale: float,
    squared: Flag, multichannel: Flag, coefficients: Any, zeros: Any,
) -> None:  # fmt: skip
    """Advance `rows`, each column's cost and count, to row i. `shares` gets the corner's and the upper cell's share."""
    i, start, stop, first_cell = place
    one = filled(zeros, 1.0)
    left = filled(zeros, np.inf)
    left_count = one
    corner = filled(zeros, np.inf if i else 0.0)
    corner_count = one
    if start:
        corner = load(rows, 2 * start - 2, zeros)
        corner_count = load(rows, 2 * start - 1, zeros)
    for j in range(start, stop):
        above = load(rows, 2 * j, zeros)
        above_count = load(rows, 2 * j + 1, zeros)
        best = least(least(corner, above), left)
        by_corner = corner_count * _share(best - corner, coefficients, zeros)
        by_above = above_count * _share(best - above, coefficients, zeros)
        left_count = multiply_add(left_count, _share(best - left, coefficients, zeros), by_corner + by_above)
        left = multiply_add(_cell(xs, ys, ws, i, j, squared, multichannel, zeros), filled(zeros, scale), best)
        if len(shares):
            store(shares, 2 * (first_cell + j), by_corner / left_count)
            store(shares, 2 * (first_cell + j) + 1, by_above / left_count)
        doublings = exponent(left_count)  # moved into the cost, so that the count cannot overflow
        store(rows, 2 * j, left - doublings)
        store(rows, 2 * j + 1, left_count * power_of_two(filled(zeros, 0.0) - doublings))
        corner = above
        corner_count = above_count


@njit(forceinline=True, _nrt=False)
def _backward_row(
    xs: Array, ys: Array, ws: Array, occupancies: Array, shares: Array, place: Any,
    grad_x: Array, grad_y: Array, grad_weights: Array, squared: Flag, multichannel: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Pass each cell's occupancy, the probability that the path goes through it, back to its three predecessors.

    `occupancies` holds what each column has received from the row below.
    """
    i, start, stop, first_cell = place
    zero = filled(zeros, 0.0)
    channels = 1 if multichannel is None else len(ws)
    from_right = from_corner = zero
    for j in range(stop - 1, start - 1, -1):
        occupancy = load(occupancies, j, zeros) + from_right
        occupancy = if_less(occupancy, filled(zeros, 2.0**NEGLIGIBLE), zero, occupancy)
        by_corner = load(shares, 2 * (first_cell + j), zeros)
        by_above = load(shares, 2 * (first_cell + j) + 1, zeros)
        store(occupancies, j, multiply_add(occupancy, by_above, from_corner))
        by_left = magnitude(filled(zeros, 1.0) - by_corner - by_above)
        from_right = occupancy * by_left
        from_corner = occupancy * by_corner
        if squared is None:
            cell = _cell(xs, ys, ws, i, j, squared, multichannel, zeros)
            occupancy = if_less(zero, cell, occupancy / (cell + cell), zero)  # sqrt has no derivative at 0
        for c in range(channels):
            row = i * channels + c
            column = j * channels + c
            difference = load(xs, row, zeros) - load(ys, column, zeros)
            scaled = occupancy * difference
            store(grad_x, row, load(grad_x, row, zeros) + scaled)
            store(grad_y, column, load(grad_y, column, zeros) + scaled)
            store(grad_weights, c, multiply_add(scaled, difference, load(grad_weights, c, zeros)))
    if start:
        store(occupancies, start - 1, from_corner)
