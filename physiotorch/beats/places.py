"""Some channels of a batch as rows, so that what concerns only leads or only pulses is computed only for those."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from torch import Tensor

from physiotorch.records import Kind
from physiotorch.signals import Signals


class Places(NamedTuple):
    place: Tensor  # (row,) among all channels of the batch
    item: Tensor  # (row,)
    shape: tuple[int, int]  # the batch's items and channels
    real: bool  # false if there is no such channel; the first then stands in

    @classmethod
    def of(cls, signals: Signals, kinds: Sequence[Kind]) -> "Places":
        """The host only counts the channels, and the device finds them."""
        count = sum(map(list(chain.from_iterable(signals.kinds)).count, kinds))
        is_other = ~signals.is_kind(*kinds)
        items, channels = is_other.shape
        place = is_other.flatten().byte().argsort(stable=True)[: max(count, 1)]
        return cls(place, place // channels, (items, channels), count > 0)

    def take(self, x: Tensor) -> Tensor:
        """(batch, channel, ...) -> (row, ...)."""
        return x.flatten(0, 1).index_select(0, self.place)

    def take_mask(self, mask: Tensor) -> Tensor:
        """`take`, with nothing set in a row that only stands in."""
        return self.take(mask) if self.real else self.take(mask).zero_()

    def put(self, rows: Tensor, into: Tensor | None = None) -> Tensor:
        """(row, ...) -> (batch, channel, ...). The other channels are 0, or those of `into`, which is changed."""
        dense = rows.new_zeros(*self.shape, *rows.shape[1:]) if into is None else into
        if self.real:
            dense.view(-1, *rows.shape[1:]).index_copy_(0, self.place, rows)
        return dense
