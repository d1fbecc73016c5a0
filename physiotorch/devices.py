"""Where tensors are computed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def choose_device(device: str | torch.device) -> torch.device:
    """The named device; for "auto", CUDA if there is one."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, got {device!r}") from None
    if chosen.type == "mps":
        raise ValueError("device is 'mps', but Apple's MPS lacks the float64 that physiotorch computes in; use the CPU")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device is {str(chosen)!r}, but torch finds {torch.cuda.device_count()} CUDA devices")
    return chosen


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor, or Python's numbers, on `device`. The host does not wait, as it would for `torch.tensor` there."""
    tensor = values if isinstance(values, Tensor) else torch.tensor(values, dtype=dtype)
    return tensor.to(device, dtype, non_blocking=device.type != "cpu")


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """All of `tensors` on the CPU, by one copy of their bytes, for which the host waits once."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    flat = [tensor.new_empty(tensor.numel()).copy_(tensor.flatten()).view(torch.uint8) for tensor in tensors]
    parts = torch.cat(flat).cpu().split([len(own) for own in flat])
    return [part.clone().view(like.dtype).view(like.shape) for part, like in zip(parts, tensors, strict=True)]


def download_tables(tables: Sequence[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """`download` for the columns of several tables."""
    columns = iter(download([column for table in tables for column in table.values()]))
    return [{name: next(columns) for name in table} for table in tables]


def full_precision(device: torch.device) -> torch.autocast:
    """Turns a caller's autocast off. Times and correlations need all of float32's digits."""
    return torch.autocast(device.type, enabled=False)


def suits_numba(*tensors: Tensor) -> bool:
    """Whether a CPU kernel may stand in for tensor operations: it is faster, but has no gradient and one float type."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return all(
        own.is_cpu
        and own.dtype in (torch.float32, torch.bool)
        and not own.requires_grad
        and type(own) is Tensor
        and torch.func.debug_unwrap(own) is own  # not inside vmap
        for own in tensors
    )


def as_rows(x: Tensor) -> np.ndarray:
    """(..., n) -> (row, n), for such a kernel."""
    return x.contiguous().numpy().reshape(math.prod(x.shape[:-1]), x.shape[-1])
