"""Arrhythmia episodes: atrial fibrillation (AF), ventricular tachycardia (VT) and fibrillation (VF), and pauses."""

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

LIKELY_AF = 0.25  # low, since the network is unsure about new patients; chosen on the training strips of challenge2017
AF_LULL_S = 10.0  # a shorter stretch of noise or uncertain beats does not end an episode
LEAST_AF_BEATS = 10  # fewer cannot be told from a run of premature atrial beats
LEAST_VT_BEATS = 3  # the usual definition of VT
SLOWEST_VT_BPM = 100.0  # the usual definition of VT
# Both were chosen on the training records of cudb and vfdb.
POSSIBLE_VF = 0.15  # the probability above which a second next to VF is added to it
VF_LULL_S = 30.0  # the longest interruption that does not end an episode
SHORTEST_PAUSE_S = 3.0  # the usual limit of a Holter report


class Episode(NamedTuple):
    rhythm: str
    start_s: float
    end_s: float
    heart_rate: float
    confidence: float


def episode_columns(beats: "Beats", confident: np.ndarray) -> Columns:
    """The table of episodes, in order of their start. Only the `confident` (beat,) beats count."""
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
    vf_stretches_before = beats.fibrillation_s[:, 0].numpy().searchsorted(time_s)
    continues = (np.diff(time_s) < AF_LULL_S) & (np.diff(vf_stretches_before) == 0)
    intervals_s = beats.intervals_s.numpy()
    for first, last in runs(continues):
        if last - first + 1 >= LEAST_AF_BEATS:
            yield _of_beats("AF", beats, likely[first], likely[last], intervals_s, p_af)


def _tachycardias(beats: "Beats", confident: np.ndarray) -> Iterator[Episode]:
    ventricular = confident & (beats.type == "ventricular")
    intervals_s = beats.intervals_s.numpy()
    continues = ventricular[:-1] & ventricular[1:] & (intervals_s < MINUTE_S / SLOWEST_VT_BPM)
    p_ventricular = beats.p_types[:, BEAT_TYPES.index("ventricular")].numpy()
    for first, last in runs(continues):
        if last - first + 1 >= LEAST_VT_BEATS:
            yield _of_beats("VT", beats, first, last, intervals_s, p_ventricular)


def _fibrillation_with_edges(beats: "Beats", confident: np.ndarray) -> np.ndarray:
    """(stretch, 2): `fibrillation_s`, extended over adjacent seconds that may be VF and contain no beat."""
    possible = beats.p_fibrillation.numpy() > POSSIBLE_VF
    second_of_beat = (beats.time_s.numpy()[confident] - beats.start_s).astype(int)
    possible &= ~np.isin(np.arange(len(possible)), second_of_beat)
    possible_s = (beats.start_s + runs(possible)).clip(max=beats.end_s)
    limits_s = beats.fibrillation_s.numpy().copy()
    for stretch_s in limits_s:
        touching_s = possible_s[(possible_s[:, 0] <= stretch_s[1]) & (possible_s[:, 1] >= stretch_s[0])]
        stretch_s[:] = touching_s.min(initial=stretch_s[0]), touching_s.max(initial=stretch_s[1])
    return limits_s


def _fibrillation(
    beats: "Beats", confident: np.ndarray, limits_s: np.ndarray, pauses: Sequence[Episode]
) -> Iterator[Episode]:
    """VF seldom ends by itself, and CPR and shocks hide it. So an episode lasts until a beat or a pause is seen."""
    if not len(limits_s):
        return
    mid_pause_s = [(pause.start_s + pause.end_s) / 2 for pause in pauses]
    endings_s = np.sort(np.r_[beats.time_s.numpy()[confident], mid_pause_s])
    lull_start_s = limits_s[:-1, 1]
    lull_end_s = limits_s[1:, 0]
    has_ended = endings_s.searchsorted(lull_end_s) > endings_s.searchsorted(lull_start_s)
    has_ended |= lull_end_s - lull_start_s > VF_LULL_S
    for stretches_s in np.split(limits_s, np.flatnonzero(has_ended) + 1):
        start_s = stretches_s.min()
        end_s = stretches_s.max()
        seconds = slice(math.floor(start_s - beats.start_s), math.ceil(end_s - beats.start_s))
        yield Episode("VF", start_s, end_s, math.nan, float(beats.p_fibrillation[seconds].mean()))


def _pauses(beats: "Beats", confident: np.ndarray, fibrillation_s: np.ndarray) -> Iterator[Episode]:
    """Stretches without a beat while a channel is usable. A gap or VF ends a pause."""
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
    """The episode from beat `first` to beat `last`, inclusive."""
    rr_s = intervals_s[first:last]
    rr_s = rr_s[np.isfinite(rr_s)]
    heart_rate = MINUTE_S / rr_s.mean() if len(rr_s) else math.nan
    confidence = (probability[first : last + 1] * beats.confidence[first : last + 1].numpy()).mean()
    return Episode(rhythm, float(beats.time_s[first]), float(beats.time_s[last]), heart_rate, confidence)
