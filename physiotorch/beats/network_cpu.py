"""The layers of the beat and rhythm networks for inference on a CPU.

The layers are so narrow that torch spends more time on memory traffic than on arithmetic. Here a tile of frames goes
through all layers while it is in the cache, with one frame in each SIMD lane. Tensors keep the network's shape
(row, frame, feature), but are fastest with the frames last in memory, which is how the results are laid out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from numpy import ndarray as Array
from torch import Tensor

from physiotorch.batching import share_out
from physiotorch.beats.pooling import Pooled
from physiotorch.devices import suits_numba
from physiotorch.lanes import filled, if_less, load, multiply_add, store

GROUP = 8  # outputs whose sums are held in registers together
# Frames per step: as many as let GROUP sums fit in the vector registers.
LANES = 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 8
ZEROS = (np.float32(0),) * LANES  # its length tells the compiled code the number of lanes
TILE = 2048  # frames: more would overflow the cache, fewer would repeat more work at the edges
THREAD_FRAMES = 10_000  # less work is not worth starting a thread for
LINEAR, RECTIFIED, RESIDUAL = range(3)  # a layer's form: no activation, ReLU, or ReLU plus the input


class Layer(NamedTuple):
    """A layer's parameters in the kernel's layout. The outputs are padded to whole groups."""

    weight: Array  # (group, tap, input, GROUP)
    bias: Array  # (group, GROUP)
    dilation: int
    form: int

    @classmethod
    def of(cls, module: Any, form: int) -> "Layer":
        weight = module.weight.detach().numpy()
        bias = module.bias.detach().numpy()
        missing = -len(bias) % GROUP
        if missing:
            weight, bias = (np.concatenate([x, np.zeros((missing, *x.shape[1:]), x.dtype)]) for x in (weight, bias))
        weight = weight.reshape(len(bias) // GROUP, GROUP, weight.shape[1], -1).transpose(0, 3, 2, 1)
        return cls(weight.copy(), bias.reshape(-1, GROUP), getattr(module, "dilation", [1])[-1], form)

    @property
    def reach(self) -> int:
        return self.dilation * (self.weight.shape[1] // 2)


def is_plain_inference(*parts: Tensor | Pooled) -> bool:
    tensors = (x for part in parts for x in ((part.features, part.share) if isinstance(part, Pooled) else (part,)))
    return not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu")) and suits_numba(*tensors)


def run_stack(
    parts: Sequence[Tensor | Pooled], stack: Any, kept: int, lengths: Sequence[int] | None = None
) -> tuple[Tensor, Tensor]:
    """The first `kept` features (row, frame, kept), and the logits (row, frame, outputs).

    `stack` has a `stem`, residual `blocks` and a `head`. Beyond their `lengths`, the rows' features are 0.
    """
    stem, blocks, head = stack.stem, stack.blocks, stack.head
    first = Layer.of(stem, RECTIFIED)
    residual = [Layer.of(block, RESIDUAL) for block in blocks]
    last = Layer.of(head, LINEAR)
    rows, frames, _ = parts[0].shape
    reach = sum(layer.reach for layer in (first, *residual))
    margin = _whole_lanes(reach)
    ends = [frames] * rows if lengths is None else lengths
    tiles = [(row, start) for row in range(rows) for start in range(0, ends[row], TILE)]
    # An odd multiple of LANES puts the buffers' rows into different cache sets.
    size = _whole_lanes(min(TILE + 2 * reach, frames) + 2 * margin) | LANES
    widths = stem.in_channels, first.bias.size, first.bias.size, last.bias.size
    readers = [_reader(part) for part in parts]
    edges = np.cumsum([part.shape[-1] for part in parts[:-1]], dtype=int)
    features, logits = (head.bias.new_empty(rows, n, frames).numpy() for n in (kept, len(head.bias)))
    if lengths is not None:
        features[:] = 0
        logits[:] = head.bias.detach()[:, None]

    def work(tile_numbers: Array) -> None:
        # Unlike NumPy's, torch's memory starts on a cache line.
        given, hidden, spare, output = (head.bias.new_zeros(width, size).numpy() for width in widths)
        places = np.split(given, edges)
        for number in tile_numbers:
            row, start = tiles[number]
            # A tile is run as a separate short row, together with the frames that it depends on.
            stop = min(start + TILE, ends[row])
            low = max(start - reach, 0)
            high = min(start + TILE + reach, ends[row])
            end = margin + high - low
            for read, place in zip(readers, places, strict=True):
                read(row, low, high, place, margin)
            given[:, end : end + margin] = 0
            _convolve(given, hidden, margin, end, *first, ZEROS)
            for layer in residual:
                _convolve(hidden, spare, margin, end, *layer, ZEROS)
                hidden, spare = spare, hidden
            _convolve(hidden, output, margin, end, *last, ZEROS)
            tile = slice(margin + start - low, margin + stop - low)
            features[row, :, start:stop] = hidden[:kept, tile]
            logits[row, :, start:stop] = output[: logits.shape[1], tile]

    share_out(work, len(tiles), most_threads=rows * frames // THREAD_FRAMES)
    return torch.from_numpy(features).mT, torch.from_numpy(logits).mT


def _reader(part: Tensor | Pooled) -> Callable[[int, int, int, Array, int], None]:
    """A function that writes the frames `low` to `high` of a row to a buffer (feature, frame), from `start` on."""
    if isinstance(part, Pooled):
        features, share, item, _, delay = part
        arrays = [None if x is None else x.contiguous().numpy() for x in (features.mT, share, item, delay)]
        return partial(_pool, *arrays)
    by_feature = part.mT.numpy()

    def copy(row: int, low: int, high: int, buffer: Array, start: int) -> None:
        buffer[:, start : start + high - low] = by_feature[row, :, low:high]

    return copy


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
    """One layer from `source` to `target` (feature, frame), with `start` frames of padding around `start:stop`."""
    groups, taps, inputs, _ = weight.shape
    zero = filled(zeros, 0)
    for frame in range(start, stop, len(zeros)):
        for group in range(groups):
            a = b = c = d = e = f = g = h = zero  # GROUP sums, as separate variables so that they stay in registers
            for tap in range(taps):
                at = frame + (tap - taps // 2) * dilation
                for i in range(inputs):
                    x = load(source[i, np.uintp(at) :], 0, zeros)
                    weights = weight[group, tap, i]
                    a = multiply_add(x, filled(zeros, weights[0]), a)
                    b = multiply_add(x, filled(zeros, weights[1]), b)
                    c = multiply_add(x, filled(zeros, weights[2]), c)
                    d = multiply_add(x, filled(zeros, weights[3]), d)
                    e = multiply_add(x, filled(zeros, weights[4]), e)
                    f = multiply_add(x, filled(zeros, weights[5]), f)
                    g = multiply_add(x, filled(zeros, weights[6]), g)
                    h = multiply_add(x, filled(zeros, weights[7]), h)
            sums = a, b, c, d, e, f, g, h
            for k in range(GROUP):
                value = sums[k] + filled(zeros, bias[group, k])
                output = group * GROUP + k
                if form != LINEAR:
                    value = if_less(value, zero, zero, value)
                if form == RESIDUAL:
                    value = value + load(source[output], frame // len(zeros), zeros)
                store(target[output], frame // len(zeros), value)
    for output in range(len(target)):
        for frame in range(stop, min(stop + start + len(zeros), target.shape[1])):
            target[output, frame] = 0


@njit(nogil=True, cache=True, _nrt=False)
def _pool(
    features: Array, share: Array, item: Array, delay: Array | None,
    owner: int, low: int, high: int, buffer: Array, start: int,
) -> None:  # fmt: skip
    """`Pooled.dense` for the frames `low` to `high` of the item `owner`."""
    rows, width, frames = features.shape
    for i in range(width):
        buffer[i, start : start + high - low] = 0
    for row in range(rows):
        first = low if item[row] == owner else high
        while first < high:  # a stretch with one delay is contiguous, and so is vectorized
            stop, later = high, first
            if delay is not None:
                stop, later = first + 1, min(max(first + delay[row, first], 0), frames - 1)
                while stop < high and stop + delay[row, stop] == later + stop - first < frames:
                    stop += 1
            shares = share[row, first:stop]
            for i in range(width):
                source = features[row, i, later:]
                sums = buffer[i, start + first - low :]
                for frame in range(len(shares)):
                    sums[frame] += shares[frame] * source[frame]
            first = stop
