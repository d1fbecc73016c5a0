"""Where tensors are computed."""

import math
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

# torch, Triton and the GPU's libraries raise plain RuntimeErrors, so they can only be told apart by their messages.
FATAL = re.compile(r"(CUDA|HIP)( driver)? error|Triton Error \[(CUDA|HIP)\]")
OUT_OF_MEMORY = re.compile(
    r"out of memory|ALLOC(ATION)?_FAILED|can't allocate memory"
    r"|(CU|HIP)FFT_INTERNAL_ERROR|STATUS_NOT_INITIALIZED"  # a library found no room for its plan or its handle
)
CPU = torch.device("cpu")
KEPT_CONSTANTS = 256  # a run uses about 40, and a few filter responses for each length of signal


class DeviceError(RuntimeError):
    """The device has failed, through no fault of the record that it was working on."""


def default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def choose_device(device: str | torch.device) -> torch.device:
    """The named device; for "auto", CUDA if there is one."""
    if device == "auto":
        return default_device()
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
    """Copy a tensor or Python numbers to `device`, without the host sync that `torch.tensor(device=...)` causes."""
    tensor = values if isinstance(values, Tensor) else torch.tensor(values, dtype=dtype)
    return tensor.to(device, dtype, non_blocking=device.type != "cpu")


def constant(values: Sequence[Any], device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`upload` for numbers that every batch needs. They are copied once, so the result must never be changed."""
    return tabulated(_as_tensor, (_nested_tuples(values), dtype), device)


def tabulated(
    compute: Callable[..., Tensor], arguments: tuple[Any, ...], device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """The `constant` that `compute(*arguments)` gives on the CPU."""
    if torch.compiler.is_compiling():  # its tensors are fake, and the graph keeps its own constants
        return upload(compute(*arguments), device, dtype)
    return _kept(compute, arguments, device, dtype, queue_of(device), repr(arguments))  # 1 equals 1.0, but not in repr


@lru_cache(maxsize=KEPT_CONSTANTS)
@torch.inference_mode(False)  # training may come later, and cannot use a tensor from inference mode
def _kept(
    compute: Callable[..., Tensor], arguments: tuple[Any, ...], device: torch.device, dtype: Any, *_: Hashable
) -> Tensor:
    return upload(compute(*arguments), device, dtype)


def _as_tensor(values: Any, dtype: torch.dtype | None) -> Tensor:
    return torch.tensor(values, dtype=dtype)


def _nested_tuples(values: Any) -> Any:
    return tuple(map(_nested_tuples, values)) if isinstance(values, list | tuple) else values


def queue_of(device: torch.device) -> Hashable:
    """Where work for `device` is queued. Nothing waits for an upload, so it is safe to use only in its own stream."""
    return torch.cuda.current_stream(device) if device.type == "cuda" else device


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copy `tensors` to the CPU in a single transfer, so that there is only one host sync."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    flat = [tensor.new_empty(tensor.numel()).copy_(tensor.flatten()).view(torch.uint8) for tensor in tensors]
    parts = _to_host(torch.cat(flat)).split([len(as_bytes) for as_bytes in flat])
    return [part.clone().view(like.dtype).view(like.shape) for part, like in zip(parts, tensors, strict=True)]


def _to_host(tensor: Tensor) -> Tensor:
    """A GPU copies into pinned memory several times as fast."""
    return torch.empty_like(tensor, device="cpu", pin_memory=True).copy_(tensor) if tensor.is_cuda else tensor.cpu()


def download_tables(tables: Sequence[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """`download` for the columns of several tables."""
    columns = iter(download([column for table in tables for column in table.values()]))
    return [{name: next(columns) for name in table} for table in tables]


def free_bytes(device: torch.device) -> float:
    """The GPU memory available for tensors, including torch's cache. Other devices count as unlimited."""
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def is_fatal(error: Exception) -> bool:
    """Whether the device can compute nothing more in this process, as after an illegal memory access."""
    return isinstance(error, RuntimeError) and bool(FATAL.search(str(error))) and not is_out_of_memory(error)


def is_out_of_memory(error: BaseException | None) -> bool:
    if isinstance(error, RuntimeError) and OUT_OF_MEMORY.search(str(error)):
        return True
    return isinstance(error, MemoryError | torch.OutOfMemoryError)


def raise_if_of_the_machine(error: Exception, record: object) -> None:
    """For a caller that would leave out a bad record: lack of memory and a failed device say nothing about one."""
    if is_out_of_memory(error):
        raise DeviceError(f"memory ran out at {record}; free some, or use another device ({error})") from error
    if is_fatal(error):
        raise DeviceError(f"the device failed at {record} ({error})") from error


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32. Times and correlations need float32's full precision."""
    in_graph = torch.compiler.is_compiling()  # a graph cannot hold a setting of the process
    with torch.autocast(device.type, enabled=False), nullcontext() if in_graph else _without_tf32:
        yield


class _WithoutTf32:
    """The settings are process-wide, so the first thread to enter changes them and the last to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._turn_off()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _turn_off(self) -> None:
        """From 2.9 on, torch has a setting for each operation beside the general one, and wants them to agree."""
        backends: Any = torch.backends
        if hasattr(backends.cudnn, "conv"):
            for operation in (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul):
                self._undo.callback(setattr, operation, "fp32_precision", operation.fp32_precision)
            backends.cudnn.conv.fp32_precision = "ieee"
        else:
            self._undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            backends.cudnn.allow_tf32 = False
        with suppress(RuntimeError):  # the general setting cannot be read where the user has set the others
            self._undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")


_without_tf32 = _WithoutTf32()


def suits_numba(*tensors: Tensor) -> bool:
    """Whether a Numba kernel can replace tensor operations. It is faster, but has no gradient and needs float32."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return all(
        tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.bool)
        and not tensor.requires_grad
        and type(tensor) is Tensor
        and torch.func.debug_unwrap(tensor) is tensor  # not inside vmap
        for tensor in tensors
    )


def as_rows(x: Tensor) -> np.ndarray:
    """(..., n) -> a (row, n) array for a Numba kernel."""
    return x.contiguous().numpy().reshape(math.prod(x.shape[:-1]), x.shape[-1])
