"""The beat shapes of each channel, learnt from the channel itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.masked import pack
from physiotorch.dsp.windows import unit_shape
from physiotorch.dtw.shapes import shapes_at

SHAPES = 3  # such as normal, ectopic and paced
EXAMPLES = 192
ALIKE = 0.7  # correlation between two noisy beats of one shape
MEMBER = 0.85  # and between such a beat and their mean
FAINT_MEMBER, FAINT_SHARE = 0.6, 0.6  # in heavy noise no beat is a close member, but most are loose ones
LEAST_MEMBERS = 6
LEAST_ECG_SHARE, LEAST_PULSE_SHARE = 0.04, 0.12  # smooth noise falls into groups of pulses by chance


class Templates(NamedTuple):
    shape: Tensor  # (span, channel, SHAPES, time), commonest first; zero where there are fewer
    known: Tensor  # (span, channel, SHAPES)
    noisy: Tensor  # (span, channel, 1): the one template had to be learnt from loose members


def learn_templates(wave: Tensor, position: Tensor, seeds: Tensor, electrical: Tensor) -> Templates:
    """Average the largest group of like-shaped `seeds`, take it away, and repeat."""
    order, count = pack(seeds), seeds.sum(-1, keepdim=True)
    ranks = torch.arange(EXAMPLES, device=wave.device)
    spread = ranks * count.clamp_min(EXAMPLES) // EXAMPLES
    examples = shapes_at(wave, position.gather(-1, order.gather(-1, spread.clamp_max(order.shape[-1] - 1))))
    left, total = (ranks < count).float(), count.clamp(1, EXAMPLES)
    share = torch.where(electrical, LEAST_ECG_SHARE, LEAST_PULSE_SHARE)[..., None]
    needed = torch.maximum(share * total, (total / 2).clamp(1, LEAST_MEMBERS))  # a short record has few beats
    affinity = (examples @ examples.mT - ALIKE).relu_()
    shapes, known = [], []
    for _ in range(SHAPES):
        centre = ((affinity @ left[..., None])[..., 0] * left).argmax(-1)
        members = (affinity.take_along_dim(centre[..., None, None], -2)[..., 0, :] > 0) * left
        for _ in range(2):
            shape = unit_shape(members[..., None, :] @ examples)
            correlation = (shape @ examples.mT)[..., 0, :]
            members = (correlation > MEMBER) * left
        left = left * (correlation <= MEMBER)
        known.append(members.sum(-1, keepdim=True) >= needed)
        shapes.append(shape * known[-1][..., None])

    loose = (ranks < count).float()
    for _ in range(3):
        shape = unit_shape(loose[..., None, :] @ examples)
        loose = ((shape @ examples.mT)[..., 0, :] > FAINT_MEMBER).float() * (ranks < count)
    noisy = ~torch.cat(known, -1).any(-1, keepdim=True) & (loose.sum(-1, keepdim=True) > FAINT_SHARE * EXAMPLES)
    shapes[0], known[0] = torch.where(noisy[..., None], shape, shapes[0]), known[0] | noisy
    return Templates(torch.cat(shapes, -2), torch.cat(known, -1), noisy)


def closest(shapes: Tensor, templates: Templates) -> Tensor:
    """The template that correlates best with each of `shapes` (span, channel, n, time)."""
    number = (shapes @ templates.shape.mT).masked_fill(~templates.known[..., None, :], -1).argmax(-1)
    return templates.shape.take_along_dim(number[..., None], -2)
