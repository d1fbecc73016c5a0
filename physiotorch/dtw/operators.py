"""The kernels as torch operators, so that `torch.compile`, export, `torch.func` and autocast see one opaque step.

Each operator takes the fields of a `Problem` and then its options. Each result has one row per pair.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from physiotorch.dtw.problem import Problem, path_indices
from physiotorch.dtw.solver import Results, solve, solve_search, solve_soft

LIBRARY = torch.library.Library("physiotorch", "DEF")  # unlike `custom_op`, this does not import the compiler
PROBLEM = (
    "Tensor x, Tensor y, Tensor weights, Tensor x_lengths, Tensor y_lengths, Tensor x_items, Tensor y_items, "
    "str step, str metric, SymInt band"
)
FIELDS = len(Problem._fields)
TENSORS = 7  # the fields of a `Problem` start with this many tensors

Kernel = Callable[..., Results]


def _warp(problem: Problem, backend: str, open_end: bool, with_path: bool) -> Results:
    cost, _, path, lengths = solve(problem, backend, open_end=open_end, with_path=with_path)
    return cost, path, lengths


def _fake_warp(problem: Problem, backend: str, open_end: bool, with_path: bool) -> Results:
    pairs, _, n, m = problem.sizes
    lengths = problem.x_lengths
    return (
        problem.x.new_empty(pairs),
        lengths.new_empty(pairs, n + m - 1 if with_path else 0, 2),
        lengths.new_empty(pairs),
    )


def _fake_soft(problem: Problem, backend: str, gamma: float, with_gradients: bool) -> Results:
    pairs, channels, n, m = problem.sizes
    shapes = [(channels, n), (channels, m), (channels,)] if with_gradients else [(0,)] * 3
    return tuple(problem.x.new_empty(pairs, *shape) for shape in [(), *shapes])


def _fake_search(problem: Problem, backend: str, count: int) -> Results:
    return tuple(like.new_empty(problem.sizes[0], count) for like in (problem.x, problem.x_lengths, problem.x_lengths))


def _define(name: str, options: str, results: int, kernel: Kernel, fake: Kernel) -> Any:
    """Register an operator with its fake, `vmap` and autocast rules. It returns `results` tensors."""

    def unpacking(work: Kernel) -> Kernel:
        return lambda *arguments: work(Problem(*arguments[:FIELDS]), *arguments[FIELDS:])

    def batched(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Results, tuple[int, ...]]:
        """The `vmap` rule: fold the mapped axis into the series and pair axes, and call the operator once."""
        size = info.batch_size
        tensors = zip(arguments[:TENSORS], dims, strict=False)
        x, y, *by_pair, x_items, y_items = (
            tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0) for tensor, dim in tensors
        )
        mapped = torch.arange(size, device=x.device)[:, None]
        joined = x, y, *by_pair, x_items + mapped * x.shape[1], y_items + mapped * y.shape[1]
        found = operator(*(tensor.flatten(0, 1) for tensor in joined), *arguments[TENSORS:])
        return tuple(result.unflatten(0, x_items.shape) for result in found), (0,) * results

    LIBRARY.define(f"{name}({PROBLEM}, str backend, {options}) -> ({', '.join(['Tensor'] * results)})")
    LIBRARY.impl(name, torch.no_grad()(unpacking(kernel)), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.physiotorch, name).default
    torch.library.register_fake(operator, unpacking(fake), lib=LIBRARY)
    torch.library.register_vmap(operator, batched, lib=LIBRARY)
    for device in ("cpu", "cuda"):
        torch.library.register_autocast(operator, device, torch.float32, lib=LIBRARY)
    return operator


warp = _define("warp", "bool open_end, bool with_path", 3, _warp, _fake_warp)
soft_warp = _define("soft_warp", "float gamma, bool with_gradients", 4, solve_soft, _fake_soft)
search = _define("search", "int count", 3, solve_search, _fake_search)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Results) -> None:
    ctx.save_for_backward(*inputs[:TENSORS], *output[1:])
    ctx.mark_non_differentiable(*output[1:])
    ctx.options = inputs[TENSORS:]


def _recall(ctx: Any, operator: Any) -> tuple[Problem, Results]:
    """The saved problem, and the path or per-pair gradients that the backward pass needs.

    Under `vmap` the forward pass cannot tell that a gradient will be wanted, so they may have to be computed here.
    """
    saved = ctx.saved_tensors
    *options, prepared = ctx.options  # the last option is `with_path` or `with_gradients`
    problem = Problem(*saved[:TENSORS], *options[: FIELDS - TENSORS])
    if prepared:
        return problem, saved[TENSORS:]
    detached = (tensor.detach() for tensor in problem.tensors)
    return problem, operator(*detached, *options, True)[1:]


def _by_series(ctx: Any, problem: Problem, grad_x: Tensor, grad_y: Tensor, grad_weights: Tensor) -> tuple[Any, ...]:
    """Sum the per-pair gradients into their series, and return one gradient for each operator argument."""
    grad_x = torch.zeros_like(problem.x).index_add(0, problem.x_items, grad_x)
    grad_y = torch.zeros_like(problem.y).index_add(0, problem.y_items, grad_y)
    return grad_x, grad_y, grad_weights, *[None] * (TENSORS - 3 + len(ctx.options))


def _warp_backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Any, ...]:
    """The gradient along the best path. It uses differentiable operations, so second derivatives work."""
    problem, (path, _lengths) = _recall(ctx, warp)
    x = problem.x[problem.x_items]
    y = problem.y[problem.y_items]
    weights = problem.weights[..., None]
    i, j, on_path = path_indices(path, x.shape[1])
    difference = torch.where(on_path, x.gather(2, i) - y.gather(2, j), 0)
    weights = weights.nan_to_num()
    scaled = gradient[:, None, None] * difference
    if problem.metric == "euclidean":
        cells = (weights * difference.square()).sum(1, keepdim=True)
        scaled = scaled * (cells > 0) / (2 * torch.where(cells > 0, cells, 1).sqrt())  # sqrt has no derivative at 0
    grad_x = torch.zeros_like(x).scatter_add(2, i, scaled)
    grad_y = torch.zeros_like(y).scatter_add(2, j, scaled)
    return _by_series(ctx, problem, 2 * weights * grad_x, -2 * weights * grad_y, (scaled * difference).sum(2))


class _NoSecondDerivative(torch.autograd.Function):
    """Links a gradient to its inputs, so that differentiating it again raises an error instead of giving 0."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *_: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> Any:
        raise NotImplementedError("soft_distance has no second derivative; `distance` has")


