"""One row of the recurrence, for as many pairs as there are lanes.

The slope step's long moves are built up a cell at a time. `entered` is the cost of reaching a cell by the diagonal;
`across` and `down` are those of reaching it one step further along a row or a column.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy import ndarray as Array

from physiotorch.lanes import filled, least, less_bits, load, magnitude, multiply_add, root, store

UNROLL = 4  # columns in a loop body, which saves moving the carried values between registers

Flag = bool | None  # Numba compiles the branches on a None away, which leaves the inner loops straight


@njit(forceinline=True, _nrt=False)
def _cell(
    x0: Any, xs: Array, ys: Array, channels: int, i: int, j: int, squared: Flag, several: Flag, zeros: Any
) -> Any:
    """`x0` is row i's first channel. The series come multiplied by the roots of their weights."""
    if several is None:
        difference = x0 - load(ys, j, zeros)
        return magnitude(difference) if squared is None else difference * difference
    total = filled(zeros, 0.0)
    for c in range(channels):
        total = _add_square(total, load(xs, i * channels + c, zeros) - load(ys, j * channels + c, zeros))
    return root(total) if squared is None else total


@njit(forceinline=True, _nrt=False)
def _cells(
    x0: Any, xs: Array, ys: Array, channels: int, i: int, j: int, squared: Flag, several: Flag, zeros: Any
) -> Any:
    """UNROLL cells from column j on, in one pass over the channels."""
    step = 1 if several is None else channels
    at = j * step
    a, b, c, d = (
        x0 - load(ys, at, zeros),
        x0 - load(ys, at + step, zeros),
        x0 - load(ys, at + 2 * step, zeros),
        x0 - load(ys, at + 3 * step, zeros),
    )
    if several is None and squared is None:
        return magnitude(a), magnitude(b), magnitude(c), magnitude(d)
    a, b, c, d = a * a, b * b, c * c, d * d
    for k in range(1, step):
        x = load(xs, i * step + k, zeros)
        a, b = _add_square(a, x - load(ys, at + k, zeros)), _add_square(b, x - load(ys, at + k + step, zeros))
        c = _add_square(c, x - load(ys, at + k + 2 * step, zeros))
        d = _add_square(d, x - load(ys, at + k + 3 * step, zeros))
    return (root(a), root(b), root(c), root(d)) if squared is None else (a, b, c, d)


@njit(forceinline=True)
def _add_square(total: Any, difference: Any) -> Any:
    return multiply_add(difference, difference, total)


@njit(forceinline=True, _nrt=False)
def _note_move(moves: Array | None, cell: int, options: Any) -> None:
    """For each of `options` after the first, store the lanes in which it is cheaper than all before it."""
    if moves is not None:
        best, count = options[0], len(options) - 1
        for k in range(count):
            moves[np.uintp(cell * count + k)] = less_bits(options[k + 1], best)
            best = least(best, options[k + 1])


@njit(forceinline=True, _nrt=False)
def classic_row(
    xs: Array, ys: Array, channels: int, rows: Array, edge: Array, moves: Array | None, place: Any,
    squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """Advance `rows` to row i within a strip. `edge` carries the row's last values over to the next strip."""
    (i, start, stop, resumed, first_cell), left = place, filled(zeros, np.inf)
    x0 = load(xs, i * channels, zeros)
    if resumed:
        left, corner = load(edge, 2 * i, zeros), load(edge, 2 * i + 1, zeros)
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
        cells = _cells(x0, xs, ys, channels, i, j, squared, several, zeros)
        for k in range(UNROLL):
            left, corner = advance(j + k, cells[k], left, corner)
    for j in range(start + blocks * UNROLL, stop):
        left, corner = advance(j, _cell(x0, xs, ys, channels, i, j, squared, several, zeros), left, corner)
    store(edge, 2 * i, left)
    store(edge, 2 * i + 1, corner)


@njit(forceinline=True, _nrt=False)
def slope_rows(
    xs: Array, ys: Array, channels: int, rows: Array, edge: Array, moves: Array | None, place: Any, paired: bool,
    squared: Flag, several: Flag, zeros: Any,
) -> None:  # fmt: skip
    """As `classic_row`, with a column's total, `entered` and `down` in `rows`.

    Storing these is what takes the time, so a `paired` next row is done in the same pass, straight from registers.
    """
    (i, start, stop, resumed, first_cell), m = place, len(rows) // 3
    blocked, x0 = filled(zeros, np.inf), load(xs, i * channels, zeros)
    if i == 0:
        if start == 0:
            store(rows, 0, _cell(x0, xs, ys, channels, i, start, squared, several, zeros))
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
            cell = _cell(x0, xs, ys, channels, i, j, squared, several, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j)
            cell = _cell(x1, xs, ys, channels, i + 1, j, squared, several, zeros)
            below, column = _slope_step(cell, below, column, moves, first_cell + m + j)
            _store_three(rows, j, column)
        _store_three(edge, i + 1, below)
    else:
        for j in range(start, stop):
            cell = _cell(x0, xs, ys, channels, i, j, squared, several, zeros)
            carried, column = _slope_step(cell, carried, _load_three(rows, j, zeros), moves, first_cell + j)
            _store_three(rows, j, column)
    _store_three(edge, i, carried)


@njit(forceinline=True, _nrt=False)
def _slope_step(cell: Any, carried: Any, column: Any, moves: Array | None, at: int) -> Any:
    """From what the left and the upper neighbour pass on, what this cell passes to the right and downwards."""
    (entered, across, corner), (above, entered_above, down) = carried, column
    _note_move(moves, at, (corner, entered_above, entered, down, across))
    best = least(least(corner, least(entered, across)), least(entered_above, down))
    return (corner + cell, entered + cell, above), (best + cell, corner + cell, entered_above + cell)


@njit(forceinline=True, _nrt=False)
def _load_three(array: Array, at: int, zeros: Any) -> Any:
    return load(array, 3 * at, zeros), load(array, 3 * at + 1, zeros), load(array, 3 * at + 2, zeros)


@njit(forceinline=True, _nrt=False)
def _store_three(array: Array, at: int, values: Any) -> None:
    store(array, 3 * at, values[0])
    store(array, 3 * at + 1, values[1])
    store(array, 3 * at + 2, values[2])
