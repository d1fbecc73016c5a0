"""Which windows are good, given the marked artifacts."""

from typing import NamedTuple

import numpy as np

from physiotorch.quality.grading import BAD_SHARE
from physiotorch.signals.rate import WINDOW_S

GOOD = 1  # the label of a window without an artifact
BAD = 0  # of one with BAD_SHARE or more of artifact
LEFT_OUT = -1  # of any other, which is neither trained on nor scored


class Marked(NamedTuple):
    """(n, 2) start and end times of a channel's artifacts, and of the stretches of which nothing is known."""

    artifacts_s: np.ndarray
    unknown_s: np.ndarray = np.empty((0, 2))

    def window_labels(self, start_s: np.ndarray) -> np.ndarray:
        """GOOD with no artifact, BAD with a quarter or more, and LEFT_OUT otherwise."""
        artifact, unknown = (_share_covered(spans, start_s) for spans in self)
        return np.select([artifact >= BAD_SHARE, artifact + unknown == 0], [BAD, GOOD], LEFT_OUT)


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
