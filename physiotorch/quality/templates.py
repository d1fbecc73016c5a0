"""Li and Clifford's pulse templates: one for each 30 s block, then updated by the pulses that are accepted."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.dsp.filters import fast_size
from physiotorch.dsp.masked import previous, rows_at, sum_by
from physiotorch.dsp.windows import TINY, unit_shape
from physiotorch.quality.pulses import LONGEST_PULSE_S, STRIDE, Pulses
from physiotorch.signals.rate import samples

BLOCK_S = 30.0  # Li and Clifford's window for a template
PERIOD_S = (0.2, 3.0)  # the pulse periods that are searched: 300 to 20 bpm
NEAR_PERIOD = 1.25  # the main peak is sought within this factor of the usual pulse length, not at its multiples
KEPT_CORRELATION = 0.8  # Li and Clifford drop pulses that correlate less with the first template
LEAST_PULSES = 3  # a template needs this many kept pulses, since one or two would always match their own mean
MEMORY = 8  # accepted pulses in the running template; the block's template weighs as much as all of them


class Templates(NamedTuple):
    """For each pulse, the template of its block, or of the block that stands in for it."""

    shape: Tensor  # (pulse, POINTS), of unit norm
    length: Tensor  # (pulse,) in samples
    block: Tensor  # (pulse,) the pulse's own block
    kept_share: Tensor  # (pulse,) the share of its own block's pulses that resemble the first template


def block_templates(pulses: Pulses) -> Templates:
    rows = len(pulses.live)
    blocks = math.ceil(pulses.live.shape[-1] / samples(BLOCK_S))
    block = pulses.row * blocks + pulses.onset // samples(BLOCK_S)
    period = _periods(pulses, _median_by(block, pulses.length, rows * blocks))
    shapes = unit_shape(pulses.cut(pulses.smooth, period[block]))

    # The first template is the mean of all pulses, and the second is the mean of those that resemble the first.
    first = unit_shape(sum_by(block, shapes, len(period)))
    kept = (shapes * rows_at(first, block)).sum(-1) >= KEPT_CORRELATION
    count = sum_by(block, torch.ones_like(kept).float(), len(period))
    kept_count = sum_by(block, kept.float(), len(period))
    mean_of_kept = unit_shape(sum_by(block, shapes * kept[:, None], len(period)))
    second = torch.where(kept_count[:, None] > 0, mean_of_kept, first)

    # A block in which most pulses are unlike its template borrows that of another block.
    trusted = (2 * kept_count >= count) & (kept_count >= LEAST_PULSES)
    source = _stand_ins(trusted.view(rows, blocks)).flatten()[block] + pulses.row * blocks
    return Templates(rows_at(second, source), period[source], block, (kept_count / count)[block])


def running_templates(templates: Templates, shapes: Tensor, accepted: Tensor) -> Tensor:
    """(pulse, POINTS): each pulse's template, moved toward the last accepted `shapes` before it in its block."""
    accepted_first = rows_at(shapes, accepted.byte().argsort(descending=True, stable=True))
    prefix_sums = F.pad(accepted_first.T.double().cumsum(-1), (1, 0)).T.contiguous()
    accepted_before = accepted.cumsum(0) - accepted.long()
    first_of_block = torch.searchsorted(templates.block, templates.block)
    oldest = torch.maximum(accepted_before - MEMORY, accepted_before[first_of_block])
    recent_sum = (rows_at(prefix_sums, accepted_before) - rows_at(prefix_sums, oldest)).float()
    return unit_shape(MEMORY * templates.shape + recent_sum)


def autocorrelation(x: Tensor, lags: int) -> Tensor:
    """(..., time) -> (..., lags), 1 at lag 0."""
    size = fast_size(x.shape[-1] + lags)
    spectrum = torch.fft.rfft(F.normalize(x, dim=-1, eps=TINY), size)
    return torch.fft.irfft(spectrum * spectrum.conj(), size)[..., :lags]


def _periods(pulses: Pulses, usual: Tensor) -> Tensor:
    """(block,): the lag, in samples, of the autocorrelation's main peak."""
    wave = pulses.pulsatile
    width = samples(BLOCK_S) // STRIDE
    shortest, longest = (samples(period_s) // STRIDE for period_s in PERIOD_S)
    blocks = F.pad(wave, (0, -wave.shape[-1] % width)).view(-1, width)
    curve = autocorrelation(blocks, longest + 1)[:, shortest:]
    lags = STRIDE * torch.arange(shortest, longest + 1, device=wave.device)
    far = (lags * NEAR_PERIOD < usual[:, None]) | (lags > NEAR_PERIOD * usual[:, None])
    return lags[curve.masked_fill(far, -1).argmax(-1)]


def _median_by(group: Tensor, lengths: Tensor, groups: int) -> Tensor:
    """(groups,): the median of each group's pulse `lengths`, or 0."""
    histogram = lengths.new_zeros(groups, samples(LONGEST_PULSE_S) + 1)
    histogram.index_put_((group, lengths), torch.ones_like(lengths), accumulate=True)
    cumulative = histogram.cumsum(-1)
    return (2 * cumulative < cumulative[:, -1:]).sum(-1)


def _stand_ins(trusted: Tensor) -> Tensor:
    """(row, block): whose template to use. The latest trusted block so far, else the next, else the block itself."""
    itself = torch.arange(trusted.shape[-1], device=trusted.device)
    earlier = previous(trusted)
    first = torch.where(trusted.any(-1, keepdim=True), trusted.int().argmax(-1, keepdim=True), itself)
    return torch.where(earlier >= 0, earlier, first)
