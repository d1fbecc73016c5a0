"""The shipped beat network, tried on short excerpts of single channels. All of a recording's make one batch."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch

from physiotorch.batching import map_nested
from physiotorch.beats import CONFIDENT
from physiotorch.beats.detector import BeatDetector
from physiotorch.records import Channel, Kind, Record
from physiotorch.records.shapes import LEAST_BEATS
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS
from physiotorch.signals.spans import Span, map_spans

MOST_EXCERPTS = 6  # about this many are tried; more would cost time whenever a file is opened
SHORTEST_EXCERPT_S = 4.0  # three beats at a slow rate
TRIED = (Kind.ECG, Kind.PPG)  # the kinds that a doubtful channel may have; a pressure is known by its name or unit


class Trial(NamedTuple):
    """A channel, tried as a kind."""

    name: str
    kind: Kind
    # Where its excerpts lie: where it has a signal; or at the same times in all channels, either all over the
    # recording or before the first of them ends.
    where: Literal["live", "all over", "early"]


class Rhythm(NamedTuple):
    """What the network finds in each excerpt of a trial."""

    beat_s: list[np.ndarray]  # the confident beats, from the excerpt's start
    trust: np.ndarray  # from 0 to 1; it is 0 where the beats are too few to show a rhythm
    fibrillation: np.ndarray  # the probability of ventricular fibrillation, in which a real ECG has no beats


Excerpts = Mapping[Trial, Sequence[np.ndarray]]
Rhythms = Mapping[Trial, Rhythm]


def is_doubtful(channel: Channel) -> bool:
    return bool(channel.guess and channel.guess.is_open)


@torch.inference_mode()
def run_trials(channels: Record, excerpts: Excerpts) -> Rhythms:
    """Look for beats in the excerpts of these `channels`, on the CPU."""

    def span(trial: Trial, samples: np.ndarray) -> Span:
        channel = Channel(trial.name, trial.kind, channels[trial.name].fs, torch.tensor(samples))
        return Span.whole(Record((channel,), channels.name, (), 0.0, len(samples) / channel.fs))

    spans = [[span(trial, samples) for samples in of_trial] for trial, of_trial in excerpts.items()]
    rows = map_nested(lambda flat: map_spans(_rhythm_of_each, flat, torch.device("cpu")), spans)
    by_field = (zip(*of_trial, strict=True) for of_trial in rows)
    rhythms = [Rhythm(list(beat_s), np.array(trust), np.array(vf)) for beat_s, trust, vf in by_field]
    return dict(zip(excerpts, rhythms, strict=True))


def _rhythm_of_each(spans: list[Span], signals: Signals) -> Iterator[tuple[np.ndarray, float, float]]:
    beats = BeatDetector.choose(None).detect(signals, with_types=False).beats
    is_beat = beats.kept & (beats.confidence >= CONFIDENT)
    for item, span in enumerate(spans):
        seconds = slice(int(span.end_s))
        beat_s = beats.position[item, is_beat[item]].numpy() / FS
        trust = beats.trust[item, 0, seconds].mean() * (len(beat_s) >= LEAST_BEATS)
        yield beat_s, float(trust), float(beats.p_fibrillation[item, seconds].mean())
