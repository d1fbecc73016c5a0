"""Faults of a line or a sensor that leave its pulses perfectly alike, and so need rules of their own."""

import torch
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.windows import TINY, moving_mean
from physiotorch.quality.faults import FLOOR
from physiotorch.quality.pressure import HIGHEST_SYSTOLIC_MMHG, MEAN_MMHG
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import samples

CONDITIONS = ("impossible", "test_wave", "damped", "ringing")
DISTORTIONS = ("damped", "ringing")  # they change the shape of a pulse, but neither its time nor its mean
FALSE_PRESSURES = ("impossible", "test_wave")  # under these a line does not show the patient's pressure at all
LOWEST_MEAN_MMHG, LOWEST_MMHG = 10.0, -10.0  # a mean that is merely low may be shock
FLAT_SHARE = 0.12  # a pulse pressure under this share of the mean is damped, whatever its shape
NARROW_SHARE, ROUNDED = 0.3, 0.012  # and so is a narrow one that has lost its corners
RINGING, RINGING_S = 1.5, 0.04  # how far the fast part of a pulse travels, in the pulse's heights
ALIKE, EVEN_HEIGHT, SYMMETRIC = 0.004, 0.02, 0.25  # a generator's cycles: their mismatch, log height and skew of slope
SAME_PULSES = 0.1  # the mismatch up to which a shape is the line's, and not that of noise


def pulse_measures(pulses: Pulses, wave: Tensor) -> Table:
    """(pulse,) each: the height of `wave` (pulse, POINTS), and for a pressure its fast part's size and travel."""
    height = (wave.amax(-1) - wave.amin(-1)).clamp_min(TINY)
    if pulses.arterial is None:
        return {"height": height}
    fast = pulses.smooth - moving_mean(pulses.smooth, samples(RINGING_S))
    size = pulses.cut(fast, pulses.length).abs().mean(-1)
    travel = pulses.cut(fast.diff(prepend=fast[:, :1]).abs(), pulses.length).mean(-1) * pulses.length
    return {"height": height, "corners": size / height, "travel": travel / height}


def find_conditions(pulses: Pulses, windows: Table) -> Table:
    """(row, window) for each of CONDITIONS, 1 or 0. `windows` has the other features and the mean `pulse_measures`."""
    mismatch = windows["mean_neighbour"].exp() - FLOOR
    alike = (mismatch < ALIKE) & (windows["mean_height_step"] < EVEN_HEIGHT)
    found = dict.fromkeys(CONDITIONS, torch.zeros_like(alike))
    found["test_wave"] = alike & (windows["asymmetry"].abs() < SYMMETRIC)
    if pulses.arterial is not None:
        mmhg = pulses.in_windows(pulses.signal)
        mean = mmhg.mean(-1)
        low, high = mmhg.aminmax(dim=-1)
        height = windows["height"]
        possible = (mean >= LOWEST_MEAN_MMHG) & (mean <= MEAN_MMHG[1]) & (high <= HIGHEST_SYSTOLIC_MMHG)
        arterial = pulses.arterial[:, None]
        regular = arterial & (mismatch < SAME_PULSES) & (height > 0)
        rounded = (height < NARROW_SHARE * mean) & (windows["corners"] < ROUNDED)
        found["impossible"] = arterial & (~possible | (low < LOWEST_MMHG))
        found["damped"] = regular & ((height < FLAT_SHARE * mean) | rounded)
        found["ringing"] = regular & (windows["travel"] > RINGING)
    return {name: is_found.float() for name, is_found in found.items()}
