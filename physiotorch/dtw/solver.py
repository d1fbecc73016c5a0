"""Run a back end over a batch, a chunk at a time, and choose where each path ends."""

import os
from collections.abc import Callable
from math import inf, nan

import torch
from torch import Tensor

from physiotorch.dtw.backends import load_backend
from physiotorch.dtw.problem import Problem

# Working memory for one chunk. The CPU's is per thread, and small so that the moves are still cached for backtracking.
CHUNK_BYTES = {"cpu": 2**25, "cuda": 2**30}
CHUNK_SHARE = 1 / 16  # of a large GPU's memory, since 1 GiB holds too few pairs to give each of its threads one
SCRATCH_ROWS = 12  # allowance for a kernel's buffers, in rows of n + m values per pair
LEAST_PAIRS = {"cpu": 16}  # the CPU kernels allocate for a full set of SIMD lanes, however few pairs there are
SOFT_PLANES = 3  # soft DTW's gradient stores up to one share per move for each cell

Results = tuple[Tensor, ...]


def solve(
    problem: Problem, backend: str, *, open_end: bool, with_path: bool, length_offset: Tensor | None = None
) -> Results:
    """Cost (pair,), y samples used (pair,), path (pair, n + m - 1, 2) and path lengths (pair,).

    Without `with_path` the paths are empty. With `length_offset` an open end's cost is per sample of y.
    """
    kernels = load_backend(backend, problem.x.device)
    problem, invalid = _checked(problem)
    _, _, n, m = problem.sizes

    def work(chunk: Problem, part: slice) -> Results:
        row, moves = kernels.accumulate(chunk, with_path)
        if open_end:
            prefix_length = torch.arange(1, m + 1, device=row.device)
            if length_offset is not None:
                row = row / (prefix_length + length_offset[part, None])
            cost, last = row.masked_fill(prefix_length > chunk.y_lengths[:, None], inf).min(1)
        else:
            last = (chunk.y_lengths - 1).clamp(min=0)
            cost = row.gather(1, last[:, None])[:, 0].masked_fill(chunk.y_lengths == 0, inf)
        cost = cost.masked_fill(invalid[part], nan)
        end = (last + 1) * cost.isfinite()
        lengths = kernels.trace(chunk, moves, end, path[part]) if with_path else torch.zeros_like(end)
        return cost, end, lengths

    move_bytes = with_path * kernels.MOVE_BYTES[problem.step]
    _require_room(problem, move_bytes)
    path = problem.x_lengths.new_full((len(invalid), (n + m - 1) * with_path, 2), -1)
    cost, end, lengths = _in_chunks(work, problem, move_bytes)
    return cost, end, path, lengths


def solve_soft(problem: Problem, backend: str, gamma: float, with_gradients: bool) -> Results:
    """Cost (pair,), and its gradients for each pair's x, y and weights. Without `with_gradients` they are empty."""
    kernels = load_backend(backend, problem.x.device)
    problem, invalid = _checked(problem)
    cell_bytes = with_gradients * SOFT_PLANES * problem.x.element_size()
    _require_room(problem, cell_bytes)
    cost, *gradients = _in_chunks(lambda chunk, _: kernels.soften(chunk, gamma, with_gradients), problem, cell_bytes)
    is_empty = (problem.x_lengths == 0) | (problem.y_lengths == 0)
    ends_outside_band = (problem.x_lengths - problem.y_lengths).abs() > problem.band
    cost = cost.masked_fill(is_empty | ends_outside_band, inf).masked_fill(invalid, nan)
    has_path = cost.isfinite()

    def zeroed_without_path(gradient: Tensor) -> Tensor:
        broadcastable = has_path.view(-1, *[1] * (gradient.ndim - 1))
        return torch.where(broadcastable, gradient, 0).contiguous()

    return cost, *map(zeroed_without_path, gradients)


def solve_search(problem: Problem, backend: str, count: int) -> Results:
    """Cost, start and end (pair, count) of the best matches of x in y that do not overlap, best first."""
    kernels = load_backend(backend, problem.x.device)
    problem, invalid = _checked(problem, gaps_in_y=True)
    column = torch.arange(problem.y.shape[2], device=problem.x.device)

    def work(chunk: Problem, part: slice) -> Results:
        row, starts = kernels.scan(chunk)
        row = row.masked_fill((column >= chunk.y_lengths[:, None]) | (chunk.x_lengths == 0)[:, None], inf)
        matches = []
        for _ in range(count):
            cost, last = row.min(1, keepdim=True)
            first = starts.gather(1, last).long()
            matches.append((cost, first, last + 1))
            row.masked_fill_((starts <= last) & (column >= first), inf)  # drop the candidates that overlap it
        cost, start, end = (torch.cat(field, 1) for field in zip(*matches, strict=True))
        cost = cost.masked_fill(invalid[part, None], nan)
        return cost, *(torch.where(cost.isfinite(), index, -1) for index in (start, end))

    return _in_chunks(work, problem, 0)


