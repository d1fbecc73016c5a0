"""Recognize a rhythm that is too fast for the network, as a rodent's is, or any heart's at a wrong sampling rate.

The network finds only some of such beats, and would give a plausible but wrong rate.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.evidence import Evidence
from physiotorch.beats.features import FRAME
from physiotorch.beats.result import TRUSTED
from physiotorch.dsp.windows import TINY, triangular_sum
from physiotorch.signals.rate import samples

WINDOW = samples(2.048)  # short, so that the rate is steady in it, and a power of two for the FFT
LONGEST_PERIOD = samples(0.185)  # 325 a minute, which is faster than a human ventricular tachycardia
SMOOTHING = samples(0.024)  # widens a narrow complex, so that it meets the next although the interval varies
PERIODIC = 0.5  # the least autocorrelation at the period
LEAST_SHARE = 0.4  # of the windows with a signal
FOLLOWED = 0.94  # the share of the periods that must have a beat; a period in whole samples is off by up to 3%


def too_fast(evidence: Evidence, has_beat: Tensor, counts: Tensor) -> Tensor:
    """(batch,): whether much of the signal repeats fast, with no trusted channel that is slower, and lacks beats there.

    `has_beat` and `counts` are (batch, frame). Frames without a signal, and those of VF, do not count.
    """
    period = _period(_windows(triangular_sum(evidence.wave, SMOOTHING), WINDOW))
    beats, counted, trust = (_windows(x.float(), WINDOW // FRAME) for x in (has_beat, counts, evidence.trust))
    repeats = period.isfinite()
    has_slower = (~repeats & (trust.mean(-1) >= TRUSTED)).any(1)
    whole = counted.all(-1)
    fast = repeats.any(1) & ~has_slower & whole
    periods = (WINDOW / period.nan_to_num(posinf=0).amax(1)).where(fast, 0).sum(-1)
    found = (beats.sum(-1) * fast).sum(-1)
    return (fast.sum(-1) > LEAST_SHARE * whole.sum(-1)) & (found < FOLLOWED * periods)


def _windows(x: Tensor, length: int) -> Tensor:
    return F.pad(x, (0, -x.shape[-1] % length)).unflatten(-1, (-1, length))


def _period(windows: Tensor) -> Tensor:
    """In samples: the first high peak of the autocorrelation after it has dipped below 0; infinite if there is none."""
    spectrum = torch.view_as_real(torch.fft.rfft(windows - windows.mean(-1, keepdim=True)))
    products = torch.fft.irfft(spectrum.square().sum(-1))[..., : LONGEST_PERIOD + 2]
    correlation = products / products[..., :1].clamp_min(TINY)
    here, after = correlation[..., :-1], correlation[..., 1:]
    is_peak = (here.cummin(-1).values < 0) & (here >= PERIODIC) & (here > after)
    lag = torch.arange(LONGEST_PERIOD + 1, device=windows.device)
    return torch.where(is_peak, lag, torch.inf).amin(-1)
