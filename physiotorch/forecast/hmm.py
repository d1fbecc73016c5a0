"""Inference in a hidden Markov model (HMM), for a batch of sequences and any family of emissions.

`initial` is (state,) or (batch, state), `transition` is (state, state) with rows that sum to 1, and `log_likelihood` is
(batch, step, state). A missing observation has a log likelihood of 0 or NaN in every state. Steps beyond `lengths`
(batch,) are ignored.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.devices import upload

__all__ = ["Filtered", "Smoothed", "forward_filter", "predict", "sample", "smooth", "viterbi"]


class Filtered(NamedTuple):
    log_evidence: Tensor  # (batch,)
    filtered: Tensor  # (batch, step, state), given the observations up to each step
    predicted: Tensor  # (batch, step, state), given those before it


class Smoothed(NamedTuple):
    log_evidence: Tensor
    smoothed: Tensor  # (batch, step, state), given all observations; 0 beyond a sequence's length
    transitions: Tensor  # (state, state): the expected count of each transition, over the whole batch


def forward_filter(
    initial: Tensor, transition: Tensor, log_likelihood: Tensor, lengths: Tensor | None = None
) -> Filtered:
    """The forward algorithm: the distribution of each state given the observations so far.

    An observation that no reachable state can emit makes the log evidence -inf, and is otherwise skipped.

    Args:
        initial: (state,) or (batch, state) probabilities.
        transition: (state, state), from the row to the column.
        log_likelihood: (batch, step, state) of each observation.
        lengths: (batch,) steps; by default all.

    Returns:
        `log_evidence` (batch,), and `filtered` and `predicted` (batch, step, state), which are the distributions after
        and before each step's observation.

    Examples:
        >>> import torch
        >>> chain = torch.tensor([0.5, 0.5]), torch.eye(2), torch.tensor([[[0.0, 0.0], [-99.0, 0.0]]])
        >>> forward_filter(*chain).filtered.round(decimals=2).tolist()
        [[[0.5, 0.5], [0.0, 1.0]]]
    """
    # The layout is (step, state, batch), because reductions over a short last axis are several times slower.
    steps = _observed(log_likelihood, lengths).permute(1, 2, 0).contiguous()
    filtered = torch.empty_like(steps)
    predicted = torch.empty_like(steps)
    prior = initial.expand(steps.shape[2], -1).T
    log_evidence = steps.new_zeros(steps.shape[2])
    for t, step in enumerate(steps):
        joint = prior.log() + step
        peak = joint.amax(0)
        weights = torch.where(peak.isfinite(), (joint - peak).exp(), prior)
        total = weights.sum(0)
        log_evidence = log_evidence + peak + total.log()
        posterior = weights / total
        predicted[t] = prior
        filtered[t] = posterior
        prior = transition.T @ posterior
    return Filtered(log_evidence, filtered.permute(2, 0, 1), predicted.permute(2, 0, 1))


@torch.no_grad()
def smooth(initial: Tensor, transition: Tensor, log_likelihood: Tensor, lengths: Tensor | None = None) -> Smoothed:
    """The forward-backward algorithm: the distribution of each state given all observations.

    Args:
        initial, transition, log_likelihood, lengths: as for `forward_filter`.

    Returns:
        `log_evidence` (batch,), `smoothed` (batch, step, state), and the expected counts `transitions` (state, state).

    Examples:
        >>> import torch
        >>> chain = torch.tensor([0.5, 0.5]), torch.eye(2), torch.tensor([[[0.0, 0.0], [-99.0, 0.0]]])
        >>> smooth(*chain).smoothed.round().tolist()
        [[[0.0, 1.0], [0.0, 1.0]]]
    """
    log_evidence, *beliefs = forward_filter(initial, transition, log_likelihood, lengths)
    filtered, predicted = (belief.permute(1, 2, 0) for belief in beliefs)
    inside = _inside(log_likelihood, lengths).T.to(filtered.dtype).contiguous()[:, None]
    smoothed = filtered.clone()
    pairs = torch.zeros_like(transition)
    for t in range(len(filtered) - 1, 0, -1):
        ratio = smoothed[t] / predicted[t].clamp_min(torch.finfo(predicted.dtype).tiny)
        smoothed[t - 1] *= transition @ ratio
        pairs += (filtered[t - 1] * inside[t]) @ ratio.T
    return Smoothed(log_evidence, smoothed.mul_(inside).permute(2, 0, 1), pairs * transition)


def viterbi(initial: Tensor, transition: Tensor, log_likelihood: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The most probable path of states.

    Args:
        initial, transition, log_likelihood, lengths: as for `forward_filter`.

    Returns:
        (batch, step), and -1 beyond a sequence's length.

    Examples:
        >>> import torch
        >>> chain = torch.tensor([0.5, 0.5]), torch.eye(2), torch.tensor([[[0.0, 0.0], [-99.0, 0.0]]])
        >>> viterbi(*chain).tolist()
        [[1, 1]]
    """
    steps = _observed(log_likelihood, lengths)
    inside = _inside(log_likelihood, lengths)
    score = initial.log() + steps[:, 0]
    stay = torch.arange(len(transition), device=steps.device)
    backpointers = []
    for t in range(1, steps.shape[1]):
        best, backpointer = (score[..., None] + transition.log()).max(1)
        score = torch.where(inside[:, t, None], best + steps[:, t], score)
        backpointers.append(torch.where(inside[:, t, None], backpointer, stay))
    path = [score.argmax(-1, keepdim=True)]
    for backpointer in reversed(backpointers):
        path.append(backpointer.gather(-1, path[-1]))
    return torch.cat(path[::-1], -1).masked_fill(~inside, -1)


