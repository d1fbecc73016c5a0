"""Worker processes that read and write while the main one feeds a device. Threads would contend for the GIL."""

import io
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

Call = Callable[..., Any]  # takes the name of a method, and its arguments
CAN_FORK = "fork" in multiprocessing.get_all_start_methods()

_served: Any = None  # in a child: the object whose methods it runs


def spare_cores() -> int:
    """This rank's share of the available cores, minus the one that feeds the device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1, 0)


def call_here(target: object) -> Call:
    return lambda method, *arguments: getattr(target, method)(*arguments)


@contextmanager
def call_in_processes(target: object, count: int) -> Iterator[Call]:
    """Each call runs a method of `target` in one of `count` processes, and waits for it. With 0 it runs here.

    They are forked, like those of torch's `DataLoader`: so they start at once, and must never touch a GPU.
    """
    if not count:
        yield call_here(target)
        return
    with ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin, (target,)) as pool:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # about torch's idle threads
            pool.submit(int).result()  # forks them all, before any thread of ours can hold a lock
        yield lambda *call: pickle.loads(pool.submit(_serve, _packed(call)).result())


def _begin(target: object) -> None:
    global _served
    _served = target
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the run, once the files in hand are whole
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Exit when the parent does. If the parent is killed, nothing else would stop this process."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(call: bytes) -> bytes:
    return _packed(call_here(_served)(*pickle.loads(call)))


def _packed(value: object) -> bytes:
    """Pickle a value for the pipe between this run's processes. These bytes are never stored or read from a file."""
    buffer = io.BytesIO()
    _TensorsAsArrays(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class _TensorsAsArrays(pickle.Pickler):
    """torch would send a view's whole storage, and open a file of shared memory for each small tensor."""

    def reducer_override(self, value: object) -> Any:
        return (torch.from_numpy, (value.numpy(),)) if isinstance(value, torch.Tensor) else NotImplemented
