import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from dtaidistance import dtw_ndim
from hypothesis import given
from hypothesis import strategies as st

from physiotorch import dtw
from physiotorch.dtw import solver

# In a process of its own, because the interpreter replaces the compiler once Triton is imported.
COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from physiotorch.dtw.triton_backend import LANES, _accumulate as kernel

for target in (GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)):
    for dtype, full in (("*fp32", True), ("*fp64", False)):
        constants = dict(channels=2, slope=full, root=True, with_moves=full, lanes=LANES)
        types = dict.fromkeys(kernel.arg_names, dtype) | dict(x_lengths="*i64", moves="*u8")
        types |= dict.fromkeys(["batch", "n", "m", "band"], "i32") | dict.fromkeys(constants, "constexpr")
        source = triton.compiler.ASTSource(kernel, types, constants)
        assert triton.compile(source, target=target, options={"num_warps": 1}).kernel
"""


def assert_matches_dtaidistance(backend, n, m):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(n, 2)), rng.normal(size=(m, 2))
    found = dtw.distance(x.T[None], y.T[None], metric="sqeuclidean", backend=backend)
    assert found.item() == pytest.approx(dtw_ndim.distance(x, y, use_c=True) ** 2)


@pytest.mark.parametrize("backend", ["torch", "numba", "triton"])
@given(n=st.integers(1, 6), m=st.integers(1, 6))
def test_short_series_match_dtaidistance(backend, n, m):
    assert_matches_dtaidistance(backend, n, m)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("n", [1, 1023, 1024, 1025, 4096])
def test_long_series_match_dtaidistance(backend, n):
    assert_matches_dtaidistance(backend, n, 40)


def test_a_chunked_batch_equals_its_items(monkeypatch):
    x, y = torch.randn(2, 70, 2, 9, generator=torch.Generator().manual_seed(0)).double()
    together = dtw.align(x, y)
    monkeypatch.setattr(solver, "CHUNK_ELEMENTS", 1)
    torch.testing.assert_close(dtw.align(x, y), together)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": torch.ones(1, 4)}, "must have shapes"),
        ({"weights": [[-1.0]]}, "weights must not be negative"),
        ({"x_lengths": [5]}, "x_lengths must lie between 0 and 4"),
        ({"band": -1}, "band must be"),
        *(({name: "other"}, f"{name} must be one of") for name in ("step", "metric", "backend")),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        dtw.distance(**{"x": torch.ones(1, 1, 4), "y": torch.ones(1, 1, 4)} | arguments)


def test_triton_compiles_for_nvidia_and_amd():
    pytest.importorskip("triton")
    subprocess.run([sys.executable, "-c", COMPILE], env=os.environ | {"TRITON_INTERPRET": "0"}, check=True)