def predict(belief: Tensor, transition: Tensor, steps: int) -> Tensor:
    """The distribution of each of the next states.

    Args:
        belief: (..., state), the distribution of the present state.
        transition: (state, state).
        steps: how many steps ahead.

    Returns:
        (..., steps, state).

    Examples:
        >>> import torch
        >>> predict(torch.tensor([1.0, 0.0]), 1 - torch.eye(2), 2).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    beliefs = []
    for _ in range(steps):
        belief = belief @ transition
        beliefs.append(belief)
    return torch.stack(beliefs, -2)


def sample(
    initial: Tensor, transition: Tensor, steps: int, draws: int = 1, generator: torch.Generator | None = None
) -> Tensor:
    """Draw paths of states. The items of a batch share their random numbers, so batching does not change a result.

    Args:
        initial: (..., state).
        transition: (state, state).
        steps, draws: the length of each path, and the number of paths.
        generator: on the CPU.

    Returns:
        (..., draws, steps).

    Examples:
        >>> import torch
        >>> sample(torch.tensor([1.0, 0.0]), 1 - torch.eye(2), 3).tolist()
        [[0, 1, 0]]
    """
    uniform = upload(torch.rand(steps, draws, 1, generator=generator), initial.device, initial.dtype)
    cumulative = initial.cumsum(-1)[..., None, :]
    cumulative_transition = transition.cumsum(-1)
    path = []
    for quantile in uniform:
        state = (cumulative[..., :-1] <= quantile).sum(-1)  # inverse transform sampling
        path.append(state)
        cumulative = cumulative_transition[state]
    return torch.stack(path, -1)


def _inside(log_likelihood: Tensor, lengths: Tensor | None) -> Tensor:
    if log_likelihood.ndim != 3 or not log_likelihood.shape[1]:
        raise ValueError(f"log_likelihood must have shape (batch, step, state), got {tuple(log_likelihood.shape)}")
    batch, steps, _ = log_likelihood.shape
    limit = steps if lengths is None else lengths[:, None]
    return (torch.arange(steps, device=log_likelihood.device) < limit).expand(batch, steps)


def _observed(log_likelihood: Tensor, lengths: Tensor | None) -> Tensor:
    inside = _inside(log_likelihood, lengths)
    known = log_likelihood.nan_to_num(0, torch.inf, -torch.inf)
    return known if lengths is None else known.masked_fill(~inside[..., None], 0)
