"""The GPU back end: the shape of a problem chooses between the kernels of `gpu`."""

import sys
from typing import Any

import torch
import triton
from torch import Tensor

from physiotorch.dtw.gpu import diagonals, lanes, soft
from physiotorch.dtw.problem import MOVES, Problem, make_problem
from physiotorch.dtw.torch_backend import turn_around

MOVE_BYTES = dict.fromkeys(MOVES, 1)  # per cell: a move is stored as one uint8
COMPILER_OPTIONS = {"enable_fp_fusion": False}  # a fused `w * x - w * y` is not 0 where x equals y

# The diagonal kernels.
WIDEST_TILE = 512  # cells computed at once; a longer diagonal takes several tiles
NARROWEST_TILE = 32  # one NVIDIA warp
WARP_CELLS = 128  # each of a warp's threads computes up to four cells of a tile

# The lane kernels. A lane sweeps a whole pair alone, so few or long pairs would leave most of a GPU idle.
MANY_PAIRS = 256  # they are used for at least this many pairs
SHORT = 512  # and, unless the band is narrow, for at most SHORT x SHORT cells
LANES = 64  # one AMD wavefront, or two NVIDIA warps
LANE_WARPS = 1 if torch.version.hip else 2  # the warps that hold LANES threads
STRIP = 16  # columns held in registers; twice the width takes five times as long to compile
WIDEST_BAND = 17  # a band of up to this many columns is held whole; the limit is compile time here too
MOST_HELD = 4  # up to this many channels are held in registers; of more, only the first is
STREAMING_VALUES = 14  # what a column then takes, with its addresses, by `benchmarks.dtw_kernels`
REGISTERS = 112  # how many of a thread's 255 registers its strip may use


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    """Each pair's last row (pair, m), and the move into each cell (pair, cell)."""
    strip = strip_of(problem)
    if strip:
        return _in_lanes(problem, with_moves, *strip)
    x = problem.x
    pairs, _, n, m = problem.sizes
    last_row = x.new_full((pairs, m), torch.inf)
    ring = x.new_empty(pairs, diagonals.RING.value, diagonals.PLANES.value, n)
    moves = x.new_empty((pairs, problem.layout.cells) if with_moves else 1, dtype=torch.uint8)
    _by_pair(diagonals.sweep, problem, ring, last_row, moves, SLOPE=problem.step == "slope", WITH_MOVES=with_moves)
    return last_row, moves


