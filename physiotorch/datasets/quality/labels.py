"""Which windows are good: from marked artifacts, or by rule from the ECG."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from physiotorch.beats import Beats
from physiotorch.quality.grading import BAD_SHARE
from physiotorch.records import Channel
from physiotorch.signals.rate import WINDOW_S

GOOD = 1  # the label of a window without an artifact
BAD = 0  # of one with BAD_SHARE or more of artifact
LEFT_OUT = -1  # of any other, which is neither trained on nor scored

TOLERANCE_S = 0.07  # how far a pulse's onset may be from when it is due
DELAY_BEATS = 21  # the usual pulse arrival time is the median over this many beats
PREMATURE = 0.85  # a beat within this share of the usual interval may eject little blood, and late
SURE_BEAT = 0.6  # the least confidence in a QRS for a missing pulse to count as an artifact
LONGEST_INTERVAL_S = 2.5  # a longer RR interval (under 24 bpm) is not labeled
STEADY_BEATS = 3  # the rhythm is steady at a beat if none of this many around it is premature
LEAST_FOLLOWED = 0.3  # if a smaller share of the beats have a pulse, the ECG may just as well be at fault


class Marked(NamedTuple):
    """(n, 2) start and end times of a channel's artifacts, and of the stretches of which nothing is known."""

    artifacts_s: np.ndarray
    unknown_s: np.ndarray = np.empty((0, 2))

    def window_labels(self, start_s: np.ndarray) -> np.ndarray:
        """GOOD with no artifact, BAD with a quarter or more, and LEFT_OUT otherwise."""
        artifact, unknown = (_share_covered(spans, start_s) for spans in self)
        return np.select([artifact >= BAD_SHARE, artifact + unknown == 0], [BAD, GOOD], LEFT_OUT)


class Example(NamedTuple):
    channel: Channel
    marked: Marked
    leads: tuple[Channel, ...] = ()
    augmented: bool = False


def mark_by_rule(beats: Beats, onset_s: np.ndarray, arrival_s: np.ndarray, excellent: np.ndarray) -> Marked:
    """Mark each interval of the ECG's `beats` in which the pulses do not follow them one for one.

    Such an interval is left unknown if its pulse is `excellent`, since the ECG may be at fault. It is also left unknown
    next to a premature beat if other premature beats nearby have pulses, since the pulse detector may be at fault.
    """
    beat_s = beats.time_s.numpy()
    everything = np.array([[beats.start_s, beats.end_s]])
    if len(beat_s) < 3 or np.isfinite(arrival_s).sum() < 3:
        return Marked(np.empty((0, 2)), everything)
    due_s = _due_s(beat_s, onset_s, arrival_s)
    interval_s = np.diff(beat_s)
    usual_s = pd.Series(interval_s).rolling(9, center=True, min_periods=1).quantile(0.7).to_numpy()
    premature = np.r_[False, interval_s < PREMATURE * usual_s] | (beats.type == "ventricular")
    slack_s = np.where(premature, 2 * TOLERANCE_S, TOLERANCE_S)
    on_time = np.searchsorted(onset_s, due_s + slack_s) > np.searchsorted(onset_s, due_s - slack_s)
    if on_time.mean() < LEAST_FOLLOWED:
        return Marked(np.empty((0, 2)), everything)

    edges_s = due_s - slack_s
    onset_counts = np.diff(np.searchsorted(onset_s, edges_s))
    # An interval is in order with just its one pulse, or with none after a premature beat.
    followed = (onset_counts == on_time[:-1]) & (on_time | premature)[:-1]
    sure = beats.confidence.numpy() >= SURE_BEAT
    steady = uniform_filter1d(premature.astype(float), STEADY_BEATS, mode="mirror") == 0
    sure &= steady | ~maximum_filter1d(on_time & premature, STEADY_BEATS * 3)
    last_pulse = (np.searchsorted(onset_s, edges_s[1:]) - 1).clip(0)
    pulse_at_fault = sure[:-1] & sure[1:] & ~excellent[last_pulse]
    known = (followed | pulse_at_fault) & (interval_s < LONGEST_INTERVAL_S)
    spans = np.stack([edges_s[:-1], edges_s[1:]], 1)
    ends = [[beats.start_s, edges_s[0]], [edges_s[-1], max(beats.end_s, edges_s[-1])]]
    return Marked(spans[known & ~followed], np.concatenate([spans[~known], ends]))


def _due_s(beat_s: np.ndarray, onset_s: np.ndarray, arrival_s: np.ndarray) -> np.ndarray:
    """When each beat's pulse is due, by the arrival times of the pulses around it that have their QRS."""
    paired = np.isfinite(arrival_s)
    usual_s = median_filter(arrival_s[paired], DELAY_BEATS, mode="mirror")
    return beat_s + np.interp(beat_s, (onset_s - arrival_s)[paired], usual_s)


def _share_covered(spans_s: np.ndarray, start_s: np.ndarray) -> np.ndarray:
    """The share of each window that lies in any of `spans_s`, which may overlap."""
    if not len(spans_s):
        return np.zeros(len(start_s))
    begin, end = spans_s[spans_s[:, 0].argsort()].T
    end = np.maximum.accumulate(end)
    begin = np.maximum(begin, np.r_[-np.inf, end[:-1]])
    total = np.cumsum(end - begin)
    # The time covered so far is piecewise linear, with a knot at each span's begin and end.
    knots_s = np.stack([begin, end], 1).ravel()
    covered_s = np.stack([total - (end - begin), total], 1).ravel()
    in_window_s = np.interp(start_s + WINDOW_S, knots_s, covered_s) - np.interp(start_s, knots_s, covered_s)
    return (in_window_s / WINDOW_S).round(6)
