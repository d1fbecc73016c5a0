"""For few or long pairs: one program sweeps the anti-diagonals of one pair, with the recurrences of the CPU's kernels.

Each diagonal is computed in tiles and kept in a ring buffer in global memory, so there is no limit on the length.
"""

import triton
import triton.language as tl

RING = tl.constexpr(3)  # diagonals kept: the current one and the two before it
PLANES = tl.constexpr(4)  # values per cell: total, entered, across and down, as in `cpu/rows.py`
ROW = tl.constexpr(4)  # a move is stored as ROW * dx + dy
INF = tl.constexpr(float("inf"))
SIZES = ["channels", "n", "m", "band", "cells", "stride", "shift"]  # not specialized, to avoid recompiling


@triton.jit
def better(best, move, option, code):
    """The lower of `best` and `option`, and its code. A tie keeps `move`."""
    return tl.minimum(best, option), tl.where(option < best, code, move)


@triton.jit
def rows_of(d, rows, columns, band):
    """The first row of diagonal d, and the one after its last."""
    first = tl.maximum(d - columns + 1, tl.maximum(d - band + 1, 0) // 2)
    return first, tl.minimum(tl.minimum(rows, d + 1), (d + band) // 2 + 1)


@triton.jit
def cost_of(x, y, weights, channels, n, m, i, j, active, SQUARED: tl.constexpr):
    """The costs of the cells (i, j)."""
    cell = tl.full(i.shape, 0, x.dtype.element_ty)
    c = tl.full((), 0, tl.int64)
    while c < channels:
        difference = tl.load(x + c * n + i, active, 0.0) - tl.load(y + c * m + j, active, 0.0)
        cell += tl.load(weights + c) * difference * difference
        c += 1
    if not SQUARED:
        cell = tl.sqrt(cell)
    return cell


@triton.jit(do_not_specialize=SIZES)
def sweep(
    x, y, weights, x_lengths, y_lengths, x_items, y_items, ring, last_row, moves,
    channels, n, m, band, cells, stride, shift,
    SLOPE: tl.constexpr, SQUARED: tl.constexpr, WITH_MOVES: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Fill `last_row` with accumulated costs, and `moves` with the best move into each cell. `d` is the diagonal."""
    pair = tl.program_id(0).to(tl.int64)
    rows = tl.load(x_lengths + pair).to(tl.int32)
    columns = tl.load(y_lengths + pair).to(tl.int32)
    x = x + tl.load(x_items + pair) * channels * n
    y = y + tl.load(y_items + pair) * channels * m
    ring += pair * RING * PLANES * n
    d = 0
    while d < rows + columns - 1:
        current = ring + d % RING * PLANES * n
        previous = ring + (d + 2) % RING * PLANES * n
        before_previous = ring + (d + 1) % RING * PLANES * n
        first, stop = rows_of(d, rows, columns, band)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j = d - i
            active = i < stop
            cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, active, SQUARED)

            # A neighbor outside the matrix or the band was never written.
            has_above = active & (i > 0) & (j - i < band)
            has_left = active & (j > 0) & (i - j < band)
            corner = tl.load(before_previous + i - 1, active & (i > 0) & (j > 0), INF)
            best = corner
            move = tl.full((TILE,), ROW + 1, tl.int32)
            if SLOPE:
                entered_above = tl.load(previous + n + i - 1, has_above, INF)
                entered_left = tl.load(previous + n + i, has_left, INF)
                best, move = better(best, move, entered_above, 2 * ROW + 1)
                best, move = better(best, move, entered_left, ROW + 2)
                best, move = better(best, move, tl.load(previous + 3 * n + i - 1, has_above, INF), 3 * ROW + 1)
                best, move = better(best, move, tl.load(previous + 2 * n + i, has_left, INF), ROW + 3)
                tl.store(current + n + i, corner + cell, active)
                tl.store(current + 2 * n + i, entered_left + cell, active)
                tl.store(current + 3 * n + i, entered_above + cell, active)
            else:
                best, move = better(best, move, tl.load(previous + i - 1, has_above, INF), ROW)
                best, move = better(best, move, tl.load(previous + i, has_left, INF), 1)
            total = tl.where(d == 0, cell, best + cell)
            tl.store(current + i, total, active)
            tl.store(last_row + pair * m + j, total, active & (i == rows - 1))
            if WITH_MOVES:
                tl.store(moves + pair * cells + i.to(tl.int64) * stride + j + shift, move.to(tl.uint8), active)
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=SIZES[:3])
def scan(
    x, y, weights, x_lengths, y_lengths, x_items, y_items, ring, origins, last_row, starts, channels, n, m,
    SQUARED: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Subsequence DTW: a path may start in any column, and `origins` records where for each cell."""
    pair = tl.program_id(0).to(tl.int64)
    rows = tl.load(x_lengths + pair).to(tl.int32)
    columns = tl.load(y_lengths + pair).to(tl.int32)
    x = x + tl.load(x_items + pair) * channels * n
    y = y + tl.load(y_items + pair) * channels * m
    ring = ring + pair * RING * n
    origins = origins + pair * RING * n
    d = 0
    while d < rows + columns - 1:
        current = d % RING * n
        previous = (d + 2) % RING * n
        before_previous = (d + 1) % RING * n
        first, stop = rows_of(d, rows, columns, n + m)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j = d - i
            active = i < stop
            has_above = active & (i > 0)
            has_left = active & (j > 0)
            best = tl.where(i == 0, 0.0, tl.load(ring + before_previous + i - 1, has_above & has_left, INF))
            origin = tl.where(i == 0, j, tl.load(origins + before_previous + i - 1, has_above & has_left, 0))
            above = tl.load(ring + previous + i - 1, has_above, INF)
            best, origin = better(best, origin, above, tl.load(origins + previous + i - 1, has_above, 0))
            left = tl.load(ring + previous + i, has_left, INF)
            best, origin = better(best, origin, left, tl.load(origins + previous + i, has_left, 0))
            cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, active, SQUARED)
            total = tl.where(cell == cell, best + cell, INF)  # a NaN cell blocks the path
            tl.store(ring + current + i, total, active)
            tl.store(origins + current + i, origin, active)
            tl.store(last_row + pair * m + j, total, active & (i == rows - 1))
            tl.store(starts + pair * m + j, origin, active & (i == rows - 1))
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=["pair_stride", "cell_stride", "stride", "shift", "longest"])
def walk(moves, x_lengths, end, path, pair_stride, cell_stride, stride, shift, longest):
    """Write each path from its end to its start."""
    pair = tl.program_id(0).to(tl.int64)
    i = tl.load(x_lengths + pair) - 1
    j = tl.load(end + pair) - 1
    at = 2 * pair * longest
    pending = 0 * pair  # the part of the current move that is still to be walked, as an int64
    while (i >= 0) & (j >= 0):
        tl.store(path + at, i)
        tl.store(path + at + 1, j)
        stored = tl.load(moves + pair * pair_stride + (i * stride + j + shift) * cell_stride)
        move = tl.where(pending > 0, pending, stored.to(tl.int64))
        # A long move is walked one cell at a time: first along its long axis, and last diagonally.
        taken = tl.where(move >= 2 * ROW, ROW, tl.where(move % ROW > 1, 1, move))
        i = i - taken // ROW
        j = j - taken % ROW
        at = at + 2
        pending = move - taken
