"""For many short or banded pairs: a pair to each lane, and a strip of its row in registers.

The pairs are the last axis of every array, so each load and store is coalesced. No lane reads what another wrote, so
there is no barrier. The strip is a fixed-length tuple of vectors, which Triton keeps in registers.
"""

import triton
import triton.language as tl

from physiotorch.dtw.gpu.diagonals import INF, ROW, better


@triton.jit
def sample_of(y, y_count, channels, m, j, c):
    """Channel c at column j, which is clamped to the series."""
    return tl.load(y + (tl.minimum(tl.maximum(j, 0), m - 1).to(tl.int64) * channels + c) * y_count)


@triton.jit
def column_of(y, weights, y_count, channels, m, j, HELD: tl.constexpr):
    """A tuple of the held channels at column j, each scaled by the square root of its weight."""
    values = ()
    for c in tl.static_range(HELD):
        values = values + (weights[c] * sample_of(y, y_count, channels, m, j, c),)
    return values


@triton.jit
def masked(lanes, condition):
    """`lanes & condition` for a scalar condition, which the interpreter would not take as a mask."""
    return tl.where(condition, lanes.to(tl.int32), 0) != 0


@triton.jit(do_not_specialize=["pairs", "x_count", "y_count", "channels", "n", "m", "band", "stride", "shift"])
def sweep(
    x, y, roots, x_lengths, x_items, y_items, edge, last_row, moves,
    pairs, x_count, y_count, channels, n, m, band, stride, shift,
    HELD: tl.constexpr, STREAMS: tl.constexpr, WIDTH: tl.constexpr, SLIDING: tl.constexpr,
    SQUARED: tl.constexpr, WITH_MOVES: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """`x` and `y` are (time, channels, series).

    If SLIDING, the strip is the whole band, and shifts by one column with each row. Otherwise the strips stand side by
    side, and each leaves its last column in `edge` for the next.

    The strip's part of y stays in registers too, for the first HELD channels. If STREAMS, a loop loads the others again
    for each row, so that the code, and the time to compile it, do not grow with the channels.
    """
    lane = tl.program_id(0) * LANES + tl.arange(0, LANES)
    real = lane < pairs
    pair = tl.minimum(lane, pairs - 1).to(tl.int64)
    x = x + tl.load(x_items + pair)
    y = y + tl.load(y_items + pair)
    last_i = tl.load(x_lengths + pair).to(tl.int32) - 1
    weights = ()
    for c in tl.static_range(HELD):
        weights = weights + (tl.load(roots + c * pairs + pair),)
    blocked = tl.full((LANES,), INF, weights[0].dtype)

    strip = 0
    while strip < (1 if SLIDING else m):
        i = tl.maximum(strip - band, 0)
        first = -band if SLIDING else strip
        row = ()
        columns = ()
        for k in tl.static_range(WIDTH):
            row = row + (tl.where(SLIDING & (k == band), 0.0, blocked),)
            columns = columns + (column_of(y, weights, y_count, channels, m, first + k, HELD),)
        first_corner = tl.load(edge + (i - 1).to(tl.int64) * pairs + pair, masked(real, (i > 0) & (i < n)), INF)
        first_corner = tl.where(strip == 0, 0.0, first_corner)
        while i < tl.minimum(n, (m if SLIDING else strip + WIDTH) + band):
            x_sample = column_of(x, weights, x_count, channels, n, i, HELD)
            cells = ()
            for k in tl.static_range(WIDTH):
                cell = tl.full((LANES,), 0, blocked.dtype)
                for c in tl.static_range(HELD):
                    cell += (x_sample[c] - columns[k][c]) * (x_sample[c] - columns[k][c])
                cells = cells + (cell,)
            if STREAMS:
                channel = tl.full((), HELD, tl.int64)
                while channel < channels:
                    root = tl.load(roots + channel * pairs + pair)
                    x_value = root * sample_of(x, x_count, channels, n, i, channel)
                    summed = ()
                    for k in tl.static_range(WIDTH):
                        difference = x_value - root * sample_of(y, y_count, channels, m, first + k, channel)
                        summed = summed + (cells[k] + difference * difference,)
                    cells = summed
                    channel += 1
            left = blocked
            corner = first_corner
            if not SLIDING:
                left = tl.load(
                    edge + i.to(tl.int64) * pairs + pair, masked(real, (strip > 0) & (i < strip + band)), INF
                )
                first_corner = left
            next_row = ()
            for k in tl.static_range(WIDTH):
                if SLIDING:
                    corner = row[k]
                    above = row[k + 1] if k + 1 < WIDTH else blocked
                else:
                    above = row[k]
                j = first + k
                inside = (j >= 0) & (j < m) & (tl.abs(i - j) <= band)
                best, move = better(corner, ROW + 1, above, ROW)
                best, move = better(best, move, left, 1)
                left = tl.where(inside, best + (cells[k] if SQUARED else tl.sqrt(cells[k])), INF)
                corner = above
                next_row = next_row + (left,)
                if WITH_MOVES:
                    tl.store(
                        moves + (i.to(tl.int64) * stride + j + shift) * pairs + pair,
                        move.to(tl.uint8),
                        masked(real, inside),
                    )
                tl.store(last_row + j.to(tl.int64) * pairs + pair, left, masked(real & (i == last_i), inside))
            row = next_row
            if SLIDING:
                columns = columns[1:] + (column_of(y, weights, y_count, channels, m, first + WIDTH, HELD),)
                first += 1
            else:
                tl.store(edge + i.to(tl.int64) * pairs + pair, left, real)
            i += 1
        strip += WIDTH
