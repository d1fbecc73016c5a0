"""The definitions of a pause, a ventricular run, and an episode of atrial fibrillation (AF).

The tables, what is usable, the alarms and the forecast all use these.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats.network import BEAT_TYPES, CONFIDENT
from physiotorch.beats.rows import BeatRows
from physiotorch.dsp.masked import chosen_first
from physiotorch.dsp.padded import count_before, mean_between, only, overlaps, run_edges, take, where_true
from physiotorch.dsp.windows import long_runs
from physiotorch.records.limits import MINUTE_S

RHYTHMS = ("AF", "VT", "VF", "pause")
PAUSE_S = 3.0  # the usual limit of a Holter report. The alarms' evidence uses it, so refit their model after a change
VENTRICULAR = BEAT_TYPES.index("ventricular")
LEAST_VT_BEATS = 3  # the usual definition of ventricular tachycardia (VT)
SLOWEST_VT_BPM = 100.0  # the usual definition of VT

LISTED_AF = 0.6  # the least `p_af` of an episode; chosen by cross-validation over patients
POSSIBLE_AF = 0.35  # from here up to that, the rhythm is undecided
LEAST_AF_BEATS = 5  # a strip of 10 s has this many at 35 a minute, and fewer cannot be told from premature beats
UNSEEN_S = 10.0  # no episode spans a longer stretch without a confident beat

# Noise can look like VF, but seldom for long. Fitted on cudb, vfdb and the false alarms of challenge2015.
EVEN_VF_S = 2.5  # the seconds of certain VF at which an episode is as likely to be true as not


class AtrialRhythm(NamedTuple):
    ends: Tensor  # (row, episode, 2): the first and the last beat of each episode of AF
    in_af: Tensor  # (row, beat)
    undecided: Tensor  # (row, beat)


def pauses(beats: BeatRows, hidden_s: Tensor, least_s: float = PAUSE_S) -> tuple[Tensor, Tensor]:
    """The stretches (row, pause, 2) of at least `least_s` without a beat, and the confidence (row, pause) of each.

    A pause ends where the row does, and where a stretch of `hidden_s` (row, stretch, 2) begins, since that could hide a
    beat. If a doubtful beat at its end is none, the pause is only longer. So it has the confidence of the likelier end.
    """
    edges_s = torch.cat([beats.start_s[:, None], beats.time_s, beats.end_s[:, None], hidden_s.flatten(1)], -1)
    edges_s = edges_s.sort().values
    first = where_true(edges_s.diff().nan_to_num(posinf=0) >= least_s)
    start_s, end_s = take(edges_s[:, :-1], first, torch.inf), take(edges_s[:, 1:], first, torch.inf)
    confidence = F.pad(beats.confidence, (1, 1))
    before = count_before(beats.time_s, start_s, or_at=True)
    of_pause = torch.maximum(confidence.gather(-1, before), confidence.gather(-1, before + 1))
    is_seen = (of_pause >= CONFIDENT) & ~overlaps(hidden_s, start_s, end_s)
    return only(torch.stack([start_s, end_s], -1), is_seen), of_pause


def in_ventricular_run(interval_s: Tensor, confidence: Tensor, p_types: Tensor, least: int = LEAST_VT_BEATS) -> Tensor:
    """(..., interval): whether each interval lies in a fast run of `least` or more confident ventricular beats."""
    ventricular = (confidence >= CONFIDENT) & (p_types.argmax(-1) == VENTRICULAR)
    goes_on = ventricular[..., :-1] & ventricular[..., 1:] & (interval_s < MINUTE_S / SLOWEST_VT_BPM)
    return long_runs(goes_on, least - 1)


def atrial_rhythm(beats: BeatRows) -> AtrialRhythm:
    """An episode of AF is a run among the confident beats. A stretch of VF ends one."""
    order = chosen_first(beats.is_confident)
    time_s = beats.time_s.gather(-1, order)
    is_af = (beats.is_confident & (beats.p_af >= LISTED_AF)).gather(-1, order)
    is_seen = (time_s.diff() < UNSEEN_S) & (
        count_before(beats.stretches_of("fibrillation")[..., 0], time_s).diff() == 0
    )
    among_confident = run_edges(long_runs(is_af[:, :-1] & is_af[:, 1:] & is_seen, LEAST_AF_BEATS - 1))
    count = order.shape[-1]
    ends = take(order, among_confident.flatten(1), count).view_as(among_confident)

    beat = torch.arange(count, device=order.device)
    in_af = count_before(ends[..., 0], beat, or_at=True) > count_before(ends[..., 1], beat)
    return AtrialRhythm(ends, in_af, (beats.p_af >= POSSIBLE_AF) & ~in_af)


def find_episodes(beats: BeatRows, atrial: AtrialRhythm) -> Table:
    """(row, episode) each, in order of their start. `rhythm` is an index into RHYTHMS."""
    in_run = in_ventricular_run(beats.interval_s[:, 1:], beats.confidence, beats.p_types)
    by_rhythm = [
        _from_beat_to_beat(beats, atrial.ends, beats.p_af),
        _from_beat_to_beat(beats, run_edges(in_run), beats.p_types[..., VENTRICULAR] * beats.confidence),
        _fibrillation(beats),
        _without_beats(*pauses(beats, _hiding_beats(beats))),
    ]
    rhythm = torch.cat([torch.full_like(each[..., 0], i, dtype=torch.long) for i, each in enumerate(by_rhythm)], 1)
    listed = torch.cat(by_rhythm, 1)
    order = listed[..., 0].argsort(stable=True)
    measures = zip(("start_s", "end_s", "heart_rate", "confidence"), take(listed, order).unbind(-1), strict=True)
    return {"rhythm": rhythm.gather(-1, order), **dict(measures)}


def _from_beat_to_beat(beats: BeatRows, ends: Tensor, probability: Tensor) -> Tensor:
    """(row, episode, 4): start, end, heart rate and confidence. `probability` (row, beat) is that of the rhythm."""
    first, last = ends.unbind(-1)
    heart_rate = MINUTE_S / mean_between(beats.interval_s, first + 1, last + 1)
    start_s, end_s = take(beats.time_s, first, torch.inf), take(beats.time_s, last, torch.inf)
    return torch.stack([start_s, end_s, heart_rate, mean_between(probability, first, last + 1)], -1)


def _fibrillation(beats: BeatRows) -> Tensor:
    stretches_s = beats.stretches_of("fibrillation")
    first, stop = (stretches_s - beats.start_s[:, None, None]).nan_to_num(posinf=0).unbind(-1)
    probability = mean_between(beats.p_fibrillation, first.long(), stop.ceil().long().minimum(beats.seconds))
    evidence_s = probability * (stop - first)
    return _without_beats(stretches_s, evidence_s / (evidence_s + EVEN_VF_S))


def _without_beats(stretches_s: Tensor, confidence: Tensor) -> Tensor:
    start_s, end_s = stretches_s.unbind(-1)
    return torch.stack([start_s, end_s, torch.full_like(start_s, torch.nan), confidence.double()], -1)


def _hiding_beats(beats: BeatRows) -> Tensor:
    """A pause is listed only where a usable channel shows it."""
    return torch.cat([beats.stretches_of(kind) for kind in ("gap", "unusable", "fibrillation")], 1)
