"""The kernels as operators of torch."""

import warnings
from functools import partial

import pytest
import torch

from physiotorch import dtw
from physiotorch.dtw import backends, operators
from physiotorch.dtw.problem import make_problem

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning"
)  # inside torch's compiler

FUNCTIONS = {
    "distance": partial(dtw.distance, band=3),
    "pairwise": dtw.pairwise,
    "soft_distance": partial(dtw.soft_distance, gamma=0.5, divergence=True),
}


@pytest.fixture
def series():
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(3, 2, size, generator=generator, dtype=torch.float64) for size in (5, 6)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("warp", (False, True)),
        ("warp", (True, False)),
        ("soft_warp", (0.5, True)),
        ("soft_warp", (0.5, False)),
        ("search", (2,)),
    ],
)
def test_opcheck(series, name, options):
    x, y = (tensor.requires_grad_(name != "search") for tensor in series)
    torch.library.opcheck(
        getattr(operators, name), (*make_problem(x, y, None, None, None, "classic", "euclidean", 3), "auto", *options)
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradcheck(series, name):
    inputs = [tensor.requires_grad_() for tensor in (*series, series[0][..., 0].abs() + 0.1)]
    assert torch.autograd.gradcheck(lambda x, y, weights: FUNCTIONS[name](x, y, weights=weights), inputs)


def test_distance_has_second_derivatives(series):
    assert torch.autograd.gradgradcheck(dtw.distance, [tensor.requires_grad_() for tensor in series])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_compile_export_and_func(series, name):
    function, (x, y) = FUNCTIONS[name], series

    class Loss(torch.nn.Module):
        def forward(self, x, y):
            return function(x, y).sum()

    leaf = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss := Loss()(leaf, y), leaf)
    for whole in (
        torch.compile(Loss(), fullgraph=True, backend="aot_eager"),
        torch.export.export(Loss(), (x, y)).module(),
    ):
        torch.testing.assert_close((value := whole(leaf, y), *torch.autograd.grad(value, leaf)), (loss, gradient))
    torch.testing.assert_close(torch.func.grad(Loss())(x, y), gradient)

    stack = torch.stack([x, x.flip(-1)])
    mapped = torch.vmap(function, (0, None))
    torch.testing.assert_close(mapped(stack, y), torch.stack([function(item, y) for item in stack]))
    torch.testing.assert_close(torch.vmap(torch.func.grad(Loss()), (0, None))(stack, y)[0], gradient)
    torch.testing.assert_close(torch.func.grad(lambda items: mapped(items, y).sum())(stack)[0], gradient)


def test_search_is_compiled_and_mapped(series):
    x, y = series
    expected = dtw.search(x, y, 2)
    torch.testing.assert_close(torch.compile(dtw.search, fullgraph=True, backend="aot_eager")(x, y, 2), expected)
    torch.testing.assert_close(torch.vmap(lambda query: dtw.search(query, y, 2).end)(x[None])[0], expected.end)


def test_autocast_computes_in_single_precision(series):
    x, y = (tensor.bfloat16() for tensor in series)
    problem = make_problem(x, y, None, None, None, "classic", "euclidean", None)._replace(x=x, y=y)
    with torch.autocast("cpu"):
        found = dtw.distance(x, y), operators.warp(*problem, "auto", False, False)[0]
    torch.testing.assert_close(found, (dtw.distance(x.float(), y.float()),) * 2)


def test_paths_and_gradients_take_memory_for_the_band_alone():
    x = torch.linspace(0, 3000, 200_000).sin()[None, None].requires_grad_()
    distance, path, (length,) = dtw.align(x, x.detach().roll(7, -1), band=100)
    distance.backward()
    assert path[0, length - 1].tolist() == [199_999] * 2
    assert (path[0, 1000:100_000].diff().flatten() == 7).float().mean() > 0.99
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("function", [dtw.align, dtw.soft_distance])
def test_what_cannot_fit_is_refused(function):
    x = torch.zeros(1, 1, 3_000_000, requires_grad=True)
    with pytest.raises(MemoryError, match="Give a band"):
        function(x, x)


def test_without_a_working_triton_there_is_one_warning_and_the_torch_back_end(monkeypatch):
    pytest.importorskip("triton")

    def fail(_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr("physiotorch.dtw.triton_backend.try_out", fail)
    backends.triton_builds.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        chosen = {backends.load_backend("auto", torch.device("cuda")).__name__ for _ in range(2)}
    backends.triton_builds.cache_clear()
    assert chosen == {"physiotorch.dtw.torch_backend"}
    assert ["C compiler" in str(warning.message) for warning in caught] == [True]


def test_a_second_derivative_of_soft_distance_is_an_error_and_not_zero(series):
    x, y = series
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.func.jacrev(torch.func.grad(lambda query: dtw.soft_distance(query, y).sum()))(x)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda query: dtw.soft_distance(query, y).sum(), x)


def test_an_export_takes_any_batch_size(series):
    class Distance(torch.nn.Module):
        def forward(self, x, y):
            return dtw.distance(x, y)

    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(Distance(), tuple(series), dynamic_shapes=(batch, batch)).module()
    x, y = (tensor.repeat(2, 1, 1) for tensor in series)
    torch.testing.assert_close(exported(x, y), dtw.distance(x, y))


def test_soft_gradients_have_the_strides_that_a_compiler_is_told(series):
    problem = make_problem(*series, torch.rand(2, 3).T, None, None, "classic", "euclidean", 3)
    assert all(tensor.is_contiguous() for tensor in operators.soft_warp(*problem, "torch", 0.5, True))
