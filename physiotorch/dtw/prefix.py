"""Match all of x to the prefix of y that costs least per sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dtw.problem import make_problem
from physiotorch.dtw.solver import solve


class PrefixMatch(NamedTuple):
    cost: Tensor  # (batch,)
    end: Tensor  # (batch,) prefix length, 0 where there is no path
    path: Tensor  # (batch, max_len, 2); max_len is 0 unless paths were asked for
    path_lengths: Tensor  # (batch,)


@torch.no_grad()
def match_prefix(
    x: Tensor,
    y: Tensor,
    *,
    weights: Tensor | None = None,
    length_offset: int | Tensor = 0,
    with_path: bool = False,
) -> PrefixMatch:
    """Minimize distance(x, y[..., :k]) / (k + length_offset) over k, with no gradients."""
    problem = make_problem(x, y, weights, None, None, "slope", "euclidean", None)
    offset = torch.zeros_like(problem.y_lengths) + length_offset
    return PrefixMatch(*solve(problem, "auto", open_end=True, with_path=with_path, length_offset=offset))