def strip_of(problem: Problem) -> tuple[int, bool] | None:
    """The width of a lane's strip and whether it is the whole band; None if the diagonal kernel suits better."""
    pairs, channels, _, m = problem.sizes
    values_per_column = channels + 1 if channels <= MOST_HELD else STREAMING_VALUES  # y and the total
    registers_per_column = values_per_column * problem.x.element_size() // 4
    room = REGISTERS // registers_per_column
    if problem.step != "classic" or pairs < MANY_PAIRS:
        return None
    band_width = 2 * problem.band + 1
    if band_width <= min(room, WIDEST_BAND) and band_width < m:
        return band_width, True
    if problem.layout.cells <= SHORT**2:
        return min(STRIP, room // 4 * 4), False
    return None


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    places = *moves.stride(), *problem.layout[1:], path.shape[1]
    launch(diagonals.walk, len(end), moves, problem.x_lengths.contiguous(), end, path, *places, num_warps=1)
    return turn_around(path)


def soften(problem: Problem, gamma: float, with_gradients: bool) -> tuple[Tensor, ...]:
    x = problem.x
    pairs, channels, n, m = problem.sizes
    cost = x.new_zeros(pairs)
    ring = x.new_empty(pairs, diagonals.RING.value, n)
    shares = x.new_empty((pairs, 3, problem.layout.cells) if with_gradients else 1)
    _by_pair(soft.forward, problem, ring, x.new_full((1,), gamma), cost, shares, WITH_SHARES=with_gradients)
    if not with_gradients:
        return cost, *(x.new_empty(pairs, 0) for _ in range(3))
    grad_x, grad_y, grad_weights = (x.new_zeros(pairs, channels, size) for size in (n, m, n))
    _by_pair(soft.backward, problem, shares, grad_x, grad_y, grad_weights)
    return cost, 2 * problem.weights[..., None] * grad_x, -2 * problem.weights[..., None] * grad_y, grad_weights.sum(2)


def scan(problem: Problem) -> tuple[Tensor, Tensor]:
    x = problem.x
    pairs, _, n, m = problem.sizes
    last_row = x.new_full((pairs, m), torch.inf)
    ring = x.new_empty(pairs, diagonals.RING.value, n)
    origins = torch.zeros_like(ring, dtype=torch.int32)
    starts = torch.zeros_like(last_row, dtype=torch.int32)
    _by_pair(diagonals.scan, problem, ring, origins, last_row, starts)
    return last_row, starts


def try_out(device: torch.device) -> None:
    """Run a tiny kernel, to raise whatever error keeps Triton from working here."""
    triton.knobs.compilation.listener = triton.knobs.compilation.listener or announce_compiling
    series = torch.zeros(1, 1, 2, device=device)
    accumulate(make_problem(series, series, None, None, None, "classic", "sqeuclidean", None), False)


def announce_compiling(*, cache_hit: bool, **_: Any) -> None:
    """Say on a terminal, once, why the first run is slow. Triton calls this after it has compiled any kernel."""
    if not cache_hit:
        triton.knobs.compilation.listener = None
        if sys.stderr.isatty():
            print("note: compiling the GPU kernels, which takes a few seconds for each, once", file=sys.stderr)


def _in_lanes(problem: Problem, with_moves: bool, width: int, sliding: bool) -> tuple[Tensor, Tensor]:
    """`accumulate` with the lane kernel, which wants the pairs as the last axis of every array."""
    pairs, channels, n, m = problem.sizes
    cells, stride, shift = problem.layout
    x, y = (series.permute(2, 1, 0).contiguous() for series in (problem.x, problem.y))
    by_pair = (
        tensor.contiguous()
        for tensor in (problem.weights.T.sqrt(), problem.x_lengths, problem.x_items, problem.y_items)
    )
    last_row = x.new_full((m, pairs), torch.inf)
    edge = x.new_empty(1 if sliding else n, pairs)
    moves = x.new_empty((cells, pairs) if with_moves else (1, 1), dtype=torch.uint8)
    sizes = pairs, x.shape[2], y.shape[2], channels, n, m, problem.band, stride, shift
    held = channels if channels <= MOST_HELD else 1
    options = held, held < channels, width, sliding, problem.metric == "sqeuclidean", with_moves, LANES
    arrays = x, y, *by_pair, edge, last_row, moves
    launch(lanes.sweep, triton.cdiv(pairs, LANES), *arrays, *sizes, *options, num_warps=LANE_WARPS)
    return last_row.T, moves.T


def _by_pair(kernel: Any, problem: Problem, *arrays: Tensor, **options: bool) -> None:
    """Launch one program per pair, passing only the sizes that `kernel` has parameters for."""
    pairs, channels, n, m = problem.sizes
    sizes = dict(zip(diagonals.SIZES, (channels, n, m, problem.band, *problem.layout), strict=True))
    sizes = {name: size for name, size in sizes.items() if name in kernel.arg_names}
    longest_diagonal = min(n, m, problem.band + 1)
    tile = min(max(triton.next_power_of_2(longest_diagonal), NARROWEST_TILE), WIDEST_TILE)
    shape = {"SQUARED": problem.metric == "sqeuclidean", "TILE": tile, "num_warps": max(tile // WARP_CELLS, 1)}
    inputs = (tensor.contiguous() for tensor in problem.tensors)
    launch(kernel, pairs, *inputs, *arrays, **sizes, **options, **shape)


def launch_lanes(kernel: Any, count: int, *arguments: Any, **options: Any) -> None:
    """Launch one lane for each of `count` items. The kernel's last parameters must be `count` and `LANES`."""
    if count:
        launch(kernel, triton.cdiv(count, LANES), *arguments, count=count, LANES=LANES, num_warps=LANE_WARPS, **options)


def launch(kernel: Any, programs: int, first: Tensor, /, *arguments: Any, **options: Any) -> None:
    if not first.is_cuda and not triton.knobs.runtime.interpret:
        raise ValueError(f"backend 'triton' needs CUDA tensors, or TRITON_INTERPRET=1, got {first.device}")
    with torch.cuda.device_of(first):
        kernel[(programs,)](first, *arguments, **options, **COMPILER_OPTIONS)
