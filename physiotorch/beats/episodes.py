"""The definitions of a pause, a ventricular run, and an episode of atrial or ventricular fibrillation (AF, VF).

The tables, what is usable, the alarms and the forecast all use these.
"""

import numpy as np
from torch import Tensor

from physiotorch.beats.network import BEAT_TYPES, CONFIDENT
from physiotorch.dsp.masked import overlapping, runs
from physiotorch.dsp.windows import long_runs
from physiotorch.records.limits import MINUTE_S

PAUSE_S = 3.0  # the usual limit of a Holter report. The alarms' evidence uses it, so refit their model after a change
VENTRICULAR = BEAT_TYPES.index("ventricular")
LEAST_VT_BEATS = 3  # the usual definition of ventricular tachycardia (VT)
SLOWEST_VT_BPM = 100.0  # the usual definition of VT

LIKELY_AF = 0.25  # low, since the network is unsure about new patients; chosen on the training strips of challenge2017
AF_LULL_S = 10.0  # a shorter stretch of noise or uncertain beats does not end an episode
LEAST_AF_BEATS = 10  # fewer cannot be told from a run of premature atrial beats

# Both were chosen on the training records of cudb and vfdb.
POSSIBLE_VF = 0.15  # the probability above which a second next to VF is added to it
VF_LULL_S = 30.0  # the longest interruption that does not end an episode


def pauses(
    time_s: np.ndarray,
    confidence: np.ndarray,
    limits_s: tuple[float, float],
    hidden_s: np.ndarray,
    least_s: float = PAUSE_S,
) -> tuple[np.ndarray, np.ndarray]:
    """The stretches (pause, 2) of at least `least_s` without a beat, and the confidence (pause,) of each.

    The beats on both sides must be confident. A pause ends where the record's `limits_s` do, and where a stretch of
    `hidden_s` (stretch, 2) begins, since that could hide a beat.
    """
    edges_s = np.unique(np.r_[limits_s, time_s, hidden_s.ravel()])
    long_s = np.c_[edges_s[:-1], edges_s[1:]][np.diff(edges_s) >= least_s]
    confidence = np.r_[1.0, confidence, 1.0]  # the record's ends are certain
    before = time_s.searchsorted(long_s[:, 0], "right")
    of_pause = np.minimum(confidence[before], confidence[before + 1])
    is_pause = (of_pause >= CONFIDENT) & ~overlapping(long_s, hidden_s)
    return long_s[is_pause], of_pause[is_pause]


def in_ventricular_run(interval_s: Tensor, confidence: Tensor, p_types: Tensor, least: int = LEAST_VT_BEATS) -> Tensor:
    """(..., interval): whether each interval lies in a fast run of `least` or more confident ventricular beats."""
    ventricular = (confidence >= CONFIDENT) & (p_types.argmax(-1) == VENTRICULAR)
    goes_on = ventricular[..., :-1] & ventricular[..., 1:] & (interval_s < MINUTE_S / SLOWEST_VT_BPM)
    return long_runs(goes_on, least - 1)


def atrial_fibrillation(
    time_s: np.ndarray, confidence: np.ndarray, p_af: np.ndarray, fibrillation_s: np.ndarray
) -> np.ndarray:
    """(episode, 2): the first and the last beat of each episode of AF. A stretch of VF ends one."""
    likely = np.flatnonzero((confidence >= CONFIDENT) & (p_af >= LIKELY_AF))
    stretches_before = fibrillation_s[:, 0].searchsorted(time_s[likely])
    ends = runs((np.diff(time_s[likely]) < AF_LULL_S) & (np.diff(stretches_before) == 0))
    return likely[ends[ends[:, 1] - ends[:, 0] + 1 >= LEAST_AF_BEATS]]


def with_doubtful_edges(
    fibrillation_s: np.ndarray, p_fibrillation: np.ndarray, beat_s: np.ndarray, limits_s: tuple[float, float]
) -> np.ndarray:
    """The stretches of VF (stretch, 2), extended over the adjacent seconds that may be VF and hold no beat."""
    start_s, end_s = limits_s
    has_beat = np.isin(np.arange(len(p_fibrillation)), (beat_s - start_s).astype(int))
    possible_s = (start_s + runs((p_fibrillation > POSSIBLE_VF) & ~has_beat)).clip(max=end_s)
    extended_s = fibrillation_s.copy()
    for stretch_s in extended_s:
        touching_s = possible_s[(possible_s[:, 0] <= stretch_s[1]) & (possible_s[:, 1] >= stretch_s[0])]
        stretch_s[:] = touching_s.min(initial=stretch_s[0]), touching_s.max(initial=stretch_s[1])
    return extended_s


def ventricular_fibrillation(stretches_s: np.ndarray, beat_s: np.ndarray, pauses_s: np.ndarray) -> np.ndarray:
    """(episode, 2). VF seldom ends by itself, and CPR and shocks hide it. So it lasts until a beat or a pause."""
    if not len(stretches_s):
        return stretches_s
    endings_s = np.sort(np.r_[beat_s, pauses_s.mean(-1)])
    lull_start_s = stretches_s[:-1, 1]
    lull_end_s = stretches_s[1:, 0]
    has_ended = endings_s.searchsorted(lull_end_s) > endings_s.searchsorted(lull_start_s)
    has_ended |= lull_end_s - lull_start_s > VF_LULL_S
    return np.array([(part_s.min(), part_s.max()) for part_s in np.split(stretches_s, np.flatnonzero(has_ended) + 1)])
