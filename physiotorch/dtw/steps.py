"""Steps that must go from item to item, as operators of torch with the same three back ends as DTW.

A step's module holds its reference in tensor operations. Its kernels lie beside it, as `run` in `<module>_cpu` for
Numba and in `<module>_gpu` for Triton. All three take the same arguments.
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
    """The operator, whose last argument is `backend`. `fake` gives empty results of the right shapes."""

    def run(*given: Any) -> Any:
        *own, backend = given
        backend = choose_backend(backend, own[0].device)
        kernel = reference if backend == "torch" else import_module(reference.__module__ + SUFFIXES[backend]).run
        return kernel(*own)

    LIBRARY.define(f"{name}({arguments}, str backend) -> {results}")
    LIBRARY.impl(name, torch.no_grad()(run), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.physiotorch, name).default
    torch.library.register_fake(operator, lambda *given: fake(*given[:-1]), lib=LIBRARY)
    return operator
