"""For few or long pairs: one program sweeps the anti-diagonals of one pair, with the recurrences of the CPU's kernels.

A diagonal is walked in tiles through a ring of three in global memory, so no length is too long.
"""

import triton
import triton.language as tl

RING, PLANES = tl.constexpr(3), tl.constexpr(4)  # planes: total, entered, across, down
ROW = tl.constexpr(4)  # a move is stored as ROW * dx + dy
INF = tl.constexpr(float("inf"))
SIZES = ["channels", "n", "m", "band", "cells", "stride", "shift"]


@triton.jit
def better(best, move, option, code):
    return tl.minimum(best, option), tl.where(option < best, code, move)


@triton.jit
def rows_of(d, rows, columns, band):
    """The first row of diagonal d, and the one after its last."""
    first = tl.maximum(d - columns + 1, tl.maximum(d - band + 1, 0) // 2)
    return first, tl.minimum(tl.minimum(rows, d + 1), (d + band) // 2 + 1)


@triton.jit
def cost_of(x, y, weights, channels, n, m, i, j, here, SQUARED: tl.constexpr):
    cell = tl.full(i.shape, 0, x.dtype.element_ty)
    c = tl.full((), 0, tl.int64)
    while c < channels:
        difference = tl.load(x + c * n + i, here, 0.0) - tl.load(y + c * m + j, here, 0.0)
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
    pair = tl.program_id(0).to(tl.int64)
    rows, columns = tl.load(x_lengths + pair).to(tl.int32), tl.load(y_lengths + pair).to(tl.int32)
    x, y = x + tl.load(x_items + pair) * channels * n, y + tl.load(y_items + pair) * channels * m
    ring += pair * RING * PLANES * n
    d = 0
    while d < rows + columns - 1:
        new, old = ring + d % RING * PLANES * n, ring + (d + 2) % RING * PLANES * n
        older = ring + (d + 1) % RING * PLANES * n
        first, stop = rows_of(d, rows, columns, band)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j, here = d - i, i < stop
            cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, here, SQUARED)

            # A neighbour outside the matrix or the band was never written.
            has_above, has_left = here & (i > 0) & (j - i < band), here & (j > 0) & (i - j < band)
            corner = tl.load(older + i - 1, here & (i > 0) & (j > 0), INF)
            best, move = corner, tl.full((TILE,), ROW + 1, tl.int32)
            if SLOPE:
                entered_above = tl.load(old + n + i - 1, has_above, INF)
                entered_left = tl.load(old + n + i, has_left, INF)
                best, move = better(best, move, entered_above, 2 * ROW + 1)
                best, move = better(best, move, entered_left, ROW + 2)
                best, move = better(best, move, tl.load(old + 3 * n + i - 1, has_above, INF), 3 * ROW + 1)
                best, move = better(best, move, tl.load(old + 2 * n + i, has_left, INF), ROW + 3)
                tl.store(new + n + i, corner + cell, here)
                tl.store(new + 2 * n + i, entered_left + cell, here)
                tl.store(new + 3 * n + i, entered_above + cell, here)
            else:
                best, move = better(best, move, tl.load(old + i - 1, has_above, INF), ROW)
                best, move = better(best, move, tl.load(old + i, has_left, INF), 1)
            total = tl.where(d == 0, cell, best + cell)
            tl.store(new + i, total, here)
            tl.store(last_row + pair * m + j, total, here & (i == rows - 1))
            if WITH_MOVES:
                tl.store(moves + pair * cells + i.to(tl.int64) * stride + j + shift, move.to(tl.uint8), here)
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=SIZES[:3])
def scan(
    x, y, weights, x_lengths, y_lengths, x_items, y_items, ring, origins, last_row, starts, channels, n, m,
    SQUARED: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """A path is free to start in any column, and each cell carries its path's start along in `origins`."""
    pair = tl.program_id(0).to(tl.int64)
    rows, columns = tl.load(x_lengths + pair).to(tl.int32), tl.load(y_lengths + pair).to(tl.int32)
    x, y = x + tl.load(x_items + pair) * channels * n, y + tl.load(y_items + pair) * channels * m
    ring, origins = ring + pair * RING * n, origins + pair * RING * n
    d = 0
    while d < rows + columns - 1:
        new, old, older = d % RING * n, (d + 2) % RING * n, (d + 1) % RING * n
        first, stop = rows_of(d, rows, columns, n + m)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j, here = d - i, i < stop
            has_above, has_left = here & (i > 0), here & (j > 0)
            best = tl.where(i == 0, 0.0, tl.load(ring + older + i - 1, has_above & has_left, INF))
            origin = tl.where(i == 0, j, tl.load(origins + older + i - 1, has_above & has_left, 0))
            above = tl.load(ring + old + i - 1, has_above, INF)
            best, origin = better(best, origin, above, tl.load(origins + old + i - 1, has_above, 0))
            left = tl.load(ring + old + i, has_left, INF)
            best, origin = better(best, origin, left, tl.load(origins + old + i, has_left, 0))
            cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, here, SQUARED)
            total = tl.where(cell == cell, best + cell, INF)
            tl.store(ring + new + i, total, here)
            tl.store(origins + new + i, origin, here)
            tl.store(last_row + pair * m + j, total, here & (i == rows - 1))
            tl.store(starts + pair * m + j, origin, here & (i == rows - 1))
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=["pair_stride", "cell_stride", "stride", "shift", "longest"])
def walk(moves, x_lengths, end, path, pair_stride, cell_stride, stride, shift, longest):
    """Write each path from its end to its start."""
    pair = tl.program_id(0).to(tl.int64)
    i, j = tl.load(x_lengths + pair) - 1, tl.load(end + pair) - 1
    at, pending = 2 * pair * longest, 0 * pair
    while (i >= 0) & (j >= 0):
        tl.store(path + at, i)
        tl.store(path + at + 1, j)
        stored = tl.load(moves + pair * pair_stride + (i * stride + j + shift) * cell_stride)
        move = tl.where(pending > 0, pending, stored.to(tl.int64))
        taken = tl.where(move >= 2 * ROW, ROW, tl.where(move % ROW > 1, 1, move))
        i, j, at, pending = i - taken // ROW, j - taken % ROW, at + 2, move - taken