def _in_chunks(work: Callable[[Problem, slice], Results], problem: Problem, cell_bytes: float) -> Results:
    """Call `work` on as many pairs at a time as fit in CHUNK_BYTES, and concatenate the results."""
    pairs, channels, n, m = problem.sizes
    device = problem.x.device.type
    row_bytes = (channels + SCRATCH_ROWS) * (n + m) * problem.x.element_size()
    pair_bytes = row_bytes + cell_bytes * problem.layout.cells
    room = CHUNK_BYTES["cpu"] * torch.get_num_threads() if device == "cpu" else CHUNK_BYTES["cuda"]
    if device == "cuda":
        room = max(room, int(CHUNK_SHARE * _memory_bytes(problem.x.device)))
    least = LEAST_PAIRS.get(device, 1)
    size = least * max(int(room / pair_bytes) // least, 1)
    parts = (slice(start, start + size) for start in range(0, max(pairs, 1), size))
    results = [work(problem.pairs(part), part) for part in parts]
    return results[0] if len(results) == 1 else tuple(torch.cat(field) for field in zip(*results, strict=True))


def _checked(problem: Problem, gaps_in_y: bool = False) -> tuple[Problem, Tensor]:
    """The problem with its lengths clamped, and a mask of the pairs whose result must be NaN.

    Bad weights or lengths raise an error only on the CPU. On a GPU, that check would force a host sync.
    """
    x, y, weights, x_lengths, y_lengths, x_items, y_items = problem.tensors
    wrong = {
        "weights": (weights < 0).any(1),
        "x_lengths": (x_lengths < 0) | (x_lengths > x.shape[2]),
        "y_lengths": (y_lengths < 0) | (y_lengths > y.shape[2]),
    }
    invalid = wrong["weights"] | wrong["x_lengths"] | wrong["y_lengths"]
    if x.is_cpu and invalid.any():
        if wrong["weights"].any():
            raise ValueError(f"weights must not be negative, got {weights[weights < 0].min().item()}")
        for name, lengths, series in (("x_lengths", x_lengths, x), ("y_lengths", y_lengths, y)):
            if wrong[name].any():
                first_wrong = lengths[wrong[name]][0].item()
                raise ValueError(f"{name} must lie between 0 and {series.shape[2]}, got {first_wrong}")
    invalid = invalid | weights.isnan().any(1) | _is_not_finite(x, x_items, x_lengths)
    if not gaps_in_y:
        invalid = invalid | _is_not_finite(y, y_items, y_lengths)
    clamped = problem._replace(x_lengths=x_lengths.clamp(0, x.shape[2]), y_lengths=y_lengths.clamp(0, y.shape[2]))
    return clamped, invalid


def _is_not_finite(series: Tensor, items: Tensor, lengths: Tensor) -> Tensor:
    """(pair,): whether the series holds NaN or inf. The back ends treat those differently, so it is checked here."""
    if series.is_cpu and series.sum().isfinite():  # a quick test that most batches pass
        return torch.zeros_like(lengths, dtype=torch.bool)
    size = series.shape[2]
    first_bad = torch.where(series.isfinite().all(1), size, torch.arange(size, device=series.device)).amin(1)
    return first_bad[items] < lengths


def _require_room(problem: Problem, cell_bytes: float) -> None:
    """Raise MemoryError if even the smallest chunk needs more memory than the device has."""
    _, _, n, m = problem.sizes
    device = problem.x.device
    needed = cell_bytes * problem.layout.cells * LEAST_PAIRS.get(device.type, 1)
    if needed <= CHUNK_BYTES["cuda"]:  # too little to be worth asking the device
        return
    available = _memory_bytes(device)
    if needed > available:
        raise MemoryError(
            f"a path or gradient for {n} x {m} samples takes {needed / 2**30:.0f} GiB, and {device} has "
            f"{available / 2**30:.0f}. Give a band, or a narrower one"
        )


def _memory_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else inf
