"""The pressures of each arterial pulse, and Waldin et al.'s rules for which pulses to believe."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.dsp.windows import moving_max, moving_min
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import FS, samples

# The limits of a valid pulse, from Waldin et al., who follow Sun et al. (2006).
HIGHEST_SYSTOLIC_MMHG = 300.0
LOWEST_DIASTOLIC_MMHG = 20.0
MEAN_MMHG = (30.0, 200.0)
RATE_BPM = (20.0, 200.0)
LEAST_PULSE_MMHG = 20.0  # pulse pressure: systolic minus diastolic
GREATEST_JUMP_MMHG = 20.0  # in systolic or diastolic pressure, from one pulse to the next
GREATEST_JUMP_S = 2 / 3  # in duration, from one pulse to the next

FAINTEST_PULSE_MMHG = 3.0  # the least pulse pressure of a real pulse; far below the paper's limit, to allow for shock
FOOT_S = 0.12  # the lowest pressure comes at most this long before the onset
PEAK_S = 0.04  # half the distance between the points of the longest pulse, so that no peak falls between them


class Pressures(NamedTuple):
    """(pulse,) each, in mmHg."""

    systolic: Tensor
    diastolic: Tensor
    mean: Tensor  # over time, as monitors give it
    valid: Tensor  # by the paper's rules
    real: Tensor  # by looser rules, which allow the low, narrow pulses of shock and the rate of a tachycardia


def measure_pressures(pulses: Pulses) -> Pressures:
    mmhg = pulses.signal
    reach = samples(PEAK_S)
    systolic = pulses.cut(moving_max(mmhg, reach, reach), pulses.length - reach).amax(-1)
    diastolic = moving_min(mmhg, samples(FOOT_S), 0)[pulses.row, pulses.onset]
    wave = pulses.cut(mmhg, pulses.length)
    mean = torch.trapezoid(wave, dx=1 / (wave.shape[-1] - 1))
    measures = torch.stack([systolic, diastolic, pulses.length / FS], -1)
    before, _ = pulses.shifted(measures, 1)
    sound = steady(measures - before) & pulses.whole
    valid = plausible(systolic, diastolic, mean, measures[:, 2]) & sound
    real = plausible_mean(mean) & (systolic <= HIGHEST_SYSTOLIC_MMHG) & (systolic - diastolic >= FAINTEST_PULSE_MMHG)
    rate_bpm = 60 * FS / pulses.length
    return Pressures(systolic, diastolic, mean, valid, real & sound & (rate_bpm > RATE_BPM[0]))


def plausible(systolic: Tensor, diastolic: Tensor, mean: Tensor, duration_s: Tensor) -> Tensor:
    rate = 60 / duration_s
    return (
        (systolic <= HIGHEST_SYSTOLIC_MMHG)
        & (diastolic > LOWEST_DIASTOLIC_MMHG)
        & (systolic - diastolic >= LEAST_PULSE_MMHG)
        & plausible_mean(mean)
        & (rate > RATE_BPM[0])  # a pulse that was cut off at its greatest length has exactly this rate
        & (rate <= RATE_BPM[1])
    )


def plausible_mean(mean: Tensor) -> Tensor:
    return (mean >= MEAN_MMHG[0]) & (mean <= MEAN_MMHG[1])


def steady(change: Tensor) -> Tensor:
    """Whether the (pulse, 3) changes of systolic pressure, diastolic pressure and duration are small enough."""
    systolic, diastolic, duration_s = change.abs().unbind(-1)
    return (systolic.maximum(diastolic) <= GREATEST_JUMP_MMHG) & (duration_s <= GREATEST_JUMP_S)
