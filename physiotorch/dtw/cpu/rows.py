"""One row of the recurrence, for as many pairs as there are lanes.

`xs` and `ys` are (time * channels, lanes). `zeros` is a tuple whose type gives the dtype and the number of lanes.

The slope step's long moves are built up one cell at a time. `entered` is the cost of reaching a cell diagonally.
`across` and `down` are the costs of reaching it by a diagonal step and then one step along a row or a column.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy import ndarray as Array

from physiotorch.lanes import filled, least, less_bits, load, magnitude, multiply_add, root, store

UNROLL = 4  # columns per loop iteration; unrolling saves moving the carried values between registers

Flag = bool | None  # True or None: Numba resolves `is None` at compile time, so the inner loops do not branch


@njit(forceinline=True, _nrt=False)
def _cell(
    x0: Any, xs: Array, ys: Array, channels: int, i: int, j: int, squared: Flag, multichannel: Flag, zeros: Any
) -> Any:
    """The cost of cell (i, j). `x0` is row i's first channel. The series are already scaled by sqrt(weights)."""
    if multichannel is None:
        difference = x0 - load(ys, j, zeros)
        return magnitude(difference) if squared is None else difference * difference
    total = filled(zeros, 0.0)
    for c in range(channels):
        total = _add_square(total, load(xs, i * channels + c, zeros) - load(ys, j * channels + c, zeros))
    return root(total) if squared is None else total


@njit(forceinline=True, _nrt=False)
def _cells(
    x0: Any, xs: Array, ys: Array, channels: int, i: int, j: int, squared: Flag, multichannel: Flag, zeros: Any
) -> Any:
    """The costs of UNROLL cells from column j on, in one pass over the channels."""
    step = 1 if multichannel is None else channels
    at = j * step
    a = x0 - load(ys, at, zeros)
    b = x0 - load(ys, at + step, zeros)
    c = x0 - load(ys, at + 2 * step, zeros)
    d = x0 - load(ys, at + 3 * step, zeros)
    if multichannel is None and squared is None:
        return magnitude(a), magnitude(b), magnitude(c), magnitude(d)
    a = a * a
    b = b * b
    c = c * c
    d = d * d
    for k in range(1, step):
        x = load(xs, i * step + k, zeros)
        a = _add_square(a, x - load(ys, at + k, zeros))
        b = _add_square(b, x - load(ys, at + k + step, zeros))
        c = _add_square(c, x - load(ys, at + k + 2 * step, zeros))
        d = _add_square(d, x - load(ys, at + k + 3 * step, zeros))
    return (root(a), root(b), root(c), root(d)) if squared is None else (a, b, c, d)


@njit(forceinline=True)
def _add_square(total: Any, difference: Any) -> Any:
    return multiply_add(difference, difference, total)


@njit(forceinline=True, _nrt=False)
def _note_move(moves: Array | None, cell: int, options: Any) -> None:
    """For each option after the first, store a bit mask of the lanes where it is cheaper than all earlier options."""
    if moves is not None:
        best = options[0]
        count = len(options) - 1
        for k in range(count):
            moves[np.uintp(cell * count + k)] = less_bits(options[k + 1], best)
            best = least(best, options[k + 1])


@njit(forceinline=True, _nrt=False)
def classic_row(
    xs: Array, ys: Array, channels: int, rows: Array, edge: Array, moves: Array | None, place: Any,
    squared: Flag, multichannel: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Advance `rows` to row i within a strip of columns. `edge` carries the row's last values to the next strip.

    `place` holds i, the range of columns, whether the row continues from the previous strip, and its offset in `moves`.
    """
    i, start, stop, resumed, first_cell = place
    left = filled(zeros, np.inf)
    x0 = load(xs, i * channels, zeros)
    if resumed:
        left = load(edge, 2 * i, zeros)
        corner = load(edge, 2 * i + 1, zeros)
    else:
        corner = load(rows, start - 1, zeros) if start else filled(zeros, np.inf if i else 0.0)

    def advance(j: int, cell: Any, left: Any, corner: Any) -> Any:
        above = load(rows, j, zeros)
        _note_move(moves, first_cell + j, (corner, above, left))
        total = least(least(corner, above), left) + cell
        store(rows, j, total)
        return total, above

    blocks = (stop - start) // UNROLL
    for block in range(blocks):
        j = start + block * UNROLL
        cells = _cells(x0, xs, ys, channels, i, j, squared, multichannel, zeros)
        for k in range(UNROLL):
            left, corner = advance(j + k, cells[k], left, corner)
    for j in range(start + blocks * UNROLL, stop):
        left, corner = advance(j, _cell(x0, xs, ys, channels, i, j, squared, multichannel, zeros), left, corner)
    store(edge, 2 * i, left)
    store(edge, 2 * i + 1, corner)


@njit(forceinline=True, _nrt=False)
def slope_rows(
    xs: Array, ys: Array, channels: int, rows: Array, edge: Array, moves: Array | None, place: Any, paired: bool,
    squared: Flag, multichannel: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Like `classic_row`, but `rows` holds three values per column: the total, `entered` and `down`.

    Storing them dominates the time. So if `paired`, row i + 1 is computed in the same pass, straight from registers.
    """
    i, start, stop, resumed, first_cell = place
    m = len(rows) // 3
    blocked = filled(zeros, np.inf)
    x0 = load(xs, i * channels, zeros)
    if i == 0:  # every slope move advances in x, so only the first cell of row 0 can be reached
        if start == 0:
            store(rows, 0, _cell(x0, xs, ys, channels, i, start, squared, multichannel, zeros))
            _note_move(moves, first_cell, (blocked, blocked, blocked, blocked, blocked))
        return
    if resumed:
        carried = _load_three(edge, i, zeros)
    else:
        carried = blocked, blocked, load(rows, 3 * (start - 1), zeros) if start else blocked
    if paired:
        x1 = load(xs, (i + 1) * channels, zeros)
        below = _load_three(edge, i + 1, zeros) if resumed else (blocked, blocked, blocked)
        for j in range(start, stop):
            cell = _cell(x0, xs, ys, channels, i, j, squared, multichannel, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j)
            cell = _cell(x1, xs, ys, channels, i + 1, j, squared, multichannel, zeros)
            below, column = _slope_step(cell, below, column, moves, first_cell + m + j)
            _store_three(rows, j, column)
        _store_three(edge, i + 1, below)
    else:
        for j in range(start, stop):
            cell = _cell(x0, xs, ys, channels, i, j, squared, multichannel, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j)
            _store_three(rows, j, column)
    _store_three(edge, i, carried)


@njit(forceinline=True, _nrt=False)
def _slope_step(cell: Any, carried: Any, column: Any, moves: Array | None, at: int) -> Any:
    """One cell: take the values from its left (`carried`) and upper (`column`) neighbors, and return its own two."""
    entered, across, corner = carried
    above, entered_above, down = column
    _note_move(moves, at, (corner, entered_above, entered, down, across))
    best = least(least(corner, least(entered, across)), least(entered_above, down))
    to_right = corner + cell, entered + cell, above
    to_below = best + cell, corner + cell, entered_above + cell
    return to_right, to_below


@njit(forceinline=True, _nrt=False)
def _load_three(array: Array, at: int, zeros: Any) -> Any:
    return load(array, 3 * at, zeros), load(array, 3 * at + 1, zeros), load(array, 3 * at + 2, zeros)


@njit(forceinline=True, _nrt=False)
def _store_three(array: Array, at: int, values: Any) -> None:
    store(array, 3 * at, values[0])
    store(array, 3 * at + 1, values[1])
    store(array, 3 * at + 2, values[2])
