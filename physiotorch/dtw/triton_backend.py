"""The GPU back end: the shape of a problem chooses between the kernels of `gpu`."""

from typing import Any

import torch
import triton
from torch import Tensor

from physiotorch.dtw.gpu import diagonals, lanes, soft
from physiotorch.dtw.problem import MOVES, Problem, make_problem
from physiotorch.dtw.torch_backend import turn_around

MOVE_BYTES = dict.fromkeys(MOVES, 1)
COMPILER_OPTIONS = {"enable_fp_fusion": False}  # a fused `w * x - w * y` is not 0 where x equals y
WIDEST_TILE, NARROWEST_TILE = 512, 32
LANES = 64  # one wavefront of AMD's, or two warps of NVIDIA's
LANE_WARPS = 1 if torch.version.hip else 2
MANY_PAIRS, SHORT = 256, 512  # a lane sweeps a whole pair alone, so few or long ones leave most of a GPU idle
STRIP, WIDEST_BAND = 16, 17  # a strip of twice the width takes five times as long to compile
REGISTERS = 112  # that a lane may use for its strip, of 255


def accumulate(problem: Problem, with_moves: bool) -> tuple[Tensor, Tensor]:
    """Each pair's last row (pair, m), and the move into each cell (pair, cell)."""
    if strip := strip_of(problem):
        return _in_lanes(problem, with_moves, *strip)
    x, (pairs, _, n, m) = problem.x, problem.sizes
    last_row = x.new_full((pairs, m), torch.inf)
    ring = x.new_empty(pairs, diagonals.RING.value, diagonals.PLANES.value, n)
    moves = x.new_empty((pairs, problem.layout.cells) if with_moves else 1, dtype=torch.uint8)
    _by_pair(diagonals.sweep, problem, ring, last_row, moves, SLOPE=problem.step == "slope", WITH_MOVES=with_moves)
    return last_row, moves


def strip_of(problem: Problem) -> tuple[int, bool] | None:
    """The width of a lane's strip and whether it is the whole band; None if the diagonal kernel suits better."""
    pairs, channels, _, m = problem.sizes
    room = REGISTERS // ((channels + 1) * problem.x.element_size() // 4)
    if problem.step != "classic" or pairs < MANY_PAIRS or room < 4:
        return None
    if (width := 2 * problem.band + 1) <= min(room, WIDEST_BAND) and width < m:
        return width, True
    return (min(STRIP, room // 4 * 4), False) if problem.layout.cells <= SHORT**2 else None


def trace(problem: Problem, moves: Tensor, end: Tensor, path: Tensor) -> Tensor:
    places = *moves.stride(), *problem.layout[1:], path.shape[1]
    launch(diagonals.walk, len(end), moves, problem.x_lengths.contiguous(), end, path, *places, num_warps=1)
    return turn_around(path)


def soften(problem: Problem, gamma: float, with_gradients: bool) -> tuple[Tensor, ...]:
    x, (pairs, channels, n, m) = problem.x, problem.sizes
    cost, ring = x.new_zeros(pairs), x.new_empty(pairs, diagonals.RING.value, n)
    shares = x.new_empty((pairs, 3, problem.layout.cells) if with_gradients else 1)
    _by_pair(soft.forward, problem, ring, x.new_full((1,), gamma), cost, shares, WITH_SHARES=with_gradients)
    if not with_gradients:
        return cost, *(x.new_empty(pairs, 0) for _ in range(3))
    of_x, of_y, of_weights = (x.new_zeros(pairs, channels, size) for size in (n, m, n))
    _by_pair(soft.backward, problem, shares, of_x, of_y, of_weights)
    return cost, 2 * problem.weights[..., None] * of_x, -2 * problem.weights[..., None] * of_y, of_weights.sum(2)


def scan(problem: Problem) -> tuple[Tensor, Tensor]:
    x, (pairs, _, n, m) = problem.x, problem.sizes
    last_row, ring = x.new_full((pairs, m), torch.inf), x.new_empty(pairs, diagonals.RING.value, n)
    origins, starts = (torch.zeros_like(own, dtype=torch.int32) for own in (ring, last_row))
    _by_pair(diagonals.scan, problem, ring, origins, last_row, starts)
    return last_row, starts


def try_out(device: torch.device) -> None:
    """Raise whatever keeps Triton from building and launching a kernel."""
    series = torch.zeros(1, 1, 2, device=device)
    accumulate(make_problem(series, series, None, None, None, "classic", "sqeuclidean", None), False)


def _in_lanes(problem: Problem, with_moves: bool, width: int, sliding: bool) -> tuple[Tensor, Tensor]:
    (pairs, channels, n, m), (cells, stride, shift) = problem.sizes, problem.layout
    x, y = (series.permute(2, 1, 0).contiguous() for series in (problem.x, problem.y))
    by_pair = (
        own.contiguous() for own in (problem.weights.T.sqrt(), problem.x_lengths, problem.x_items, problem.y_items)
    )
    last_row, edge = x.new_full((m, pairs), torch.inf), x.new_empty(1 if sliding else n, pairs)
    moves = x.new_empty((cells, pairs) if with_moves else (1, 1), dtype=torch.uint8)
    sizes = pairs, x.shape[2], y.shape[2], n, m, problem.band, stride, shift
    options = channels, width, sliding, problem.metric == "sqeuclidean", with_moves, LANES
    arrays = x, y, *by_pair, edge, last_row, moves
    launch(lanes.sweep, triton.cdiv(pairs, LANES), *arrays, *sizes, *options, num_warps=LANE_WARPS)
    return last_row.T, moves.T


def _by_pair(kernel: Any, problem: Problem, *arrays: Tensor, **options: bool) -> None:
    """Launch a program for each pair, with those of the problem's sizes that `kernel` takes."""
    pairs, channels, n, m = problem.sizes
    sizes = dict(zip(diagonals.SIZES, (channels, n, m, problem.band, *problem.layout), strict=True))
    sizes = {name: size for name, size in sizes.items() if name in kernel.arg_names}
    tile = min(max(triton.next_power_of_2(min(n, m, problem.band + 1)), NARROWEST_TILE), WIDEST_TILE)
    shape = {"SQUARED": problem.metric == "sqeuclidean", "TILE": tile, "num_warps": max(tile // 128, 1)}
    launch(kernel, pairs, *(own.contiguous() for own in problem.tensors), *arrays, **sizes, **options, **shape)


def launch_lanes(kernel: Any, count: int, *arguments: Any, **options: Any) -> None:
    """A lane for each of `count` items. The kernel's last arguments are `count` and `LANES`."""
    if count:
        launch(kernel, triton.cdiv(count, LANES), *arguments, count=count, LANES=LANES, num_warps=LANE_WARPS, **options)


def launch(kernel: Any, programs: int, first: Tensor, /, *arguments: Any, **options: Any) -> None:
    if not first.is_cuda and not triton.knobs.runtime.interpret:
        raise ValueError(f"backend 'triton' needs CUDA tensors, or TRITON_INTERPRET=1, got {first.device}")
    with torch.cuda.device_of(first):
        kernel[(programs,)](first, *arguments, **options, **COMPILER_OPTIONS)
