"""Run a back end over a batch, a chunk at a time, and choose where each path ends."""

import os
from collections.abc import Callable
from math import inf, nan

import torch
from torch import Tensor

from physiotorch.dtw.backends import load_backend
from physiotorch.dtw.problem import Problem

CHUNK_BYTES = {"cpu": 2**25, "cuda": 2**30}  # on a CPU for each thread, so that moves are traced from the cache
SCRATCH_ROWS = 12
LEAST_PAIRS = {"cpu": 16}  # a CPU computes so many at once, in the memory of as many
SOFT_PLANES = 3

Results = tuple[Tensor, ...]


def solve(
    problem: Problem, backend: str, *, open_end: bool, with_path: bool, length_offset: Tensor | None = None
) -> Results:
    """Cost (pair,), y samples used (pair,), path (pair, n + m - 1, 2) and path lengths (pair,).

    Without `with_path` the paths are empty. With `length_offset` an open end's cost is per sample of y.
    """
    kernels, (problem, spoilt), (_, _, n, m) = load_backend(backend, problem.x.device), _checked(problem), problem.sizes

    def work(chunk: Problem, part: slice) -> Results:
        row, moves = kernels.accumulate(chunk, with_path)
        if open_end:
            used = torch.arange(1, m + 1, device=row.device)
            if length_offset is not None:
                row = row / (used + length_offset[part, None])
            cost, last = row.masked_fill(used > chunk.y_lengths[:, None], inf).min(1)
        else:
            last = (chunk.y_lengths - 1).clamp(min=0)
            cost = row.gather(1, last[:, None])[:, 0].masked_fill(chunk.y_lengths == 0, inf)
        cost = cost.masked_fill(spoilt[part], nan)
        end = (last + 1) * cost.isfinite()
        lengths = kernels.trace(chunk, moves, end, path[part]) if with_path else torch.zeros_like(end)
        return cost, end, lengths

    move_bytes = with_path * kernels.MOVE_BYTES[problem.step]
    _require_room(problem, move_bytes)
    path = problem.x_lengths.new_full((len(spoilt), (n + m - 1) * with_path, 2), -1)
    cost, end, lengths = _in_chunks(work, problem, move_bytes)
    return cost, end, path, lengths


def solve_soft(problem: Problem, backend: str, gamma: float, with_gradients: bool) -> Results:
    """Cost (pair,), and its gradients for each pair's x, y and weights. Without `with_gradients` they are empty."""
    kernels, (problem, spoilt) = load_backend(backend, problem.x.device), _checked(problem)
    cell_bytes = with_gradients * SOFT_PLANES * problem.x.element_size()
    _require_room(problem, cell_bytes)
    cost, *gradients = _in_chunks(lambda own, _: kernels.soften(own, gamma, with_gradients), problem, cell_bytes)
    x_lengths, y_lengths = problem.x_lengths, problem.y_lengths
    blocked = (x_lengths == 0) | (y_lengths == 0) | ((x_lengths - y_lengths).abs() > problem.band)
    cost = cost.masked_fill(blocked, inf).masked_fill(spoilt, nan)
    kept = cost.isfinite()
    return cost, *(torch.where(kept.view(-1, *[1] * (own.ndim - 1)), own, 0).contiguous() for own in gradients)


def solve_search(problem: Problem, backend: str, count: int) -> Results:
    """Cost, start and end (pair, count) of the best matches of x in y that do not overlap, best first."""
    kernels, (problem, spoilt) = load_backend(backend, problem.x.device), _checked(problem, gaps_in_y=True)
    column = torch.arange(problem.y.shape[2], device=problem.x.device)

    def work(chunk: Problem, part: slice) -> Results:
        row, starts = kernels.scan(chunk)
        row = row.masked_fill((column >= chunk.y_lengths[:, None]) | (chunk.x_lengths == 0)[:, None], inf)
        matches = []
        for _ in range(count):
            cost, last = row.min(1, keepdim=True)
            first = starts.gather(1, last).long()
            matches.append((cost, first, last + 1))
            row.masked_fill_((starts <= last) & (column >= first), inf)
        cost, start, end = (torch.cat(own, 1) for own in zip(*matches, strict=True))
        cost = cost.masked_fill(spoilt[part, None], nan)
        return cost, *(torch.where(cost.isfinite(), own, -1) for own in (start, end))

    return _in_chunks(work, problem, 0)


