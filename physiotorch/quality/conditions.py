"""Faults of a pressure line or sensor that leave all pulses alike. Templates miss them, so they are found by rules."""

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
FALSE_PRESSURES = ("impossible", "test_wave")  # with these, the line does not show the patient's pressure at all

# Impossible pressures.
LOWEST_MEAN_MMHG = 10.0  # far below the limit for a valid pulse, because a mean that is merely low may be shock
LOWEST_MMHG = -10.0  # for any sample; leaves room for a transducer's zero error

# Damping and ringing. These limits were set on simulated lines.
FLAT_SHARE = 0.12  # a pulse pressure under this share of the mean is damped, whatever its shape
NARROW_SHARE = 0.3  # one under this share is damped if it is also rounded
ROUNDED = 0.012  # a pulse is rounded if its `corners` are under this
RINGING = 1.5  # a pulse rings if its `travel` is over this
RINGING_S = 0.04  # the radius of the moving mean that is subtracted to leave a pulse's fast part
SAME_PULSES = 0.1  # the largest mismatch between neighboring pulses at which their shape is not put down to noise

# A test wave from a signal generator is more regular than a heart, and falls as it rises.
ALIKE = 0.004  # the largest mismatch between neighboring cycles
EVEN_HEIGHT = 0.02  # the largest step in log height between them
SYMMETRIC = 0.25  # the largest skewness of the slope


def pulse_measures(pulses: Pulses, wave: Tensor) -> Table:
    """(pulse,) each: the `height` of `wave` (pulse, POINTS), and two measures of a pressure's fast part.

    `corners` is the fast part's mean magnitude, and `travel` its total variation. Both are relative to the height.
    """
    height = (wave.amax(-1) - wave.amin(-1)).clamp_min(TINY)
    if pulses.arterial is None:
        return {"height": height}
    fast = pulses.smooth - moving_mean(pulses.smooth, samples(RINGING_S))
    fast_size = pulses.cut(fast, pulses.length).abs().mean(-1)
    travel = pulses.cut(fast.diff(prepend=fast[:, :1]).abs(), pulses.length).mean(-1) * pulses.length
    return {"height": height, "corners": fast_size / height, "travel": travel / height}


def find_conditions(pulses: Pulses, windows: Table) -> Table:
    """(row, window) for each of CONDITIONS, 1 or 0. `windows` has the other features and the mean `pulse_measures`."""
    mismatch = windows["mean_neighbour"].exp() - FLOOR  # undo the log scale of the faults
    alike = (mismatch < ALIKE) & (windows["mean_height_step"] < EVEN_HEIGHT)
    found = dict.fromkeys(CONDITIONS, torch.zeros_like(alike))
    found["test_wave"] = alike & (windows["asymmetry"].abs() < SYMMETRIC)
    if pulses.arterial is not None:
        mmhg = pulses.in_windows(pulses.signal)
        mean = mmhg.mean(-1)
        low, high = mmhg.amin(-1), mmhg.amax(-1)
        height = windows["height"]
        possible = (mean >= LOWEST_MEAN_MMHG) & (mean <= MEAN_MMHG[1]) & (high <= HIGHEST_SYSTOLIC_MMHG)
        arterial = pulses.arterial[:, None]
        regular = arterial & (mismatch < SAME_PULSES) & (height > 0)
        rounded = (height < NARROW_SHARE * mean) & (windows["corners"] < ROUNDED)
        found["impossible"] = arterial & (~possible | (low < LOWEST_MMHG))
        found["damped"] = regular & ((height < FLAT_SHARE * mean) | rounded)
        found["ringing"] = regular & (windows["travel"] > RINGING)
    return {name: is_found.float() for name, is_found in found.items()}
