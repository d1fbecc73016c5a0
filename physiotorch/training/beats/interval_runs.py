"""Runs of annotated beats for the rhythm network's timing branch. They need no signal, and are varied as drawn."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from physiotorch.augment import intervals
from physiotorch.augment.random import Random
from physiotorch.batching import Table
from physiotorch.beats.sequence import INTERVAL_S, Intervals, describe_intervals
from physiotorch.datasets.rhythm_labels import has_annotations, listed_rhythms, read_reference
from physiotorch.records import Found, RecordError
from physiotorch.records.errors import explain
from physiotorch.training.beats.rhythm_examples import (
    ANY_CLASS,
    NORMAL,
    OF_SYMBOL,
    SUPRAVENTRICULAR,
    VENTRICULAR,
    af_labels,
    as_classes,
    with_unmarked_af,
)

RUN_BEATS = 160  # more than the timing branch sees at once
SPAN_BEATS = 800  # the most that a run is cut from: a span at 140 a minute
STRIP_BEATS = (5, 60)  # the length of a run that stands for a short strip
LEAST_BEATS = STRIP_BEATS[0]
SPEED = (0.75, 1.35)  # playback speed, which varies the heart rate
JITTER_S = (0.001, 0.015)  # the timing error of a beat, from a clean lead to a pulse wave
PEAK_INTERVAL_S = (0.3, 0.65)  # in exercise: 200 to 92 a minute
MOSTLY_NORMAL = 0.97  # the share of normal beats in a span that has hardly any ectopy
LEAST_SINUS_BEATS = 20  # that a tachycardia leaves of its span, or nothing would tell it from a sinus tachycardia
HALVED_BEATS = (6, 150)  # the length of a stretch in which every second beat is blocked or missed

# Each chance is per run.
CHANGE_CHANCE = 0.25  # that it is drawn at a beat where AF starts or ends, since a day has few of those
ECTOPIC_CHANCE = 0.25  # or at an ectopic beat, which is what passes for AF
STRIP_CHANCE = 0.15  # that it is cut short
BREATHING_CHANCE = 0.15  # of sinus arrhythmia, if it has no AF
EXERCISE_CHANCE = 0.2  # of a rate that climbs or recovers
PREMATURE_CHANCE = 0.15  # of premature atrial beats, if it has hardly any ectopy of its own
TACHYCARDIA_CHANCE = 0.22  # of a supraventricular run, since the recorded sets have few long ones
HALVED_CHANCE = 0.08  # of 2:1 block, whose end must not pass for the onset of a tachycardia
ERRORS_CHANCE = 0.2  # of missed and invented beats
PULSE_CHANCE = 0.25  # that it stands for a pulse wave, which shows no types, and may not show a ventricular beat
MISTYPED = 0.1  # the share of the ventricular beats that are not flagged as such


class AnnotatedBeats(NamedTuple):
    """(beat,) each, for one record, and the indices of the beats that are worth drawing more often."""

    time_s: np.ndarray
    allowed: np.ndarray  # the classes that the beat may have, as bits
    af: np.ndarray  # 1, 0 or NaN
    changes: np.ndarray
    ectopic: np.ndarray


def read_annotated_beats(folder: Path, records: Sequence[Found]) -> dict[Found, AnnotatedBeats]:
    """Those of the records whose annotations tell of their rhythm. A bad one is reported and left out."""
    annotated = {}
    for found, listed in zip(records, listed_rhythms(folder, records), strict=True):
        if not has_annotations(found.path):
            continue
        try:
            reference = with_unmarked_af(read_reference(found.path, listed, np.inf))
        except RecordError as error:
            print(f"left out: {explain(error, found.path)}", file=sys.stderr)
            continue
        time_s = reference.beat_time_s
        af = af_labels(reference.rhythm_at(time_s), reference.has_types)
        if np.isfinite(af).sum() >= LEAST_BEATS:
            symbols, of_beat = np.unique(reference.symbols, return_inverse=True)
            allowed = np.array([OF_SYMBOL.get(symbol, ANY_CLASS) for symbol in symbols], np.uint8)[of_beat]
            ectopic = np.flatnonzero(((allowed & NORMAL) == 0) & (af == 0))
            annotated[found] = AnnotatedBeats(time_s, allowed, af, np.flatnonzero(abs(np.diff(af)) == 1), ectopic)
    return annotated


def draw_runs(sources: Sequence[Sequence[AnnotatedBeats]], shares: Sequence[float], count: int, seed: int) -> Table:
    """`count` runs (run, RUN_BEATS), padded. Each patient of a source is drawn equally often.

    A run is cut from a whole span after its intervals are described, since a tachycardia may have begun long before.
    """
    random = Random(seed)
    patients = [random.choice(random.choice(sources, shares)) for _ in range(max(count, 1))]
    spans = default_collate([_span(beats, random) for beats in patients])
    spans["intervals"] = describe_intervals(Intervals.of(spans.pop("time_s"), spans["real"]))
    beat = spans.pop("first")[:count, None] + torch.arange(RUN_BEATS)
    return {f"run_{name}": column[torch.arange(count)[:, None], beat] for name, column in spans.items()}


def _span(beats: AnnotatedBeats, random: Random) -> Table:
    """(SPAN_BEATS,) each, padded, and the `first` beat of the run in it."""
    length = int(random.log_uniform(*(STRIP_BEATS if random.chance(STRIP_CHANCE) else (RUN_BEATS, SPAN_BEATS))))
    anywhere = range(len(beats.time_s))
    odds = [CHANGE_CHANCE, ECTOPIC_CHANCE, 1 - CHANGE_CHANCE - ECTOPIC_CHANCE]
    among = random.choice([chosen if len(chosen) else anywhere for chosen in (*beats[-2:], anywhere)], odds)
    drawn = among[int(random.integers(len(among)))]
    start = _first_around(drawn, length, len(anywhere), random)
    time_s, allowed, af = (column[start : start + length] for column in beats[:3])
    first = _first_around(drawn - start, RUN_BEATS, len(time_s), random)

    time_s, allowed = _varied(time_s, allowed, (af == 0).all(), first, random)
    span = _as_detected(time_s, allowed, af, random)
    padding = (0, SPAN_BEATS - len(span["real"]))
    span = {name: F.pad(column, (0, 0) * (column.ndim - 1) + padding) for name, column in span.items()}
    return span | {"first": torch.tensor(first)}


def _first_around(beat: int, length: int, count: int, random: Random) -> int:
    """The first of `length` among `count` beats, such that they hold this `beat`."""
    return max(min(beat - int(random.integers(length)), count - length), 0)


def _varied(
    time_s: np.ndarray, allowed: np.ndarray, is_sinus: bool, first: int, random: Random
) -> tuple[np.ndarray, np.ndarray]:
    """The times from 0 s on, at another rate that may swing, and the classes. Ectopy is added to a sinus rhythm."""
    interval_s = np.diff(time_s, prepend=2 * time_s[0] - time_s[1]).clip(INTERVAL_S[0], 2 * INTERVAL_S[1])
    interval_s /= float(random.log_uniform(*SPEED))
    time_s = interval_s.cumsum()
    allowed = allowed.copy()
    if is_sinus and random.chance(BREATHING_CHANCE):
        interval_s *= np.exp(intervals.breathing(time_s, random))
    elif is_sinus and (allowed == NORMAL).mean() > MOSTLY_NORMAL and random.chance(PREMATURE_CHANCE):
        is_early, factor = intervals.premature_beats(len(time_s), random)
        interval_s *= factor
        allowed[is_early & (allowed == NORMAL)] = SUPRAVENTRICULAR

    if random.chance(EXERCISE_CHANCE):
        change = intervals.exercise(time_s, random)
        interval_s *= np.exp(change - change.min()) * float(random.uniform(*PEAK_INTERVAL_S)) / np.median(interval_s)
    elif is_sinus and random.chance(TACHYCARDIA_CHANCE):
        run_s = intervals.tachycardia(float(np.median(interval_s)), random)
        last = first + int(random.integers(len(run_s) + min(RUN_BEATS, len(time_s))))  # so that the run shows some
        place = last - len(run_s) + np.arange(len(run_s))
        is_inside = (place >= 0) & (place < len(time_s))
        interval_s[place[is_inside]] = run_s[is_inside]
        allowed[place[is_inside]] = SUPRAVENTRICULAR
    if (allowed == NORMAL).sum() < LEAST_SINUS_BEATS < (allowed == SUPRAVENTRICULAR).sum():
        allowed[allowed == SUPRAVENTRICULAR] = NORMAL | SUPRAVENTRICULAR
    return interval_s.cumsum(), allowed


def _as_detected(time_s: np.ndarray, allowed: np.ndarray, af: np.ndarray, random: Random) -> Table:
    """With a detector's errors: of timing, of type, and missed or invented beats."""
    time_s = time_s + (random.log_uniform(*JITTER_S) * random.normal(0, 1, len(time_s))).numpy()
    is_ventricular = allowed == VENTRICULAR
    index = np.arange(len(time_s))
    if random.chance(PULSE_CHANCE):
        index = index[~(is_ventricular & random.chance(float(random.uniform(0, 0.7)), len(index)).numpy())]
        allowed = np.full_like(allowed, ANY_CLASS)
        is_ventricular = np.zeros_like(is_ventricular)
    elif random.chance(HALVED_CHANCE):
        is_halved = abs(index - int(random.integers(len(index)))) < float(random.log_uniform(*HALVED_BEATS)) / 2
        index = index[~is_halved | (index % 2 == 0)]
    time_s = time_s[index]
    if len(index) > LEAST_BEATS and random.chance(ERRORS_CHANCE):
        time_s, source = intervals.misdetected(time_s, random)
        allowed = np.full(len(allowed) + 1, ANY_CLASS)  # whether a beat is early is no longer what its label says
        is_ventricular = np.r_[is_ventricular, False]
        af = np.r_[af, np.nan]
        index = np.r_[index, -1][source]

    flagged = is_ventricular[index] & ~random.chance(MISTYPED, len(index)).numpy()
    return {
        "real": torch.ones(len(index), dtype=torch.bool),
        "time_s": torch.from_numpy(time_s).float(),
        "p_ventricular": torch.from_numpy(flagged).float(),
        "allowed": as_classes(allowed[index]),
        "af": torch.from_numpy(af[index]).float(),
    }
