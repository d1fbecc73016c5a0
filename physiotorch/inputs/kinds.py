"""Using the beat network to decide the kinds that a channel's name, unit and shape leave in doubt."""

from typing import NamedTuple, TypeVar, cast

import numpy as np

from physiotorch.beats.result import TRUSTED
from physiotorch.inputs.synchrony import require_one_heart
from physiotorch.inputs.trials import MOST_EXCERPTS, SHORTEST_EXCERPT_S, try_as
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.guessing import Guess
from physiotorch.records.kinds import named_kinds
from physiotorch.records.labelling import Label, excerpts, with_labels
from physiotorch.records.record import outline, require_source, start_time_of
from physiotorch.records.shapes import live_excerpts

CLEAN_QUANTILE = 0.75  # a channel is judged by its better excerpts, since many are noisy most of the time
# How much more the network must trust a channel as another kind, to overrule the guess. There is a margin because a
# wide QRS or a fast pulse is trusted almost equally as an ECG and as a pulse wave.
MARGIN_OVER_SHAPE = 0.2  # if the guess came from the shape
MARGIN_OVER_NAME = 0.6  # if it came from the name, which is stronger evidence
TRIED = (Kind.ECG, Kind.PPG)  # a pressure is known by its name or unit, and never by its shape
DESCRIPTIONS = {Kind.ECG: "an ECG", Kind.PPG: "a pulse wave"}

AnySource = TypeVar("AnySource", bound=Source)


class Support(NamedTuple):
    """What speaks for a kind, when the network tries a channel as that kind. Both values are from 0 to 1."""

    trust: float = 0.0
    fibrillation: float = 0.0


def settle_kinds(source: AnySource) -> AnySource:
    """Return the same recording with every doubtful kind decided. A `Record` gives a `Record`.

    The shipped network decides, on the CPU, so that a record has the same channels for every model and device.

    Raises:
        RecordError: if the channels turn out to be separate patients or windows.
    """
    require_source(source)
    record = outline(source)
    channels = record.channels
    if not (record.may_be_several or any(channel.guess and channel.guess.is_open for channel in channels)):
        return source
    labels = {channel.name: Label.of(channel) for channel in channels}
    for channel in channels:
        if channel.guess and channel.guess.is_open:
            samples = _spread(live_excerpts(excerpts(source, channel.name)))
            guess = _decide(channel, channel.guess, samples)
            labels[channel.name] = Label(channel.name, channel.unit, guess.kind, guess)
    settled = with_labels(source, labels, start_time_of(source))
    if record.may_be_several:
        require_one_heart(settled)
    return cast(AnySource, settled)


def _decide(channel: Channel, guess: Guess, samples: list[np.ndarray]) -> Guess:
    unchanged = guess._replace(is_open=False)
    if not samples or len(samples[0]) < SHORTEST_EXCERPT_S * channel.fs:
        return unchanged
    named = [kind for kind in named_kinds(channel.name) if kind in TRIED]
    candidates = named if named and guess.kind is Kind.OTHER else TRIED
    support = {kind: _support(kind, samples, channel.fs) for kind in candidates}
    best = max(support, key=lambda kind: support[kind].trust)
    margin = MARGIN_OVER_NAME if guess.kind in named else MARGIN_OVER_SHAPE

    if support[best].trust < TRUSTED:
        return unchanged
    finding = f"the beat network finds a trustworthy rhythm in it as {DESCRIPTIONS[best]}"
    if best is guess.kind:
        return Guess(guess.kind, f"{guess.reason}, and {finding}")
    support_for_guess = max(support.get(guess.kind, Support()))  # either beats or fibrillation
    if support[best].trust - support_for_guess < margin:
        return unchanged
    return Guess(best, f"{finding}, whatever its name says" if guess.kind in named else finding)


def _spread(samples: list[np.ndarray]) -> list[np.ndarray]:
    """A few of the longest excerpts, from all over the recording."""
    length = max(map(len, samples), default=0)
    longest = [excerpt for excerpt in samples if len(excerpt) == length]
    return longest[:: max(len(longest) // MOST_EXCERPTS, 1)]


def _support(kind: Kind, samples: list[np.ndarray], fs: float) -> Support:
    trials = try_as(kind, samples, fs)
    return Support(np.quantile(trials.trust, CLEAN_QUANTILE), np.quantile(trials.fibrillation, CLEAN_QUANTILE))
