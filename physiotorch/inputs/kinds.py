"""The one place where kinds are settled: the beat network decides those that name, unit and shape leave in doubt."""

from typing import TypeVar, cast

import numpy as np

from physiotorch.beats import TRUSTED
from physiotorch.inputs.synchrony import excerpts_to_compare, require_one_heart
from physiotorch.inputs.trials import (
    MOST_EXCERPTS,
    SHORTEST_EXCERPT_S,
    TRIED,
    Excerpts,
    Rhythms,
    Trial,
    is_doubtful,
    run_trials,
)
from physiotorch.records import Channel, Kind, Source
from physiotorch.records.guessing import Guess
from physiotorch.records.kinds import named_kinds
from physiotorch.records.labelling import ChannelLabel, excerpts, with_labels
from physiotorch.records.record import outline, require_source, start_time_of
from physiotorch.records.shapes import live_excerpts

CLEAN_QUANTILE = 0.75  # a channel is judged by its better excerpts, since many are noisy most of the time
# How much more the network must trust a channel as another kind, to overrule the guess. There is a margin because a
# wide QRS or a fast pulse is trusted almost equally as an ECG and as a pulse wave.
MARGIN_OVER_SHAPE = 0.2  # if the guess came from the shape
MARGIN_OVER_NAME = 0.6  # if it came from the name, which is stronger evidence
DESCRIPTIONS = {Kind.ECG: "an ECG", Kind.PPG: "a pulse wave"}

AnySource = TypeVar("AnySource", bound=Source)


def settle_kinds(source: AnySource) -> AnySource:
    """Return the same recording with every doubtful kind decided. A `Record` gives a `Record`.

    The shipped network decides, in one pass on the CPU, so that a record has the same channels for every model and
    device. A recording that has been settled is returned as it is.

    Raises:
        RecordError: if the channels turn out to be separate patients or windows.
    """
    require_source(source)
    record = outline(source)
    doubtful = list(filter(is_doubtful, record.channels))
    if not (doubtful or record.may_be_several):
        return source

    to_try = dict(excerpts_to_compare(source)) if record.may_be_several else {}
    for channel in doubtful:
        to_try |= _excerpts_to_decide(source, channel)
    rhythms = run_trials(record, to_try)

    labels = {channel.name: ChannelLabel.of(channel) for channel in record.channels}
    for channel in doubtful:
        guess = _decide(channel, rhythms)
        labels[channel.name] = ChannelLabel(channel.name, channel.unit, guess.kind, guess)
    settled = with_labels(source, labels, start_time_of(source))
    if record.may_be_several:
        require_one_heart(settled, rhythms)
    return cast(AnySource, settled)


def _excerpts_to_decide(source: Source, channel: Channel) -> Excerpts:
    """A few of the channel's longest live excerpts, from all over the recording, for each kind that it may have."""
    live = live_excerpts(excerpts(source, channel.name))
    length = max(map(len, live), default=0)
    if length < SHORTEST_EXCERPT_S * channel.fs:
        return {}
    longest = [excerpt for excerpt in live if len(excerpt) == length]
    spread = longest[:: max(len(longest) // MOST_EXCERPTS, 1)]
    named = [kind for kind in named_kinds(channel.name) if kind in TRIED]
    kinds = named if named and channel.kind is Kind.OTHER else TRIED
    return {Trial(channel.name, kind, "live"): spread for kind in kinds}


def _decide(channel: Channel, rhythms: Rhythms) -> Guess:
    assert channel.guess
    unchanged = channel.guess._replace(is_open=False)
    tried = {kind: rhythm for kind in TRIED if (rhythm := rhythms.get(Trial(channel.name, kind, "live")))}
    trust = {kind: np.quantile(rhythm.trust, CLEAN_QUANTILE) for kind, rhythm in tried.items()}
    best = max(trust, key=trust.__getitem__, default=None)
    if best is None or trust[best] < TRUSTED:
        return unchanged

    finding = f"the beat network finds a trustworthy rhythm in it as {DESCRIPTIONS[best]}"
    if best is channel.kind:
        return Guess(best, f"{unchanged.reason}, and {finding}")
    support_for_guess = 0.0
    if channel.kind in tried:  # either beats or fibrillation
        support_for_guess = max(trust[channel.kind], np.quantile(tried[channel.kind].fibrillation, CLEAN_QUANTILE))
    is_named = channel.kind in TRIED and channel.kind in named_kinds(channel.name)
    if trust[best] - support_for_guess < (MARGIN_OVER_NAME if is_named else MARGIN_OVER_SHAPE):
        return unchanged
    return Guess(best, f"{finding}, whatever its name says" if is_named else finding)
