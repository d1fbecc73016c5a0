"""Recognize a rhythm that is too fast for the network, as a rodent's is, or any heart's at a wrong sampling rate.

The network finds only some of such beats, and would give a plausible but wrong rate.
"""

import numpy as np
import torch
import torch.nn.functional as F
from numba import njit
from torch import Tensor

from physiotorch.beats.evidence import FrameEvidence
from physiotorch.beats.features import FRAME
from physiotorch.devices import as_rows, suits_numba
from physiotorch.dsp.filters import slope
from physiotorch.dsp.windows import TINY, triangular_sum
from physiotorch.signals.rate import samples

WINDOW = samples(2.048)  # short, so that the rate is steady in it, and a power of two for the FFT
LONGEST_PERIOD = samples(0.185)  # 325 a minute, which is faster than a human ventricular tachycardia
SMOOTHING = samples(0.024)  # widens a narrow complex, so that it meets the next although the interval varies
PERIODIC = 0.5  # the least autocorrelation at the period
HIGHEST = 0.95  # and its least share of that at any later lag, since a wave between two beats gives a lower peak
LEAST_SHARE = 0.4  # of the windows with a signal
FOLLOWED = 0.94  # the share of the periods that must have a beat; a period in whole samples is off by up to 3%


def too_fast(evidence: FrameEvidence, has_beat: Tensor, counts: Tensor) -> Tensor:
    """(batch,): whether most channels repeat fast for much of the time, and beats are lacking there.

    `has_beat` and `counts` are (batch, frame). Frames without a signal, and those of VF, do not count.
    """
    upstrokes = slope(evidence.wave).relu_().square_()  # in which a T wave is far smaller than its QRS
    by_channel = _period(_windows(triangular_sum(upstrokes, SMOOTHING), WINDOW))
    is_live = _windows(evidence.trust, WINDOW // FRAME).amin(-1) > 0
    repeats = by_channel.isfinite() & is_live
    period = by_channel.where(repeats, 0).amax(1).clamp_min(1)
    beats, counted = (_windows(by_frame, WINDOW // FRAME) for by_frame in (has_beat, counts))
    whole = counted.all(-1)
    fast = whole & (2 * repeats.sum(1) > is_live.sum(1))  # one alone may be a dead sensor, whose ripple repeats too
    periods = (fast * WINDOW / period).sum(-1)
    found = (fast * beats.sum(-1)).sum(-1)
    return (fast.sum(-1) > LEAST_SHARE * whole.sum(-1)) & (found < FOLLOWED * periods)


def _windows(x: Tensor, length: int) -> Tensor:
    missing = -x.shape[-1] % length
    return (F.pad(x, (0, missing)) if missing else x).unflatten(-1, (-1, length))


def _period(windows: Tensor) -> Tensor:
    """In samples: the first high peak of the autocorrelation after it has dipped below 0; infinite if there is none."""
    if suits_numba(windows):
        return torch.from_numpy(_period_of_each(as_rows(windows), TINY)).view(windows.shape[:-1])
    spectrum = torch.view_as_real(torch.fft.rfft(windows - windows.mean(-1, keepdim=True)))
    products = torch.fft.irfft(spectrum.square().sum(-1))[..., : 2 * LONGEST_PERIOD + 2]
    correlation = products / products[..., :1].clamp_min(TINY)
    correlation = correlation * (correlation.cummin(-1).values < 0)
    least = (HIGHEST * correlation.amax(-1, keepdim=True)).clamp_min(PERIODIC)
    here, after = correlation[..., : LONGEST_PERIOD + 1], correlation[..., 1 : LONGEST_PERIOD + 2]
    is_peak = (here >= least) & (here > after)
    lag = torch.arange(LONGEST_PERIOD + 1, device=windows.device)
    return torch.where(is_peak, lag, torch.inf).amin(-1)


@njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})
def _period_of_each(windows: np.ndarray, tiny: float) -> np.ndarray:
    """`_period` on a CPU. Most windows have no high correlation at a short lag, and so need no long one."""
    periods = np.full(len(windows), np.inf, np.float32)
    twice = np.empty(2 * WINDOW, np.float32)  # the correlation is circular
    correlation = np.empty(2 * LONGEST_PERIOD + 2)
    for row in range(len(windows)):
        mean = np.float32(0)
        for i in range(WINDOW):
            mean += windows[row, i] / np.float32(WINDOW)
        for i in range(WINDOW):
            twice[i] = twice[WINDOW + i] = windows[row, i] - mean
        energy = highest = 0.0
        has_dipped = False
        for lag in range(len(correlation)):
            product = np.float32(0)
            for i in range(WINDOW):
                product += twice[i] * twice[np.uintp(i + lag)]
            energy = energy or max(float(product), tiny)
            has_dipped |= float(product) < 0
            correlation[lag] = has_dipped * product / energy
            highest = max(highest, correlation[lag])
            if lag == LONGEST_PERIOD and highest < PERIODIC:
                break
        least = max(HIGHEST * highest, PERIODIC)
        for lag in range(LONGEST_PERIOD + 1):
            if correlation[lag] >= least and correlation[lag] > correlation[lag + 1]:
                periods[row] = lag
                break
    return periods
