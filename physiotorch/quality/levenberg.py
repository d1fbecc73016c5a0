"""Levenberg-Marquardt as a torch optimizer, for small networks and data that fit in one batch."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

DAMPING_FACTOR = 10.0  # the damping is divided by this after a good step, and multiplied after a bad one
DAMPING_LIMITS = (1e-12, 1e10)  # the floor keeps the system solvable; at the ceiling the search gives up


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimizes the mean square of the residuals that the closure of `step` returns.

    `converged` turns true when that error or its gradient's norm falls to its tolerance, or no step lowers it.

    Args:
        params: the tensors to fit.
        damping: the initial damping.
        error_tolerance, gradient_tolerance: the limits for convergence. The defaults are Li and Clifford's.

    Examples:
        >>> import torch
        >>> slope = torch.zeros(1, requires_grad=True)
        >>> optimizer = LevenbergMarquardt([slope])
        >>> _ = optimizer.step(lambda: (slope - 2) * torch.arange(5.0))
        >>> round(slope.item(), 2)
        2.0
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        damping: float = 1e-3,
        error_tolerance: float = 1e-5,
        gradient_tolerance: float = 1e-5,
    ) -> None:
        tolerances = {"error_tolerance": error_tolerance, "gradient_tolerance": gradient_tolerance}
        super().__init__(params, {"damping": damping, "converged": False, **tolerances})
        if len(self.param_groups) != 1:
            raise ValueError(f"params must form one group, got {len(self.param_groups)}")

    @property
    def converged(self) -> bool:
        return self.param_groups[0]["converged"]

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """Take one step, and return the error after it. `closure` must not call `backward`."""
        group = self.param_groups[0]
        residuals, jacobian = _linearize(closure, group["params"])
        error = residuals.square().mean()
        gradient = jacobian.T @ residuals
        steepness = 2 * gradient.norm() / len(residuals)
        if error > group["error_tolerance"] and steepness > group["gradient_tolerance"]:
            start = parameters_to_vector(group["params"])
            curvature = jacobian.T @ jacobian
            identity = torch.eye(len(start), device=start.device)
            while group["damping"] <= DAMPING_LIMITS[1]:
                move, _ = torch.linalg.solve_ex(curvature + group["damping"] * identity, gradient)
                _assign(group["params"], start - move)
                new_error = closure().double().square().mean()
                if new_error < error:
                    group["damping"] = max(group["damping"] / DAMPING_FACTOR, DAMPING_LIMITS[0])
                    return new_error
                group["damping"] *= DAMPING_FACTOR
            _assign(group["params"], start)
        group["converged"] = True
        return error


@torch.enable_grad()
def _linearize(closure: Callable[[], Tensor], params: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Residuals (n,) and their Jacobian (n, parameter), in float64.

    Differentiating the gradient once more costs a pass for each parameter, where the direct way costs one for each
    residual.
    """
    residuals = closure().flatten()
    probe = torch.zeros_like(residuals, requires_grad=True)
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(residuals, params, probe, create_graph=True)])
    basis = torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device)
    (columns,) = torch.autograd.grad(gradient, probe, basis, is_grads_batched=True)
    return residuals.detach().double(), columns.T.double()


def _assign(params: list[Tensor], vector: Tensor) -> None:
    for param, values in zip(params, vector.split([param.numel() for param in params]), strict=True):
        param.copy_(values.view_as(param))
