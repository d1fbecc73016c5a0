"""Soft DTW and its gradients: one program sweeps the anti-diagonals of one pair forwards, and one backwards."""

import triton
import triton.language as tl

from physiotorch.dtw.gpu.diagonals import INF, RING, SIZES, cost_of, rows_of


@triton.jit(do_not_specialize=SIZES)
def forward(
    x, y, weights, x_lengths, y_lengths, x_items, y_items, ring, gammas, cost, shares,
    channels, n, m, band, cells, stride, shift,
    SQUARED: tl.constexpr, WITH_SHARES: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """`shares` (pair, 3, cells) gets the parts that the corner, the cell above and the left one have in each cell."""
    pair, gamma = tl.program_id(0).to(tl.int64), tl.load(gammas)  # a scalar argument would be float32
    rows, columns = tl.load(x_lengths + pair).to(tl.int32), tl.load(y_lengths + pair).to(tl.int32)
    x, y = x + tl.load(x_items + pair) * channels * n, y + tl.load(y_items + pair) * channels * m
    ring += pair * RING * n
    d = 0
    while d < rows + columns - 1:
        new, old, older = ring + d % RING * n, ring + (d + 2) % RING * n, ring + (d + 1) % RING * n
        first, stop = rows_of(d, rows, columns, band)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j, here = d - i, i < stop
            corner = tl.where((d == 0) | ~here, 0.0, tl.load(older + i - 1, here & (i > 0) & (j > 0), INF))
            above = tl.load(old + i - 1, here & (i > 0) & (j - i < band), INF)
            left = tl.load(old + i, here & (j > 0) & (i - j < band), INF)
            best = tl.minimum(tl.minimum(corner, above), left)
            corner, above, left = (
                tl.exp((best - corner) / gamma),
                tl.exp((best - above) / gamma),
                tl.exp((best - left) / gamma),
            )
            count = corner + above + left
            cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, here, SQUARED)
            total = cell + best - gamma * tl.log(count)
            tl.store(new + i, total, here)
            tl.store(cost + pair + 0 * i, total, here & (i == rows - 1) & (j == columns - 1))
            if WITH_SHARES:
                own = shares + pair * 3 * cells + i.to(tl.int64) * stride + j + shift
                tl.store(own, corner / count, here)
                tl.store(own + cells, above / count, here)
                tl.store(own + cells + cells, left / count, here)
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=SIZES)
def backward(
    x, y, weights, x_lengths, y_lengths, x_items, y_items, shares, of_x, of_y, of_weights,
    channels, n, m, band, cells, stride, shift,
    SQUARED: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Each cell's shares become the chances that a path takes those moves. `of_weights` is summed by row."""
    pair = tl.program_id(0).to(tl.int64)
    rows, columns = tl.load(x_lengths + pair).to(tl.int32), tl.load(y_lengths + pair).to(tl.int32)
    x, y = x + tl.load(x_items + pair) * channels * n, y + tl.load(y_items + pair) * channels * m
    d = rows + columns - 2
    while d >= 0:
        first, stop = rows_of(d, rows, columns, band)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j, here = d - i, i < stop
            own = shares + pair * 3 * cells + i.to(tl.int64) * stride + j + shift
            has_below, has_right = here & (i + 1 < rows), here & (j + 1 < columns)
            chance = tl.load(own + stride + 1, has_below & has_right, 0.0)
            chance += tl.load(own + cells + stride, has_below & (i - j < band), 0.0)
            chance += tl.load(own + cells + cells + 1, has_right & (j - i < band), 0.0)
            chance = tl.where((i == rows - 1) & (j == columns - 1), 1.0, chance)
            for _ in tl.static_range(3):
                tl.store(own, chance * tl.load(own, here, 0.0), here)
                own += cells
            if not SQUARED:
                cell = cost_of(x, y, weights + pair * channels, channels, n, m, i, j, here, SQUARED)
                chance = tl.where(cell > 0, chance / (2 * tl.where(cell > 0, cell, 1.0)), 0.0)
            c = tl.full((), 0, tl.int64)
            while c < channels:
                difference = tl.load(x + c * n + i, here, 0.0) - tl.load(y + c * m + j, here, 0.0)
                row, column = (pair * channels + c) * n + i, (pair * channels + c) * m + j
                add(of_x + row, chance * difference, here)
                add(of_y + column, chance * difference, here)
                add(of_weights + row, chance * difference * difference, here)
                c += 1
            first += TILE
        tl.debug_barrier()
        d -= 1


@triton.jit
def add(totals, values, here):
    """No two cells of a diagonal share a row or a column, so this needs no atomics."""
    tl.store(totals, tl.load(totals, here, 0.0) + values, here)
