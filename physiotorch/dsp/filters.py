"""Zero-phase filters along the last axis."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Any

import torch
from torch import Tensor

from physiotorch.devices import tabulated, upload
from physiotorch.dsp.windows import hold_edges, ramp

SETTLING_CYCLES = 3.0  # the padding, in cycles of the lowest cutoff per order, within which the ringing dies out
BLOCK = 2048  # samples per overlap-save block; such short FFTs are twice as fast as one of a long signal
SETTLED = 1e-7  # the share of an impulse response that may lie beyond a block's margin
LONGEST_KEPT = 2**17  # the responses for longer FFTs would take up too much of a GPU's memory
# Even FFT sizes without a prime factor above 5. SciPy's search for one is slow to import, and cannot be compiled.
FAST_SIZES = sorted(2**twos * 3**threes * 5**fives for twos, threes, fives in product(range(1, 33), range(9), range(7)))


def butterworth(x: Tensor, fs: float, low_hz: float | None, high_hz: float | None, order: int = 2) -> Tensor:
    """A zero-phase Butterworth filter, as if run forward and backward. It is applied by FFT, without recursion.

    Args:
        x: (..., time), without NaN.
        fs: its rate, in Hz.
        low_hz, high_hz: the passband. None leaves it open on that side.
        order: the order of each pass.

    Returns:
        The shape of `x`.

    Examples:
        >>> import torch
        >>> butterworth(torch.ones(2, 500), 125, 0.5, 40).abs().max()
        tensor(0.)
    """
    if high_hz is not None and high_hz >= fs / 2:
        high_hz = None
    slowest_hz = low_hz or high_hz
    if slowest_hz is None or x.numel() == 0:
        return x
    band = fs, low_hz, high_hz, order
    if x.shape[-1] >= 4 * BLOCK and (reach := settling_samples(*band)) <= BLOCK // 8:
        filtered, offset = _apply_in_blocks(x, reach, _squared_gain, band)
    else:
        filtered, offset = _apply_gain(x, round(SETTLING_CYCLES * order * fs / slowest_hz), _squared_gain, band)
    return filtered if low_hz else filtered + offset


def steep_band(x: Tensor, fs: float, low_hz: float, high_hz: float, stop_hz: float) -> Tensor:
    """Band-pass `x` (..., time) from `low_hz` to `high_hz`, with a gain of exactly 0 from `stop_hz` on."""
    return _apply_gain(x, round(fs / low_hz), _steep_gain, (fs, low_hz, high_hz, stop_hz))[0]


def fast_size(least: int) -> int:
    """The smallest even FFT size that is fast and holds `least` samples."""
    return next(size for size in FAST_SIZES if size >= least)


def _apply_gain(x: Tensor, margin: int, gain: Callable[..., Tensor], band: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    """Subtract the mean of `x` and filter it. Returns both. `gain(size, *band)` is the frequency response."""
    length = x.shape[-1]
    size = fast_size(length + 2 * margin)
    offset = x.mean(-1, keepdim=True)  # a large offset would use up float32's digits
    spectrum = torch.fft.rfft(hold_edges(x, margin, size - length - margin).sub_(offset))
    kept_on = x.device if size <= LONGEST_KEPT else torch.device("cpu")
    spectrum.mul_(upload(tabulated(gain, (size, *band), kept_on, x.dtype), x.device))
    return torch.fft.irfft(spectrum, size)[..., margin : margin + length], offset


def _apply_in_blocks(
    x: Tensor, margin: int, gain: Callable[..., Tensor], band: tuple[Any, ...]
) -> tuple[Tensor, Tensor]:
    """`_apply_gain` by overlap-save, for a filter that settles within `margin`."""
    length = x.shape[-1]
    step = BLOCK - 2 * margin
    offset = x.mean(-1, keepdim=True)
    end_margin = margin + -length % step  # fills up the last block
    spectrum = torch.fft.rfft(hold_edges(x, margin, end_margin).sub_(offset).unfold(-1, BLOCK, step))
    spectrum.mul_(tabulated(gain, (BLOCK, *band), x.device, x.dtype))
    return torch.fft.irfft(spectrum)[..., margin : margin + step].flatten(-2)[..., :length], offset


@lru_cache(maxsize=64)
def settling_samples(fs: float, low_hz: float | None, high_hz: float | None, order: int) -> int:
    """The number of samples within which the filter settles, up to half a block. A narrow band rings longer."""
    response = torch.fft.irfft(_squared_gain(BLOCK, fs, low_hz, high_hz, order))[: BLOCK // 2].abs()
    tail = response.flip(0).cumsum(0)
    return int((tail > SETTLED * response.sum()).sum())


def _steep_gain(size: int, fs: float, low_hz: float, high_hz: float, stop_hz: float) -> Tensor:
    roll_off = ramp(torch.fft.rfftfreq(size, 1 / fs), stop_hz, high_hz).mul(torch.pi / 2).sin().square()
    return _squared_gain(size, fs, low_hz, None, 2) * roll_off


def _squared_gain(size: int, fs: float, low_hz: float | None, high_hz: float | None, order: int) -> Tensor:
    """The squared Butterworth response in closed form. Importing `scipy.signal` would take a third of start-up."""
    if not 0 <= (low_hz or 0) < (high_hz or fs / 2):
        raise ValueError(f"the band must lie between 0 and {fs / 2:g} Hz, got {low_hz} to {high_hz} Hz")
    warped = (torch.pi * torch.fft.rfftfreq(size, dtype=torch.float64)).tan()  # by the bilinear transform
    low, high = (math.tan(math.pi * (hz or 0) / fs) for hz in (low_hz, high_hz))
    # Map each frequency to that of the low-pass prototype, whose cutoff is 1.
    if low and high:
        prototype = (warped - low * high / warped) / (high - low)
    elif high:
        prototype = warped / high
    else:
        prototype = low / warped
    return 1 / (1 + prototype ** (2 * order))


def median_filter(x: Tensor, width: int) -> Tensor:
    """The median of each centered window. The first and last samples are repeated beyond the edges.

    Args:
        x: (..., time).
        width: an odd number of samples.

    Returns:
        The shape of `x`.

    Examples:
        >>> import torch
        >>> median_filter(torch.tensor([0.0, 0.0, 9.0, 0.0, 1.0]), 3)
        tensor([0., 0., 0., 1., 1.])
    """
    if width < 1 or width % 2 == 0:
        raise ValueError(f"width must be a positive odd number of samples, got {width}")
    padded = hold_edges(x, width // 2, width // 2)
    lanes = list(padded.unfold(-1, x.shape[-1], 1).unbind(-2))  # x at each of the `width` shifts
    # A partial bubble sort with elementwise minima and maxima is many times faster than sorting each window.
    for top in range(width - 1, width // 2 - 1, -1):
        for i in range(top):
            pair = lanes[i : i + 2]
            lanes[i] = torch.minimum(*pair)
            lanes[i + 1] = torch.maximum(*pair)
    return lanes[width // 2]


def slope(x: Tensor) -> Tensor:
    """The central difference, per sample."""
    padded = hold_edges(x, 1, 1)
    return (padded[..., 2:] - padded[..., :-2]) / 2