def _in_chunks(work: Callable[[Problem, slice], Results], problem: Problem, cell_bytes: float) -> Results:
    (pairs, channels, n, m), device = problem.sizes, problem.x.device.type
    pair_bytes = (channels + SCRATCH_ROWS) * (n + m) * problem.x.element_size() + cell_bytes * problem.layout.cells
    room = CHUNK_BYTES["cpu"] * torch.get_num_threads() if device == "cpu" else CHUNK_BYTES["cuda"]
    least = LEAST_PAIRS.get(device, 1)
    size = least * max(int(room / pair_bytes) // least, 1)
    parts = (slice(start, start + size) for start in range(0, max(pairs, 1), size))
    results = [work(problem.pairs(part), part) for part in parts]
    return results[0] if len(results) == 1 else tuple(torch.cat(own) for own in zip(*results, strict=True))


def _checked(problem: Problem, gaps_in_y: bool = False) -> tuple[Problem, Tensor]:
    """The problem with its lengths in range, and the pairs whose result is NaN.

    Only a CPU can raise an error for a wrong value. Another device would make the host wait for the answer.
    """
    x, y, weights, x_lengths, y_lengths, x_items, y_items = problem.tensors
    wrong = {"weights": (weights < 0).any(1)}
    wrong |= {
        "x_lengths": (x_lengths < 0) | (x_lengths > x.shape[2]),
        "y_lengths": (y_lengths < 0) | (y_lengths > y.shape[2]),
    }
    spoilt = wrong["weights"] | wrong["x_lengths"] | wrong["y_lengths"]
    if x.is_cpu and spoilt.any():
        if wrong["weights"].any():
            raise ValueError(f"weights must not be negative, got {weights[weights < 0].min().item()}")
        name, lengths, series = ("x_lengths", x_lengths, x) if wrong["x_lengths"].any() else ("y_lengths", y_lengths, y)
        raise ValueError(f"{name} must lie between 0 and {series.shape[2]}, got {lengths[wrong[name]][0].item()}")
    spoilt = spoilt | weights.isnan().any(1) | _is_not_finite(x, x_items, x_lengths)
    spoilt = spoilt if gaps_in_y else spoilt | _is_not_finite(y, y_items, y_lengths)
    return problem._replace(x_lengths=x_lengths.clamp(0, x.shape[2]), y_lengths=y_lengths.clamp(0, y.shape[2])), spoilt


def _is_not_finite(series: Tensor, items: Tensor, lengths: Tensor) -> Tensor:
    # Back ends differ in what a minimum makes of NaN and inf - inf. On the CPU one sum clears most batches.
    if series.is_cpu and series.sum().isfinite():
        return torch.zeros_like(lengths, dtype=torch.bool)
    size = series.shape[2]
    first = torch.where(series.isfinite().all(1), size, torch.arange(size, device=series.device)).amin(1)
    return first[items] < lengths


def _require_room(problem: Problem, cell_bytes: float) -> None:
    (_, _, n, m), device = problem.sizes, problem.x.device
    needed = cell_bytes * problem.layout.cells * LEAST_PAIRS.get(device.type, 1)
    if needed > CHUNK_BYTES["cuda"] and needed > (available := _memory_bytes(device)):
        raise MemoryError(
            f"a path or gradient for {n} x {m} samples takes {needed / 2**30:.0f} GiB, and {device} has "
            f"{available / 2**30:.0f}. Give a band, or a narrower one"
        )


def _memory_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else inf
