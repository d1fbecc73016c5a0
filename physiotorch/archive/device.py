"""Calls from the processes that read and write to the one that owns the device.

What they send each other is pickled. These bytes are never stored, or read from a file.
"""

import io
import mmap
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch

from physiotorch.batching import raise_if_fatal

Method = TypeVar("Method", bound=Callable)

LEAST_SHARED_BYTES = 16_384  # a smaller array goes through the pipe
ALIGNMENT = 256  # bytes, as of CUDA's own allocations
PINNED_HEADROOM = 1.25  # so that a slightly larger batch need not be pinned anew

_to_owner: "Line | None" = None  # set in a worker process


def on_device(method: Method) -> Method:
    """Mark a job's method that uses the device. Its arguments and its result are on the CPU, and can be pickled.

    From a worker process the call goes to the owner, where its arguments are valid only until it returns.
    """

    @wraps(method)
    def forwarding(job: object, *arguments: Any) -> Any:
        return method(job, *arguments) if _to_owner is None else _to_owner.ask(Call(forwarding, arguments))

    return cast(Method, forwarding)


class Call(NamedTuple):
    method: Callable
    arguments: tuple


class Line:
    """A worker's line to the owner: a pipe, and shared memory for large arrays, from which a GPU reads directly."""

    def __init__(self, shared_bytes: int) -> None:
        self.pipe: Connection  # each process sets its own end, after the fork
        self._memory = np.frombuffer(mmap.mmap(-1, shared_bytes), np.uint8)  # only pages that are used take room
        self._taken = 0  # by the call in hand, which its answer must not overwrite
        self._pinned = 0
        self._can_pin = True

    # In the worker.

    def forward_calls(self) -> None:
        global _to_owner
        _to_owner = self

    def ask(self, call: Call) -> Any:
        with _ending_with_the_owner():
            self._send(call, 0)
            answer = self._receive(copy=True)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def tell(self, message: object) -> None:
        """There is no answer to wait for, so the shared memory cannot be used."""
        with _ending_with_the_owner():
            self._send(message, len(self._memory))

    # In the owner.

    def listen(self) -> Any:
        return self._receive(copy=False)

    def answer(self, call: Call, job: object, device: torch.device) -> None:
        if device.type == "cuda" and self._can_pin and self._taken > self._pinned:
            self._pin(min(int(PINNED_HEADROOM * self._taken), len(self._memory)), device)
        try:
            result = call.method(job, *call.arguments)
        except Exception as error:
            raise_if_fatal(error)
            result = error.with_traceback(None)  # which would keep the batch's tensors
            torch.cuda.empty_cache()  # cuFFT and cuBLAS cannot take memory from torch's cache
        self._send(result, self._taken)

    def close(self) -> None:
        self._unpin()
        self.pipe.close()

    def _pin(self, size: int, device: torch.device) -> None:
        """Pinning only saves time, so the run goes on if the system refuses it."""
        with torch.cuda.device(device):
            self._unpin()
            self._can_pin = not int(torch.cuda.cudart().cudaHostRegister(self._memory.ctypes.data, size, 0))
        if self._can_pin:
            self._pinned = size
        else:
            with suppress(RuntimeError):
                torch.ones(1, device=device)  # CUDA reports the refusal once more, at the next launch

    def _unpin(self) -> None:
        if self._pinned:
            torch.cuda.cudart().cudaHostUnregister(self._memory.ctypes.data)
            self._pinned = 0

    # In both.

    def _send(self, value: object, start: int) -> None:
        places: list[slice] = []

        def goes_by_pipe(buffer: pickle.PickleBuffer) -> bool:
            content = np.frombuffer(buffer.raw(), np.uint8)
            first = -(-(places[-1].stop if places else start) // ALIGNMENT) * ALIGNMENT
            if len(content) < LEAST_SHARED_BYTES or first + len(content) > len(self._memory):
                return True
            places.append(slice(first, first + len(content)))
            self._memory[places[-1]] = content
            return False

        pickled = io.BytesIO()
        _TensorsAsArrays(pickled, pickle.HIGHEST_PROTOCOL, buffer_callback=goes_by_pipe).dump(value)
        self.pipe.send((pickled.getvalue(), places))

    def _receive(self, copy: bool) -> Any:
        pickled, places = self.pipe.recv()
        self._taken = places[-1].stop if places else 0
        return pickle.loads(pickled, buffers=[np.array(self._memory[place], copy=copy) for place in places])


@contextmanager
def _ending_with_the_owner() -> Iterator[None]:
    """An error would pass for that of the records in hand."""
    try:
        yield
    except (EOFError, ConnectionError):
        os._exit(1)


class _TensorsAsArrays(pickle.Pickler):
    """torch would send a view's whole storage, and within the pickle."""

    def reducer_override(self, value: object) -> Any:
        if not isinstance(value, torch.Tensor):
            return NotImplemented
        if not value.numel():  # empty arrays would arrive at one address, and `torch.save` refuses that for two types
            return partial(torch.empty, dtype=value.dtype), (value.shape,)
        return torch.from_numpy, (value.contiguous().numpy(),)
