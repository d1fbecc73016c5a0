"""The beat network's layers for inference on a CPU.

They are so narrow that torch spends more on passing a batch through memory than on the arithmetic. Here a tile of
frames goes through all layers while it is in the cache, with a frame in each SIMD lane. So tensors have the network's
shape (row, frame, feature), but are quickest with the frames last in memory, as the results are.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from physiotorch.batching import share_out
from physiotorch.compiling import njit
from physiotorch.lanes import filled, if_less, load, multiply_add, store

GROUP = 8  # outputs whose sums are held in registers together
LANES = 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8  # as many as then fit in those
ZEROS = (np.float32(0),) * LANES
TILE = 2048  # frames
THREAD_FRAMES = 10_000  # less work is not worth starting a thread for
LINEAR, RECTIFIED, RESIDUAL = range(3)


class Layer(NamedTuple):
    """The outputs are padded to whole groups."""

    weight: Array  # (group, tap, input, GROUP)
    bias: Array  # (group, GROUP)
    dilation: int
    form: int

    @classmethod
    def of(cls, module: Any, form: int) -> "Layer":
        weight, bias = module.weight.detach().numpy(), module.bias.detach().numpy()
        if missing := -len(bias) % GROUP:
            weight, bias = (np.concatenate([x, np.zeros((missing, *x.shape[1:]), x.dtype)]) for x in (weight, bias))
        weight = weight.reshape(len(bias) // GROUP, GROUP, weight.shape[1], -1).transpose(0, 3, 2, 1)
        return cls(weight.copy(), bias.reshape(-1, GROUP), getattr(module, "dilation", [1])[-1], form)

    @property
    def reach(self) -> int:
        return self.dilation * (self.weight.shape[1] // 2)


def run_stack(
    parts: Sequence[Tensor], stem: nn.Conv2d, blocks: Iterable[nn.Module], head: nn.Linear, kept: int
) -> tuple[Tensor, Tensor]:
    """(row, frame, inputs), in parts -> the first features (row, frame, kept) and logits (row, frame, outputs)."""
    first, last = Layer.of(stem, RECTIFIED), Layer.of(head, LINEAR)
    residual = [Layer.of(block, RESIDUAL) for block in blocks]
    (rows, frames, _), reach = parts[0].shape, sum(layer.reach for layer in (first, *residual))
    margin, tiles = _whole_lanes(reach), list(product(range(rows), range(0, frames, TILE)))
    # With an odd number of lanes, the buffers' rows fall into different sets of the cache.
    size = _whole_lanes(min(TILE + 2 * reach, frames) + 2 * margin) | LANES
    widths = stem.in_channels, first.bias.size, first.bias.size, last.bias.size
    inputs = [own.mT.numpy() for own in parts]
    features, logits = (parts[0].new_empty(rows, n, frames).numpy() for n in (kept, head.out_features))

    def work(numbers: Array) -> None:
        # Unlike NumPy's, torch's memory starts on a cache line.
        given, hidden, spare, output = (parts[0].new_zeros(width, size).numpy() for width in widths)
        for row, start in map(tiles.__getitem__, numbers):
            # A tile is run with the frames that it depends on, as a short row of its own.
            low, stop, high = max(start - reach, 0), min(start + TILE, frames), min(start + TILE + reach, frames)
            end = margin + high - low
            np.concatenate([part[row, :, low:high] for part in inputs], out=given[:, margin:end])
            given[:, end:] = 0
            _convolve(given, hidden, margin, end, *first, ZEROS)
            for layer in residual:
                _convolve(hidden, spare, margin, end, *layer, ZEROS)
                hidden, spare = spare, hidden
            _convolve(hidden, output, margin, end, *last, ZEROS)
            own = slice(margin + start - low, margin + stop - low)
            features[row, :, start:stop] = hidden[:kept, own]
            logits[row, :, start:stop] = output[: head.out_features, own]

    share_out(work, len(tiles), most_threads=rows * frames // THREAD_FRAMES)
    return torch.from_numpy(features).mT, torch.from_numpy(logits).mT


def add_rows(features: Tensor, share: Tensor, item: Tensor, batch: int, delay: Tensor | None) -> Tensor:
    """(row, frame, feature) -> (batch, frame, feature): each row to its item, as it is `delay` frames later."""
    total = features.new_zeros(batch, *features.mT.shape[1:])
    _add_rows(*(None if x is None else x.contiguous().numpy() for x in (features.mT, share, item, delay, total)))
    return total.mT


def _whole_lanes(frames: int) -> int:
    return frames + -frames % LANES


@njit(nogil=True, cache=True, _nrt=False)
def _convolve(
    source: Array,
    target: Array,
    start: int,
    stop: int,
    weight: Array,
    bias: Array,
    dilation: int,
    form: int,
    zeros: Any,
) -> None:
    """(feature, frame) each, from `start` to `stop`. The `start` frames before and after those are padding."""
    (groups, taps, inputs, _), zero = weight.shape, filled(zeros, 0)
    for frame in range(start, stop, len(zeros)):
        for group in range(groups):
            a = b = c = d = e = f = g = h = zero
            for tap in range(taps):
                at = frame + (tap - taps // 2) * dilation
                for i in range(inputs):
                    x, own = load(source[i, np.uintp(at) :], 0, zeros), weight[group, tap, i]
                    a, b = multiply_add(x, filled(zeros, own[0]), a), multiply_add(x, filled(zeros, own[1]), b)
                    c, d = multiply_add(x, filled(zeros, own[2]), c), multiply_add(x, filled(zeros, own[3]), d)
                    e, f = multiply_add(x, filled(zeros, own[4]), e), multiply_add(x, filled(zeros, own[5]), f)
                    g, h = multiply_add(x, filled(zeros, own[6]), g), multiply_add(x, filled(zeros, own[7]), h)
            sums = a, b, c, d, e, f, g, h
            for k in range(GROUP):
                value, output = sums[k] + filled(zeros, bias[group, k]), group * GROUP + k
                if form != LINEAR:
                    value = if_less(value, zero, zero, value)
                if form == RESIDUAL:
                    value = value + load(source[output], frame // len(zeros), zeros)
                store(target[output], frame // len(zeros), value)
    for output in range(len(target)):
        for frame in range(stop, min(stop + start + len(zeros), target.shape[1])):
            target[output, frame] = 0


@njit(nogil=True, cache=True)
def _add_rows(features: Array, share: Array, item: Array, delay: Array | None, total: Array) -> None:
    rows, width, frames = features.shape
    for row in range(rows):
        for i in range(width):
            own, sums = features[row, i], total[item[row], i]
            for frame in range(frames):
                later = frame if delay is None else min(max(frame + delay[row, frame], 0), frames - 1)
                sums[frame] += share[row, frame] * own[np.uintp(later)]
