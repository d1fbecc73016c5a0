"""Sequential algorithms as torch operators, with the same three back ends as DTW.

A step's module holds the reference version, in tensor operations. The Numba kernel is `run` in `<module>_cpu`, and the
Triton kernel is `run` in `<module>_gpu`. All three take the same arguments.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch

from physiotorch.dtw.backends import choose_backend
from physiotorch.dtw.operators import LIBRARY

SUFFIXES = {"numba": "_cpu", "triton": "_gpu"}


def define_step(
    name: str, arguments: str, results: str, reference: Callable[..., Any], fake: Callable[..., Any]
) -> Any:
    """Register and return the operator. Its last argument is `backend`. `fake` gives empty results for tracing."""

    def run(*given: Any) -> Any:
        *inputs, backend = given
        backend = choose_backend(backend, inputs[0].device)
        if backend == "torch":
            return reference(*inputs)
        kernels = import_module(reference.__module__ + SUFFIXES[backend])
        return kernels.run(*inputs)

    LIBRARY.define(f"{name}({arguments}, str backend) -> {results}")
    LIBRARY.impl(name, torch.no_grad()(run), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.physiotorch, name).default
    torch.library.register_fake(operator, lambda *given: fake(*given[:-1]), lib=LIBRARY)
    return operator
