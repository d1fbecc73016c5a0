"""Resampling at exact times, whatever the two rates."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.devices import suits_numba, tabulated
from physiotorch.dsp.filters import butterworth, settling_samples
from physiotorch.dsp.windows import hold_edges

PASSBAND = 0.4  # the anti-aliasing cutoff as a share of the new rate, a little under the Nyquist limit of 0.5
ANTIALIAS_ORDER = 6  # higher is steeper, but rings longer
ON_A_SAMPLE = 1e-6  # in samples: positions this close to a sample need no interpolation

# The polyphase form.
LONGEST_PATTERN = 128  # in samples, as from 128 to 125 Hz; with a longer one it is no faster than the FFT
GREATEST_RATIO = 8  # of the rates; beyond it the filter rings for too long
LEAST_POLYPHASE = 8192  # samples; a shorter signal gains nothing
LEAST_OUTPUTS = 16  # of a step, to fill a SIMD vector


def resample(x: Tensor, fs: float, new_fs: float, length: int | None = None, start_s: float | Tensor = 0.0) -> Tensor:
    """Resample a signal by cubic interpolation, after a low-pass filter if it could alias.

    Args:
        x: (..., time), without NaN.
        fs, new_fs: its rate and the new rate, in Hz.
        length: the number of output samples; by default as many as `x` covers.
        start_s: the time of the first output sample, from the start of `x`; a number, or (..., 1).

    Returns:
        (..., length).

    Examples:
        >>> import torch
        >>> resample(torch.zeros(3, 500), 250, 125).shape
        torch.Size([3, 250])
    """
    if length is None:
        length = math.floor((x.shape[-1] - 1) * new_fs / fs) + 1
    positions = positions_of(fs, new_fs, length, start_s, x.device)
    starts_on_a_sample = not isinstance(start_s, Tensor) and _is_whole(start_s * fs, 1)
    if starts_on_a_sample and _suits_polyphase(x, fs, new_fs, positions):
        return _polyphase(x, int(fs), int(new_fs), positions)
    x = _low_pass(x, fs, new_fs)
    if starts_on_a_sample and _is_whole(fs / new_fs, length):
        return x.index_select(-1, positions.round().long().clamp(0, x.shape[-1] - 1))
    return interpolate(x, positions)


def _low_pass(x: Tensor, fs: float, new_fs: float) -> Tensor:
    return butterworth(x, fs, None, PASSBAND * new_fs, ANTIALIAS_ORDER) if fs > 2 * PASSBAND * new_fs else x


def _suits_polyphase(x: Tensor, fs: float, new_fs: float, positions: Tensor) -> bool:
    """Whether the new samples fall in a short pattern. A GPU has fast FFTs, and may round a convolution coarsely."""
    if not suits_numba(x) or torch.is_autocast_enabled("cpu") or fs % 1 or new_fs % 1 or fs < new_fs or not x.numel():
        return False
    return (
        fs <= GREATEST_RATIO * new_fs
        and fs / math.gcd(int(fs), int(new_fs)) <= LONGEST_PATTERN
        and len(positions) > 0
        and 0 <= float(positions[0]) <= x.shape[-1] - LEAST_POLYPHASE
    )


def _polyphase(x: Tensor, fs: int, new_fs: int, positions: Tensor) -> Tensor:
    """The filter and the interpolation as one convolution, which computes only the samples that are wanted."""
    taps = tabulated(_taps, (fs, new_fs), x.device, x.dtype)
    outputs, step, _, steps = taps.shape
    reach = _reach(fs, new_fs)
    rows = x.reshape(-1, x.shape[-1])

    # The last samples are interpolated with the filtered edge held, which is no convolution.
    count = int((positions < x.shape[-1] - 2).sum())
    end = x.shape[-1] - 2 * reach
    last = interpolate(_low_pass(rows[:, end:], fs, new_fs), positions[count:] - end)

    first = round(float(positions[0]))
    size = step * (math.ceil(count / outputs) + steps - 1)
    offset = rows.mean(-1, keepdim=True)  # a large offset would use up float32's digits
    padded = hold_edges(rows, reach, max(first + size - reach - x.shape[-1], 0))[:, first : first + size].sub_(offset)
    found = F.conv2d(padded.unflatten(-1, (1, -1, step)).permute(0, 3, 1, 2), taps).permute(0, 2, 3, 1).flatten(1)
    return torch.cat([found[:, :count].add_(offset), last], -1).view(*x.shape[:-1], -1)


def _reach(fs: float, new_fs: float) -> int:
    """The samples to each side that a new one depends on: those of the filter, and two of the interpolation."""
    return settling_samples(fs, None, PASSBAND * new_fs, ANTIALIAS_ORDER) + 2


def _taps(fs: int, new_fs: int) -> Tensor:
    """(output, input, 1, step): each step takes a whole number of patterns. The taps are the impulse responses."""
    common = math.gcd(fs, new_fs)
    patterns = max(LEAST_OUTPUTS * common // new_fs, 1)
    step, outputs = (patterns * rate // common for rate in (fs, new_fs))
    reach = _reach(fs, new_fs)
    steps = 1 + math.ceil(2 * reach / step)
    impulses = F.pad(torch.eye(steps * step, dtype=torch.float64), (1, 1))  # so that the held edges are 0
    positions = positions_of(fs, new_fs, outputs, (1 + reach) / fs, impulses.device)
    responses = interpolate(_low_pass(impulses, fs, new_fs), positions)
    return responses.view(1, steps, step, outputs).permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)


def positions_of(fs: float, new_fs: float, length: int, start_s: float | Tensor, device: torch.device) -> Tensor:
    """(..., length): the positions of the new samples, as fractional indices of the old ones."""
    return (torch.arange(length, dtype=torch.float64, device=device) / new_fs + start_s) * fs


def _is_whole(value: float, multiple: int) -> bool:
    """Whether `value` stays an integer even when its error accumulates `multiple` times."""
    return abs(value - round(value)) * multiple <= ON_A_SAMPLE


def interpolate(x: Tensor, positions: Tensor) -> Tensor:
    """Catmull-Rom values of `x` (..., time) at fractional `positions`, (n,) or (..., n), with the edges held."""
    last = x.shape[-1] - 1
    positions = positions.clamp(0, last)
    index = positions.long()
    t = (positions - index).to(x.dtype)

    def sample(offset: int) -> Tensor:
        held = (index + offset).clamp(0, last)
        return x.gather(-1, held.expand(*x.shape[:-1], -1))

    base = sample(0)
    result = torch.addcmul(base, sample(-1) - base, t * (t - 1) * (1 - t) / 2)
    result.addcmul_(sample(1) - base, t * (1 + t * (4 - 3 * t)) / 2)
    return result.addcmul_(sample(2) - base, t * t * (t - 1) / 2)
