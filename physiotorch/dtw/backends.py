"""Choosing a back end. Each is a module with `accumulate`, `trace`, `soften` and `scan`."""

import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import torch

from physiotorch.dtw.problem import check_option

BACKENDS = ("auto", "torch", "numba", "triton")


def load_backend(name: str, device: torch.device) -> ModuleType:
    return import_module(f"physiotorch.dtw.{choose_backend(name, device)}_backend")


def choose_backend(name: str, device: torch.device) -> str:
    check_option("backend", name, BACKENDS)
    if name == "auto" and device.type == "cuda":
        name = "triton" if triton_builds(device) else "torch"
    elif name == "auto":
        name = "numba" if device.type == "cpu" else "torch"
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"backend 'numba' needs CPU tensors, got {device}")
    if name == "triton" and not find_spec("triton"):
        raise ValueError("backend 'triton' needs Triton, which comes with the CUDA and ROCm builds of torch")
    return name


@cache
def triton_builds(device: torch.device) -> bool:
    """Whether Triton works here. It compiles its launcher at run time, and slim containers have no C compiler."""
    try:
        import_module("physiotorch.dtw.triton_backend").try_out(device)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a missing package, compiler or header each raise their own kind
        cause = f"{type(error).__name__}: {error}"
        warnings.warn(f"Triton cannot build a kernel ({cause}), so DTW uses the slower torch back end", stacklevel=2)
        return False
    return True
