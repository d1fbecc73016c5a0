"""Run a back end over a batch, a chunk at a time, and choose where each path ends."""

from importlib import import_module
from importlib.util import find_spec
from math import inf, nan
from types import ModuleType

import torch
from torch import Tensor

from physiotorch.dtw.problem import Problem, check_option

BACKENDS = ("auto", "torch", "numba", "triton")
CHUNK_ELEMENTS = 2**26
SCRATCH_ROWS = 12


def load_backend(name: str, device: torch.device) -> ModuleType:
    check_option("backend", name, BACKENDS)
    if name == "auto":
        name = {"cpu": "numba", "cuda": "triton" if find_spec("triton") else "torch"}.get(device.type, "torch")
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend 'numba' needs CPU tensors, got {device}")
    if name == "triton" and not find_spec("triton"):
        raise ValueError("backend 'triton' needs Triton, which comes with the CUDA and ROCm builds of torch")
    return import_module(f"physiotorch.dtw.{name}_backend")


@torch.no_grad()
def solve(
    problem: Problem, backend: str, *, open_end: bool, with_path: bool, length_offset: Tensor | None = None
) -> tuple[Tensor, ...]:
    """Cost (batch,), y samples used (batch,), path (batch, n + m - 1, 2) and path lengths (batch,).

    Without `with_path` the paths are empty. With `length_offset` an open end's cost is per sample of y.
    """
    kernels = load_backend(backend, problem.x.device)
    (batch, channels, n), m = problem.x.shape, problem.y.shape[2]
    size = max(1, CHUNK_ELEMENTS // ((channels + SCRATCH_ROWS) * (n + m) + with_path * n * m))
    results = []
    for start in range(0, max(batch, 1), size):
        part = slice(start, start + size)
        chunk = problem.items(part)
        row, moves = kernels.accumulate(chunk, with_path)
        if open_end:
            used = torch.arange(1, m + 1, device=row.device)
            if length_offset is not None:
                row = row / (used + length_offset[part, None])
            cost, last = row.masked_fill(used > chunk.y_lengths[:, None], inf).min(1)
        else:
            last = (chunk.y_lengths - 1).clamp(min=0)
            cost = row.gather(1, last[:, None])[:, 0].masked_fill(chunk.y_lengths == 0, inf)
        missing = _has_nan(chunk.x, chunk.x_lengths) | _has_nan(chunk.y, chunk.y_lengths) | chunk.weights.isnan().any(1)
        cost = cost.masked_fill(missing, nan)
        end = (last + 1) * cost.isfinite()
        path = end.new_full((len(end), (n + m - 1) * with_path, 2), -1)
        lengths = kernels.trace(chunk, moves, end, path) if with_path else torch.zeros_like(end)
        results.append((cost, end, path, lengths))
    return tuple(torch.cat(parts) for parts in zip(*results, strict=True))


def _has_nan(series: Tensor, lengths: Tensor) -> Tensor:
    # Back ends may lose a NaN in a minimum, so it is looked for here. On the CPU one sum clears most batches.
    if series.device.type == "cpu" and not series.sum().isnan():
        return torch.zeros_like(lengths, dtype=torch.bool)
    inside = torch.arange(series.shape[2], device=series.device) < lengths[:, None]
    return (series.isnan().any(1) & inside).any(1)
