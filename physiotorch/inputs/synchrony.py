"""Whether channels of one kind beat together. The rows of a matrix may as well be separate windows or patients."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from physiotorch.beats.result import TRUSTED
from physiotorch.inputs.trials import MOST_EXCERPTS, SHORTEST_EXCERPT_S, Trials, try_as
from physiotorch.records import Kind, Record, Source
from physiotorch.records.kinds import is_plain_name
from physiotorch.records.labelling import excerpt_crops
from physiotorch.records.record import outline

COMPARED_KINDS = (Kind.ECG, Kind.ABP, Kind.PPG)  # other pressures seldom show a clear pulse
MOST_COMPARED = 8  # channels of each kind; in a file of separate windows, the first few already differ
SAME_BEAT_S = 0.06  # a beat's delay between two channels varies by less than this
LEAST_SHARED = 0.7  # of the beats coincide in two channels of one heart; by chance, fewer usually do


def synchrony_remarks(source: Source) -> list[str]:
    """A warning if two channels have trustworthy rhythms that are not the same. Otherwise an empty list.

    Channels that are plainly named, or whose kind the user has stated, are not checked.
    """
    unsure = [channel for channel in outline(source).channels if channel.guess and not is_plain_name(channel.name)]
    by_kind = ([channel.name for channel in unsure if channel.kind is kind] for kind in COMPARED_KINDS)
    groups = [names[:MOST_COMPARED] for names in by_kind if len(names) > 1]
    if not groups or source.duration_s < SHORTEST_EXCERPT_S:
        return []

    crops = list(excerpt_crops(source, MOST_EXCERPTS))
    for names in groups:
        trials = {name: _try_channel(crops, name) for name in names}
        for first, second in pairwise(names):
            if _shared(trials[first], trials[second]) < LEAST_SHARED:
                return [
                    f"{first} and {second} do not beat together. If they are separate windows or patients, the "
                    "results mix them up: give each a file of its own, or ignore all but one in a layout (--layout)"
                ]
    return []


def _try_channel(crops: Sequence[Record], name: str) -> Trials:
    channels = [crop[name] for crop in crops]
    length = min(len(channel.samples) for channel in channels)  # crops may differ by a sample
    excerpts = [channel.samples[:length].numpy(force=True) for channel in channels]
    return try_as(channels[0].kind, excerpts, channels[0].fs)


def _shared(first: Trials, second: Trials) -> float:
    """The usual share of common beats, in the excerpts where both channels are trusted. Without any, it is 1."""
    trusted = np.flatnonzero(np.minimum(first.trust, second.trust) >= TRUSTED)
    shares = [_coinciding(first.beat_s[i], second.beat_s[i]) for i in trusted]
    return float(np.median(shares)) if shares else 1.0


def _coinciding(first_s: np.ndarray, second_s: np.ndarray) -> float:
    """The share of beats that coincide at the best constant delay. Beats that only one channel shows do not count."""
    delays_s = np.subtract.outer(first_s, second_s).ravel()
    pairs_at_delay = (np.abs(np.subtract.outer(delays_s, delays_s)) < SAME_BEAT_S).sum(-1)
    return pairs_at_delay.max() / min(len(first_s), len(second_s))
