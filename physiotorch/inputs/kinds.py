"""Using the beat network to decide the kinds that a channel's name, unit and shape leave in doubt."""

from functools import cache
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch

from physiotorch.beats import CONFIDENT
from physiotorch.beats.result import TRUSTED
from physiotorch.beats.robust import Robust
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.guessing import Guess, pulse_kind
from physiotorch.records.kinds import named_kinds
from physiotorch.records.labelling import Label, excerpts, with_labels
from physiotorch.records.record import outline, require_source, start_time_of
from physiotorch.records.shapes import LEAST_BEATS, live_excerpts
from physiotorch.signals import Signals
from physiotorch.signals.batch import pad
from physiotorch.signals.rate import CELL

MOST_EXCERPTS = 6  # about this many are tried; more would cost time whenever a file is opened
SHORTEST_EXCERPT_S = 4.0  # three beats at a slow rate
CLEAN_QUANTILE = 0.75  # a channel is judged by its better excerpts, since many are noisy most of the time
# How much more the network must trust a channel as another kind, to overrule the guess. There is a margin because a
# wide QRS or a fast pulse is trusted almost equally as an ECG and as a pulse wave.
MARGIN_OVER_SHAPE = 0.2  # if the guess came from the shape
MARGIN_OVER_NAME = 0.6  # if it came from the name, which is stronger evidence
TRIED = (Kind.ECG, Kind.PPG)  # a pressure is tried as a PPG
DESCRIPTIONS = {Kind.ECG: "an ECG", Kind.PPG: "a pulse wave"}

AnySource = TypeVar("AnySource", bound=Source)


class Trial(NamedTuple):
    """What the network makes of a channel when it is tried as one kind. Both values are from 0 to 1."""

    trust: float = 0.0  # in the beats that it finds
    fibrillation: float = 0.0  # the probability of ventricular fibrillation, in which a real ECG has no beats


def settle_kinds(source: AnySource) -> AnySource:
    """Return the same recording with every doubtful kind decided. A `Record` gives a `Record`.

    The shipped network decides, on the CPU, so that a record has the same channels for every model and device.
    """
    require_source(source)
    channels = outline(source).channels
    if not any(channel.guess and channel.guess.is_open for channel in channels):
        return source
    labels = {channel.name: Label.of(channel) for channel in channels}
    for channel in channels:
        if channel.guess and channel.guess.is_open:
            samples = _spread(live_excerpts(excerpts(source, channel.name)))
            guess = _decide(channel, channel.guess, samples)
            labels[channel.name] = Label(channel.name, channel.unit, guess.kind, guess)
    return cast(AnySource, with_labels(source, labels, start_time_of(source)))


def _decide(channel: Channel, guess: Guess, samples: list[np.ndarray]) -> Guess:
    unchanged = guess._replace(is_open=False)
    if not samples or len(samples[0]) < SHORTEST_EXCERPT_S * channel.fs:
        return unchanged
    named = [kind for kind in named_kinds(channel.name) if kind in TRIED]
    candidates = named if named and guess.kind is Kind.OTHER else TRIED
    trials = {kind: _try_as(kind, samples, channel.fs) for kind in candidates}
    best = max(trials, key=lambda kind: trials[kind].trust)
    guessed = Kind.PPG if guess.kind is Kind.ABP else guess.kind
    margin = MARGIN_OVER_NAME if guessed in named else MARGIN_OVER_SHAPE

    if trials[best].trust < TRUSTED:
        return unchanged
    finding = f"the beat network finds a trustworthy rhythm in it as {DESCRIPTIONS[best]}"
    if best is guessed:
        return Guess(guess.kind, f"{guess.reason}, and {finding}")
    support_for_guess = max(trials.get(guessed, Trial()))  # either beats or fibrillation
    if trials[best].trust - support_for_guess < margin:
        return unchanged
    kind = best if best is Kind.ECG or best in named else pulse_kind(channel.unit, samples)
    return Guess(kind, f"{finding}, whatever its name says" if guessed in named else finding)


def _spread(samples: list[np.ndarray]) -> list[np.ndarray]:
    """A few of the longest excerpts, from all over the recording."""
    length = max(map(len, samples), default=0)
    longest = [excerpt for excerpt in samples if len(excerpt) == length]
    return longest[:: max(len(longest) // MOST_EXCERPTS, 1)]


@torch.inference_mode()
def _try_as(kind: Kind, samples: list[np.ndarray], fs: float) -> Trial:
    signals = Signals.from_tensor(torch.from_numpy(np.stack(samples))[:, None], [kind], fs)
    padded = pad(signals, -signals.samples.shape[-1] % CELL)  # to a whole number of cells
    marks = _shipped_method().find(padded).marks
    assert marks.trust is not None
    assert marks.p_fibrillation is not None
    seconds = int(len(samples[0]) / fs)
    has_beats = (marks.kept & (marks.confidence >= CONFIDENT)).sum(-1) >= LEAST_BEATS
    trust = marks.trust[:, 0, :seconds].mean(-1) * has_beats
    fibrillation = marks.p_fibrillation[:, :seconds].mean(-1)
    return Trial(float(trust.quantile(CLEAN_QUANTILE)), float(fibrillation.quantile(CLEAN_QUANTILE)))


@cache
def _shipped_method() -> Robust:
    return Robust.choose(None)
