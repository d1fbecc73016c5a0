"""The patient's own beat shapes, and how closely each candidate beat matches them under weighted time warping."""

import torch
from torch import Tensor

from physiotorch.dsp.windows import unit_shape
from physiotorch.dtw.shapes import warped_match


def learn_templates(shapes: Tensor, weight: Tensor, p_types: Tensor) -> Tensor:
    """(batch, type, channel, time): the mean of `shapes` (batch, n, channel, time) for each type of beat.

    `weight` (batch, n, channel) is how surely a channel shows a beat there, and `p_types` (batch, n, type) its type.
    """
    return unit_shape((p_types.mT @ (shapes * weight[..., None]).flatten(2)).unflatten(-1, shapes.shape[2:]))


def template_match(shapes: Tensor, templates: Tensor, share: Tensor, real: Tensor) -> Tensor:
    """(batch, n): all channels against the closest type's templates, along one warping path, each by its `share`.

    `share` is (batch, n, channel), and only candidates that are `real` are warped.
    """
    closest = ((shapes * share[..., None]).flatten(2) @ templates.flatten(2).mT).argmax(-1)
    at = item, _ = real.nonzero().unbind(-1)
    match = warped_match(shapes[at], templates[item, closest[at]], weights=share[at])
    return torch.zeros_like(real, dtype=match.dtype).index_put_(at, match)
