"""Muon (Jordan et al., 2024) for convolutions. `torch.optim.Muon` takes only matrices, and needs a second optimizer."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # Jordan et al.'s coefficients of the quintic iteration
ITERATIONS = 5  # as they use
ADAM_SIZE = 0.2  # the root mean square of a usual step of Adam, in learning rates


class Muon(torch.optim.AdamW):
    """AdamW, but a convolution's weights move along their orthogonalized momentum, scaled to a step of Adam."""

    def __init__(self, params: Iterable[Any], lr: float = 0.01, weight_decay: float = 0.01) -> None:
        groups = list(params)
        if not isinstance(groups[0], dict):  # checkpoints hold the convolutions as a group of their own
            convolutions = [param for param in groups if _is_convolution(param)]
            others = [param for param in groups if not _is_convolution(param)]
            groups = [{"params": convolutions}, {"params": others}]
        super().__init__(groups, lr, (0.92, 0.99), weight_decay=weight_decay)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for param in filter(_is_convolution, group["params"]):
                if param.grad is not None:
                    self._move(param, param.grad, group)
                    param.grad = None  # so that AdamW skips it
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, param: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[param]
        beta = group["betas"][0]
        state.setdefault("step", torch.zeros(()))  # AdamW looks for it when it loads a state
        momentum = state.setdefault("momentum", torch.zeros_like(param)).lerp_(gradient, 1 - beta)
        nesterov = gradient.lerp(momentum, beta)
        direction = orthogonalise(nesterov.flatten(1))
        param.mul_(1 - group["lr"] * group["weight_decay"])
        param.sub_(direction.view(param.shape), alpha=group["lr"] * ADAM_SIZE * max(direction.shape) ** 0.5)


def _is_convolution(weight: Tensor) -> bool:
    return weight.ndim > 2


def orthogonalise(matrix: Tensor) -> Tensor:
    """A matrix with the same singular vectors, and singular values near 1."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(1e-12)
    a, b, c = NEWTON_SCHULZ
    for _ in range(ITERATIONS):
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)  # b G + c G^2
        x = torch.addmm(x, polynomial, x, beta=a)
    return x.T.contiguous() if tall else x
