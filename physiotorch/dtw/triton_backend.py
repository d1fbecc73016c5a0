"""The GPU back end: one program sweeps the anti-diagonals of one pair, with the recurrences of `numba_backend`.

A diagonal is walked in tiles through a ring of three in global memory, so no length is too long.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from physiotorch.dtw.problem import Problem
from physiotorch.dtw.torch_backend import turn_around

WIDEST_TILE, NARROWEST_TILE = 512, 32
RING, PLANES = tl.constexpr(3), tl.constexpr(4)  # planes: total, entered, across, down
ROW = tl.constexpr(4)  # a move is stored as ROW * dx + dy
INF = tl.constexpr(float("inf"))


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    x, m = problem.x, problem.y.shape[2]
    if not x.is_cuda and not triton.knobs.runtime.interpret:
        raise ValueError(f"backend 'triton' needs CUDA tensors, or TRITON_INTERPRET=1, got {x.device}")
    batch, channels, n = x.shape
    last_row, ring = x.new_full((batch, m), torch.inf), x.new_empty(batch, RING.value, PLANES.value, n)
    moves = x.new_empty((batch, n, m) if with_moves else 1, dtype=torch.uint8)
    tile = min(max(triton.next_power_of_2(min(n, m, problem.band + 1)), NARROWEST_TILE), WIDEST_TILE)
    tensors = *(tensor.detach().contiguous() for tensor in problem[:5]), ring, last_row, moves
    options = problem.step == "slope", problem.metric == "sqeuclidean", with_moves, tile
    with torch.cuda.device_of(x):
        sweep[(batch,)](*tensors, channels, n, m, problem.band, *options, num_warps=max(tile // 128, 1))
    return last_row, moves


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    with torch.cuda.device_of(path):
        walk[(len(end),)](moves, problem.x_lengths.contiguous(), end, path, *moves.shape[1:], num_warps=1)
    return turn_around(path)


@triton.jit
def better(best, move, option, code):
    return tl.minimum(best, option), tl.where(option < best, code, move)


@triton.jit(do_not_specialize=["channels", "n", "m", "band"])
def sweep(
    x, y, weights, x_lengths, y_lengths, ring, last_row, moves, channels, n, m, band,
    SLOPE: tl.constexpr, SQUARED: tl.constexpr, WITH_MOVES: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    rows, columns = tl.load(x_lengths + item).to(tl.int32), tl.load(y_lengths + item).to(tl.int32)
    ring += item * RING * PLANES * n
    d = 0
    while d < rows + columns - 1:
        new, old = ring + d % RING * PLANES * n, ring + (d + 2) % RING * PLANES * n
        older = ring + (d + 1) % RING * PLANES * n
        first = tl.maximum(d - columns + 1, tl.maximum(d - band + 1, 0) // 2)
        stop = tl.minimum(tl.minimum(rows, d + 1), (d + band) // 2 + 1)
        while first < stop:
            i = first + tl.arange(0, TILE)
            j, here = d - i, i < stop
            cell = tl.full((TILE,), 0, x.dtype.element_ty)
            c = item * channels
            while c < (item + 1) * channels:
                difference = tl.load(x + c * n + i, here, 0.0) - tl.load(y + c * m + j, here, 0.0)
                cell += tl.load(weights + c) * difference * difference
                c += 1
            if not SQUARED:
                cell = tl.sqrt(cell)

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
            tl.store(last_row + item * m + j, total, here & (i == rows - 1))
            if WITH_MOVES:
                tl.store(moves + (item * n + i) * m + j, move.to(tl.uint8), here)
            first += TILE
        tl.debug_barrier()
        d += 1


@triton.jit(do_not_specialize=["n", "m"])
def walk(moves, x_lengths, end, path, n, m):
    """Write each path from its end to its start."""
    item = tl.program_id(0).to(tl.int64)
    i, j = tl.load(x_lengths + item) - 1, tl.load(end + item) - 1
    at, pending = 2 * item * (n + m - 1), 0 * item
    while (i >= 0) & (j >= 0):
        tl.store(path + at, i)
        tl.store(path + at + 1, j)
        move = tl.where(pending > 0, pending, tl.load(moves + (item * n + i) * m + j).to(tl.int64))
        taken = tl.where(move >= 2 * ROW, ROW, tl.where(move % ROW > 1, 1, move))
        i, j, at, pending = i - taken // ROW, j - taken % ROW, at + 2, move - taken
