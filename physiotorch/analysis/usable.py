"""The one meaning of "usable": for each channel and second, whether it shows what the heart is doing.

A PPG or an arterial pressure is usable where its window is good, or where the line only distorts the pulses' shape.
Any other channel is usable where the beat network trusts it, and where it shows fibrillation or a pause.
Nothing is usable in a record without a single confident beat.
"""

from dataclasses import replace

import numpy as np
import torch

from physiotorch.beats import CONFIDENT, TRUSTED, Beats
from physiotorch.dsp.masked import runs
from physiotorch.quality import LIKELY, PlainQuality, Quality
from physiotorch.quality.conditions import DISTORTIONS
from physiotorch.signals.rate import WINDOW_S

AnyQuality = Quality | PlainQuality
# The network trusts a lead for its beats, so it has no trust in a still one. Noise that could hide beats is a gap.
SHORTEST_PAUSE_S = 2.0
LONGEST_PAUSE_S = 60.0  # a longer stillness cannot be told from a lead that is off
FIBRILLATION_EDGE_S = 2.0  # the network smooths over about this long, and so marks the onset late
HALF_SECOND = 0.5  # a stretch that is widened by this holds the middle of each second that it touches
ROUNDING_S = 1e-6


def good_windows(quality: AnyQuality) -> np.ndarray:
    """(channel, window)."""
    return quality.p_good.numpy() >= LIKELY


def usable_windows(quality: AnyQuality) -> np.ndarray:
    """(channel, window)."""
    distorted = np.isin(quality.fault, DISTORTIONS) if quality.fault.size else False
    return good_windows(quality) | distorted


def in_windows(by_window: np.ndarray, quality: AnyQuality, time_s: np.ndarray) -> np.ndarray:
    """(window,) -> (time,). The last, shorter stretch goes by the window before it, and is true if there is none."""
    window = quality.start_s.numpy().searchsorted(time_s, "right")
    return np.append(not len(by_window), by_window)[window]


def usable_seconds(beats: Beats, quality: AnyQuality | None = None) -> np.ndarray:
    """(channel, second) for the channels of `beats`. One that `quality` has not graded goes by its trust."""
    trust = beats.trust.numpy()
    trusted = trust >= TRUSTED
    if not (beats.confidence >= CONFIDENT).any():  # noise too is now and then trusted, or taken for fibrillation
        return np.zeros_like(trusted)
    middle_s = second_middles_s(beats)
    fibrillation_s = _widened(beats.fibrillation_s.numpy(), FIBRILLATION_EDGE_S)
    in_pause = _inside(middle_s, _pauses_s(beats)) & ~_inside(middle_s, beats.gaps_s.numpy())
    usable = trusted | _inside(middle_s, fibrillation_s) | in_pause

    if quality is not None:
        graded_until_s = float(quality.start_s[-1]) + WINDOW_S if len(quality.start_s) else -np.inf
        for name, by_window in zip(quality.channels, usable_windows(quality), strict=True):
            if name in beats.channels:
                channel = beats.channels.index(name)
                vouched_for = trusted[channel] | (middle_s < graded_until_s)
                usable[channel] = in_windows(by_window, quality, middle_s) & vouched_for
    return usable & (trust > 0)


def with_unusable(beats: Beats, usable: np.ndarray) -> Beats:
    """`beats` with the stretches in which no channel is `usable`, as far as they are not gaps already."""
    lost_s = np.minimum(beats.start_s + runs(usable.sum(0) == 0), beats.end_s, dtype=float)
    gaps_s = beats.gaps_s.numpy()
    edges_s = np.union1d(lost_s, gaps_s)
    middle_s = (edges_s[:-1] + edges_s[1:]) / 2
    unusable_s = edges_s[runs(_inside(middle_s, lost_s) & ~_inside(middle_s, gaps_s))]

    # Trust goes by whole seconds, so less than one beside a gap is only that gap's rounding.
    part_of = lost_s[:, 0].searchsorted(unusable_s[:, 0], "right")
    beside_gaps_s = np.bincount(part_of, np.diff(unusable_s)[:, 0])[part_of]
    return replace(beats, unusable_s=torch.from_numpy(unusable_s[beside_gaps_s > 1 - ROUNDING_S]))


def second_middles_s(beats: Beats) -> np.ndarray:
    """(second,): those of `trust`, of which the last may be cut short."""
    start_s = beats.start_s + np.arange(beats.trust.shape[1])
    return (start_s + np.minimum(start_s + 1, beats.end_s)) / 2


def _pauses_s(beats: Beats) -> np.ndarray:
    """(pause, 2), with the seconds of the beats on either side."""
    edges_s = np.r_[beats.start_s, beats.time_s.numpy(), beats.end_s]
    length_s = np.diff(edges_s)
    is_sure = np.r_[True, beats.confidence.numpy() >= CONFIDENT, True]
    is_pause = is_sure[:-1] & is_sure[1:] & (length_s >= SHORTEST_PAUSE_S) & (length_s <= LONGEST_PAUSE_S)
    return _widened(np.c_[edges_s[:-1], edges_s[1:]][is_pause], HALF_SECOND)


def _widened(stretches_s: np.ndarray, by_s: float) -> np.ndarray:
    return stretches_s + np.array([-by_s, by_s])


def _inside(time_s: np.ndarray, stretches_s: np.ndarray) -> np.ndarray:
    """(time,) for (stretch, 2) in order, which may overlap."""
    start_s, end_s = stretches_s.T
    return start_s.searchsorted(time_s) > end_s.searchsorted(time_s, "right")