def _soft_backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Any, ...]:
    problem, by_pair = _recall(ctx, soft_warp)
    if torch.is_grad_enabled():
        by_pair = tuple(_NoSecondDerivative.apply(grad, problem.x, problem.y, problem.weights) for grad in by_pair)
    grad_x, grad_y, grad_weights = by_pair
    gradient = gradient[:, None]
    return _by_series(ctx, problem, gradient[..., None] * grad_x, gradient[..., None] * grad_y, gradient * grad_weights)


torch.library.register_autograd(warp, _warp_backward, setup_context=_remember, lib=LIBRARY)
torch.library.register_autograd(soft_warp, _soft_backward, setup_context=_remember, lib=LIBRARY)


class Warp(torch.autograd.Function):
    """`torch.func.grad` cannot use an operator's registered autograd rule, so this class and the next repeat it."""

    generate_vmap_rule = True
    forward, setup_context, backward = map(staticmethod, (warp, _remember, _warp_backward))


class SoftWarp(torch.autograd.Function):
    generate_vmap_rule = True
    forward, setup_context, backward = map(staticmethod, (soft_warp, _remember, _soft_backward))


def differentiable(function: Any, operator: Any, problem: Problem, *options: Any) -> Results:
    """Call `operator`. In eager mode with gradients on, go through `function`, which `torch.func` can transform."""
    eager = torch.is_grad_enabled() and not torch.compiler.is_compiling()
    return (function.apply if eager else operator)(*problem, *options)


def needs_gradient(problem: Problem) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (problem.x, problem.y, problem.weights))
