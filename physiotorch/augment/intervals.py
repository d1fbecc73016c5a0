"""Changes to the times of beats: the swings of a healthy sinus node, atrial ectopy, and the errors of a detector."""

import numpy as np
import torch

from physiotorch.augment.random import Random

BREATH_S = (3.3, 13.0)  # from a child's breathing to the six breaths a minute of a test of deep breathing
BREATH_SWING = (0.04, 0.36)  # in the log interval, to each side: up to a doubling within one breath
STEEPEST_SWING = 0.28  # in the log interval from beat to beat, which limits the swing of quick breaths
EFFORT = (0.15, 0.85)  # by how much exercise shortens the log interval: up to 2.3 times the rate
EFFORT_S = (5.0, 240.0)  # how long that takes: from standing up to a treadmill's ramp
TACHYCARDIA_BEATS = (3, 900)  # the length of a supraventricular run, up to a whole span
TACHYCARDIA_INTERVAL = (0.35, 0.74)  # its interval, as a share of the sinus interval
TACHYCARDIA_INTERVAL_S = (0.26, 0.6)  # and its limits: 230 to 100 a minute
PREMATURITY = (0.55, 0.88)  # the interval before a premature atrial beat, as a share of the sinus interval


def breathing(time_s: np.ndarray, random: Random) -> np.ndarray:
    """(beat,) what sinus arrhythmia adds to each log interval. The heart slows more abruptly than it quickens."""
    breath_s = float(random.log_uniform(*BREATH_S))
    breaths = (time_s - time_s[0]) / breath_s + float(random.uniform(0, 1))
    number = np.arange(int(breaths[-1]) + 2)
    unevenness = float(random.uniform(0, 0.2))
    phase = np.interp(breaths, number, 2 * np.pi * (number + random.normal(0, unevenness, len(number)).numpy()))
    depth = np.interp(breaths, number, random.normal(0, 1.5 * unevenness, len(number)).exp().numpy())
    wave = depth * np.sin(phase + float(random.uniform(0, 0.7)) * np.sin(phase))
    steepest = np.quantile(abs(np.diff(wave)), 0.95) if len(wave) > 1 else 0
    return wave * min(float(random.log_uniform(*BREATH_SWING)), STEEPEST_SWING / max(steepest, 1e-3))


def exercise(time_s: np.ndarray, random: Random) -> np.ndarray:
    """(beat,) what an effort and the recovery from it add to each log interval. It is 0 at rest, and else negative."""
    length_s = time_s[-1] - time_s[0]
    rise_s, recovery_s = random.log_uniform(*EFFORT_S, 2).tolist()
    start_s = time_s[0] + float(random.uniform(-0.5, 0.9)) * length_s
    knots_s = start_s + np.cumsum([-rise_s / 2, rise_s, float(random.uniform(0, 1)) * length_s, recovery_s])
    return -float(random.uniform(*EFFORT)) * np.interp(time_s, knots_s, [0, 1, 1, 0])


def tachycardia(sinus_s: float, random: Random) -> np.ndarray:
    """(beat,) the intervals of a supraventricular run that warms up and drifts; none if the sinus is as fast."""
    interval_s = np.clip(sinus_s * float(random.uniform(*TACHYCARDIA_INTERVAL)), *TACHYCARDIA_INTERVAL_S)
    count = int(random.log_uniform(*TACHYCARDIA_BEATS)) * (interval_s <= sinus_s * TACHYCARDIA_INTERVAL[1])
    warm_up = float(random.normal(0.03, 0.08)) * np.exp(-np.arange(count) / float(random.log_uniform(1, 8)))
    drift = random.normal(0, 0.002, count).cumsum(0) + random.log_uniform(0.002, 0.04) * random.normal(0, 1, count)
    return interval_s * np.exp(warm_up + drift.numpy())


def premature_beats(count: int, random: Random) -> tuple[np.ndarray, np.ndarray]:
    """(beat,) which beats are premature, at random or in bigeminy or trigeminy, and the factor on each interval."""
    number = np.arange(count)
    in_a_pattern = (number % int(2 + random.integers(3)) == 0) & (np.sin(number / float(random.log_uniform(3, 80))) > 0)
    scattered = random.chance(float(random.log_uniform(0.02, 0.25)), count).numpy()
    is_early = in_a_pattern if random.chance(0.5) else scattered
    prematurity = (random.uniform(*PREMATURITY) * random.normal(1, float(random.uniform(0, 0.06)), count)).numpy()
    reset = 1 + (1 - np.roll(prematurity, 1)) * float(random.uniform(0, 0.8))  # the pause is not fully compensatory
    return is_early, np.where(is_early, prematurity, np.where(np.roll(is_early, 1), reset, 1))


def misdetected(time_s: np.ndarray, random: Random) -> tuple[np.ndarray, np.ndarray]:
    """The times with a few beats missed and a few invented, and each one's index in `time_s`, or -1 if invented."""
    share = float(random.log_uniform(0.003, 0.05))
    kept = np.flatnonzero(~random.chance(share, len(time_s)).numpy())
    after = np.flatnonzero(random.chance(share, len(time_s) - 1))
    invented_s = time_s[after] + np.diff(time_s)[after] * random.uniform(0.3, 0.7, len(after)).numpy()
    all_s, order = torch.from_numpy(np.r_[time_s[kept], invented_s]).sort()
    return all_s.numpy(), np.r_[kept, np.full(len(after), -1)][order.numpy()]
