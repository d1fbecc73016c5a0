"""A pretend second device. Its tensors lie in the CPU's memory, and their storage is marked."""

import os
import threading
import traceback
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from physiotorch.batching import BATCH_S
from physiotorch.dtw.solver import solve

DEVICE, CPU = torch.device("xpu", 0), torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
SIZED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
INDEXING = {"__getitem__", "__setitem__", "index_put_"}


def storage_of(tensor):
    return torch.func.debug_unwrap(tensor).untyped_storage()


def is_there(value):
    return isinstance(value, Tensor) and getattr(storage_of(value), "is_there", False)


class SecondDevice(TorchFunctionMode):
    """Fails on a tensor on the wrong side, and notes each call that would make the host wait, and each copy."""

    def __init__(self):
        super().__init__()
        self.process = os.getpid()
        self.is_at_work = False  # within a call of torch on the device
        self.waits, self.uploaded, self.downloaded, self.calls = [], [], [], 0

    def wait(self, name):
        callers = (frame.name for frame in reversed(traceback.extract_stack()) if "physiotorch/" in frame.filename)
        self.waits.append(f"{name} in {next(callers, 'a program')}")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        there = any(map(is_there, tensors))
        if name == "__get__" and there and function.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if function.__self__.__name__ == "device" else False
        if name == "numpy" and kwargs.get("force"):
            return self.move(args[0], CPU).numpy(force=True)
        if name in ("to", "cpu"):
            return self.move(*args, **kwargs) if name == "to" else self.move(args[0], CPU)
        if name in ("__set__", "_has_compatible_shallow_copy_type", "_parse_to") or not (there or kwargs.get("device")):
            return function(*args, **kwargs)
        if kwargs.get("device"):
            there, kwargs["device"] = torch.device(kwargs["device"]).type == DEVICE.type, CPU
        if there:
            self.check(name, args, tensors)
        self.is_at_work = there
        result = function(*args, **kwargs)
        self.is_at_work = False
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and there:
                storage_of(leaf).is_there = True
        return result

    def check(self, name, args, tensors):
        self.calls += 1
        assert os.getpid() == self.process, "a forked process used the device"
        assert name not in ("numpy", "__array__"), "a tensor on the device was given to NumPy"
        assert all(is_there(tensor) or not tensor.ndim for tensor in tensors), f"{name} got tensors on both sides"
        index = (args[1] if isinstance(args[1], tuple) else (args[1],)) if name in INDEXING else ()
        by_host = any(isinstance(part, list) or getattr(part, "dtype", None) is torch.bool for part in index)
        by_counts = name == "repeat_interleave" and len(tensors) > 1
        if name in READS | SIZED_BY_VALUES | {"tensor", "new_tensor", "as_tensor"} or by_host or by_counts:
            self.wait(name)

    def move(self, tensor, *args, non_blocking=False, **kwargs):
        given = [*args, *kwargs.values()]
        like = next((value for value in given if isinstance(value, Tensor)), None)
        device = next((torch.device(value) for value in given if isinstance(value, str | torch.device)), None)
        dtype = next(
            (value for value in given if isinstance(value, torch.dtype)), (tensor if like is None else like).dtype
        )
        there = is_there(tensor if like is None else like) if device is None else device.type == DEVICE.type
        crosses = there != is_there(tensor)
        if crosses:
            (self.uploaded if there else self.downloaded).append(tensor.numel())
            if not (there and (non_blocking or any(value is True for value in args))):
                self.wait("upload" if there else "download")
        moved = tensor.to(dtype, copy=crosses)
        storage_of(moved).is_there = there
        return moved


@contextmanager
def as_the_default():
    """As on a machine with a GPU: "auto" chooses the pretend device, in every thread. Lightning cannot use it."""
    mode, run = SecondDevice(), threading.Thread.run

    def run_in_mode(thread):
        with mode:
            run(thread)

    def as_one_call(*args, **kwargs):
        """As an operator is. Checking each diagonal of the torch back end would take minutes."""
        return torch.overrides.handle_torch_function(solve, (), *args, **kwargs)

    with (
        patch("physiotorch.devices.default_device", lambda: DEVICE),
        patch("physiotorch.training.run._accelerator", lambda _: "cpu"),
        patch("physiotorch.dtw.prefix.solve", as_one_call),
        patch.dict(BATCH_S, {DEVICE.type: BATCH_S["cuda"]}),
        patch.object(threading.Thread, "run", run_in_mode),
        mode,
    ):
        yield mode
