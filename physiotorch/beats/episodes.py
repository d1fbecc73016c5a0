"""Episodes of a rhythm: atrial fibrillation (AF), ventricular tachycardia (VT), fibrillation (VF), and pauses."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from physiotorch.beats.network import BEAT_TYPES
from physiotorch.dsp.masked import runs
from physiotorch.records.clock import Columns, timed
from physiotorch.records.limits import MINUTE_S

if TYPE_CHECKING:
    from physiotorch.beats.result import Beats

LIKELY_AF = 0.25  # the network is unsure of new patients; chosen on the training strips of challenge2017
AF_LULL_S = 10.0  # a shorter doubt or stretch of noise does not end an episode
LEAST_AF_BEATS = 10  # fewer cannot be told from a run of early atrial beats
LEAST_VT_BEATS, SLOWEST_VT_BPM = 3, 100.0  # the usual definition
POSSIBLE_VF, VF_LULL_S = 0.15, 30.0  # chosen on the training records of cudb and vfdb
SHORTEST_PAUSE_S = 3.0  # the usual limit of a Holter report


class Episode(NamedTuple):
    rhythm: str
    start_s: float
    end_s: float
    heart_rate: float
    confidence: float


def episode_columns(beats: "Beats", confident: np.ndarray) -> Columns:
    """In order of their start. Only the beats that are `confident` (beat,) take part."""
    fibrillation_s = _fibrillation_with_edges(beats, confident)
    pauses = list(_pauses(beats, confident, fibrillation_s))
    found = [
        *atrial_fibrillation(beats, confident),
        *_tachycardias(beats, confident),
        *_fibrillation(beats, confident, fibrillation_s, pauses),
        *pauses,
    ]
    found.sort(key=lambda episode: episode.start_s)
    numbers = np.reshape([episode[1:] for episode in found], (-1, len(Episode._fields) - 1))
    columns = {"rhythm": np.array([episode.rhythm for episode in found], str)}
    return timed(columns | dict(zip(Episode._fields[1:], numbers.T, strict=True)), "start_s", beats.start_time)


def atrial_fibrillation(beats: "Beats", confident: np.ndarray) -> Iterator[Episode]:
    if len(beats.p_af) != len(beats):
        return
    p_af = beats.p_af.numpy()
    likely = np.flatnonzero(confident & (p_af >= LIKELY_AF))
    time_s = beats.time_s.numpy()[likely]
    arrests_before = beats.fibrillation_s[:, 0].numpy().searchsorted(time_s)
    goes_on = (np.diff(time_s) < AF_LULL_S) & (np.diff(arrests_before) == 0)
    intervals_s = beats.intervals_s.numpy()
    for first, last in runs(goes_on):
        if last - first + 1 >= LEAST_AF_BEATS:
            yield _of_beats("AF", beats, likely[first], likely[last], intervals_s, p_af)


def _tachycardias(beats: "Beats", confident: np.ndarray) -> Iterator[Episode]:
    ventricular = confident & (beats.type == "ventricular")
    intervals_s = beats.intervals_s.numpy()
    goes_on = ventricular[:-1] & ventricular[1:] & (intervals_s < MINUTE_S / SLOWEST_VT_BPM)
    p_ventricular = beats.p_types[:, BEAT_TYPES.index("ventricular")].numpy()
    for first, last in runs(goes_on):
        if last - first + 1 >= LEAST_VT_BEATS:
            yield _of_beats("VT", beats, first, last, intervals_s, p_ventricular)


def _fibrillation_with_edges(beats: "Beats", confident: np.ndarray) -> np.ndarray:
    """(stretch, 2): each of `fibrillation_s`, with the seconds beside it that may be VF too and hold no beat."""
    may_be = beats.p_fibrillation.numpy() > POSSIBLE_VF
    second_of_beat = (beats.time_s.numpy()[confident] - beats.start_s).astype(int)
    may_be &= ~np.isin(np.arange(len(may_be)), second_of_beat)
    doubtful_s = (beats.start_s + runs(may_be)).clip(max=beats.end_s)
    limits_s = beats.fibrillation_s.numpy().copy()
    for own_s in limits_s:
        touching_s = doubtful_s[(doubtful_s[:, 0] <= own_s[1]) & (doubtful_s[:, 1] >= own_s[0])]
        own_s[:] = touching_s.min(initial=own_s[0]), touching_s.max(initial=own_s[1])
    return limits_s


def _fibrillation(
    beats: "Beats", confident: np.ndarray, limits_s: np.ndarray, pauses: Sequence[Episode]
) -> Iterator[Episode]:
    """VF seldom ends by itself. Compressions and shocks hide it, so it goes on until a beat or a pause is seen."""
    if not len(limits_s):
        return
    endings_s = np.sort(np.r_[beats.time_s.numpy()[confident], [(own.start_s + own.end_s) / 2 for own in pauses]])
    lull_start_s, lull_end_s = limits_s[:-1, 1], limits_s[1:, 0]
    has_ended = endings_s.searchsorted(lull_end_s) > endings_s.searchsorted(lull_start_s)
    has_ended |= lull_end_s - lull_start_s > VF_LULL_S
    for own_s in np.split(limits_s, np.flatnonzero(has_ended) + 1):
        start_s, end_s = own_s.min(), own_s.max()
        seconds = slice(math.floor(start_s - beats.start_s), math.ceil(end_s - beats.start_s))
        yield Episode("VF", start_s, end_s, math.nan, float(beats.p_fibrillation[seconds].mean()))


def _pauses(beats: "Beats", confident: np.ndarray, fibrillation_s: np.ndarray) -> Iterator[Episode]:
    """Time without a beat, as far as a usable channel shows it: a gap or fibrillation cuts it short."""
    time_s = beats.time_s.numpy()
    hidden_s = np.concatenate([beats.gaps_s.numpy(), beats.unusable_s.numpy(), fibrillation_s])
    edges_s = np.unique(np.r_[beats.start_s, time_s, hidden_s.ravel(), beats.end_s])
    confidence = np.r_[1.0, beats.confidence.numpy(), 1.0]  # the record's ends are certain
    is_sure = np.r_[True, confident, True]
    for place in np.flatnonzero(np.diff(edges_s) >= SHORTEST_PAUSE_S):
        start_s, end_s = edges_s[place : place + 2]
        is_hidden = ((hidden_s[:, 0] < end_s) & (hidden_s[:, 1] > start_s)).any()
        before = time_s.searchsorted(start_s, "right")
        around = slice(before, before + 2)
        if is_sure[around].all() and not is_hidden:
            yield Episode("pause", start_s, end_s, math.nan, confidence[around].min())


def _of_beats(
    rhythm: str, beats: "Beats", first: int, last: int, intervals_s: np.ndarray, probability: np.ndarray
) -> Episode:
    own_s = intervals_s[first:last]
    own_s = own_s[np.isfinite(own_s)]
    heart_rate = MINUTE_S / own_s.mean() if len(own_s) else math.nan
    confidence = (probability[first : last + 1] * beats.confidence[first : last + 1].numpy()).mean()
    return Episode(rhythm, float(beats.time_s[first]), float(beats.time_s[last]), heart_rate, confidence)
