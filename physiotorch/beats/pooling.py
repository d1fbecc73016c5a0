"""The mean of the channels' features in each item of a batch, and their shift by a delay."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

NO_CHANNEL = 0.2  # added to the sum of channel weights, so that pooled features fade if no channel is trusted


class Pooled(NamedTuple):
    """A weighted mean that is not yet computed. The CPU kernel computes it tile by tile, in the cache."""

    features: Tensor  # (row, frame, feature)
    share: Tensor  # (row, frame)
    item: Tensor  # (row,)
    batch: int
    delay: Tensor | None  # (row, frame): the features are those of this many frames later, with the ends held

    @classmethod
    def of(cls, features: Tensor, weight: Tensor, item: Tensor, batch: int, delay: Tensor | None = None) -> "Pooled":
        """It fades to 0 with the `weight` (row, frame)."""
        total = weight.new_full((batch, weight.shape[1]), NO_CHANNEL).index_add_(0, item, weight)
        return cls(features, weight / total.index_select(0, item), item, batch, delay)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.batch, *self.features.shape[1:]

    def dense(self) -> Tensor:
        """(batch, frame, feature)."""
        features = self.features if self.delay is None else _advance_features(self.features, self.delay)
        weighted = features * self.share[..., None]
        return weighted.new_zeros(self.shape).index_add_(0, self.item, weighted)


def advance(x: Tensor, delay: Tensor) -> Tensor:
    """`x` (..., row, frame) as it will be `delay` (row, frame) frames later; 0 beyond the ends."""
    length = x.shape[-1]
    later = torch.arange(1, length + 1, device=x.device) + delay  # in the padded row
    return F.pad(x, (1, 1)).gather(-1, later.clamp_(0, length + 1).expand_as(x))


def _advance_features(x: Tensor, delay: Tensor) -> Tensor:
    """`advance` for (row, frame, feature), with the ends held."""
    rows, length = delay.shape
    later = (torch.arange(length, device=x.device) + delay).clamp(0, length - 1)
    row_start = length * torch.arange(rows, device=x.device)[:, None]
    return x.flatten(0, 1).index_select(0, (later + row_start).flatten()).view_as(x)
