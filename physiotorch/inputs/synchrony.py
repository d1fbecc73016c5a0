"""Whether a file's channels show one heart. The rows of a matrix may as well be separate windows or patients."""

from collections.abc import Sequence

import numpy as np

from physiotorch.beats.result import TRUSTED
from physiotorch.inputs.trials import MOST_EXCERPTS, SHORTEST_EXCERPT_S, Trials, try_as
from physiotorch.records import Channel, Kind, Record, RecordError, Source
from physiotorch.records.kinds import is_plain_name, words_of
from physiotorch.records.labelling import excerpt_crops
from physiotorch.records.layout import ONE_RECORDING_REMEDY
from physiotorch.records.record import cardiac_channels, outline

SAME_BEAT_S = 0.06  # a beat's delay between two channels varies by less than this
LONGEST_LEAD_DELAY_S = 0.12  # between two leads: the length of a wide QRS
LONGEST_PULSE_DELAY_S = 1.5  # of a pulse wave; monitors hold back their PPG by up to a second
LEAST_SHARED = 0.6  # of the beats coincide in two channels of one heart; by chance, fewer usually do
OUTVOTED_SHARE = 0.25  # fewer of a kind's channels than this may differ, as leads that show only a pacing spike do
CHEST_LEAD = ("v", "mcl")  # the last word of a name whose number is a place on the chest, and no count


def require_one_heart(source: Source) -> None:
    """Refuse a recording whose channels have trustworthy rhythms that cannot be those of one heart."""
    channels = cardiac_channels(outline(source))
    if len(channels) < 2 or source.duration_s < SHORTEST_EXCERPT_S:
        return
    crops = list(excerpt_crops(source, MOST_EXCERPTS))
    if cause := _separate_rows(channels, crops) or _packed_column(channels, crops):
        raise RecordError(f"{source.name}: {cause}. {ONE_RECORDING_REMEDY}")


def _separate_rows(channels: Sequence[Channel], crops: Sequence[Record]) -> str:
    """Only channels of one kind are compared, since a sick heart may beat without a pulse, and a pump may add some."""
    for kind in dict.fromkeys(channel.kind for channel in channels):
        names = [channel.name for channel in channels if channel.kind is kind]
        if len(names) < 2 or _are_named_apart(names):
            continue
        trials = {name: _try_channel(crops, name) for name in names}
        best = max(names, key=lambda name: trials[name].trust.sum())
        longest_delay_s = LONGEST_LEAD_DELAY_S if kind is Kind.ECG else LONGEST_PULSE_DELAY_S
        shares = {name: _shared(trials[name], trials[best], longest_delay_s) for name in names}
        of_both = (
            min if kind is Kind.ECG else max
        )  # every lead shows each beat, but a weak pulse may not reach a finger
        compared = {name: of_both(share) for name, share in shares.items() if share}
        apart = [name for name in compared if compared[name] < LEAST_SHARED]
        if apart and len(apart) >= OUTVOTED_SHARE * len(compared):
            return (
                f"{best} and {apart[0]} do not beat together, so they seem to be separate patients or windows. "
                "Give each a file of its own, or list all but one under ignore in a layout (--layout)"
            )
    return ""


def _packed_column(channels: Sequence[Channel], crops: Sequence[Record]) -> str:
    """A slower pulse wave whose samples fill the first rows of a table ends early, and has beats that the others lack.

    An ECG is not suspected: in an arrest it has beats without a pulse, and then goes flat.
    """
    whole = {channel.name: channel.kind for channel in channels if _is_live_at_the_end(crops[-1][channel.name])}
    short = [channel.name for channel in channels if channel.kind not in (Kind.ECG, *whole.values())]
    if not (short and whole):
        return ""
    trials = {name: _try_channel(crops, name) for name in [*short, *whole]}
    best = max(whole, key=lambda name: trials[name].trust.sum())
    for name in short:
        if (share := _shared(trials[name], trials[best], LONGEST_PULSE_DELAY_S)) and share[0] < LEAST_SHARED:
            return (
                f"{name} ends early and does not beat with {best}, so its rate seems to be lower. "
                "Give it a time column or an array of its own, or list it under ignore in a layout (--layout)"
            )
    return ""


def _are_named_apart(names: Sequence[str]) -> bool:
    """Whether the names are those of different leads or lines, as II and V5 are, and "ECG 1" and "ECG 2" are not."""
    words = list(map(words_of, names))
    are_distinct = all(words.count(each) == 1 or each.endswith(CHEST_LEAD) for each in words)
    return are_distinct and all(map(is_plain_name, names))


def _is_live_at_the_end(channel: Channel) -> bool:
    last_second = channel.samples[-round(channel.fs) :]
    return len(last_second[last_second.isfinite()].unique()) > 1


def _try_channel(crops: Sequence[Record], name: str) -> Trials:
    channels = [crop[name] for crop in crops]
    length = min(len(channel.samples) for channel in channels)  # crops may differ by a sample
    excerpts = [channel.samples[:length].numpy(force=True) for channel in channels]
    return try_as(channels[0].kind, excerpts, channels[0].fs)


def _shared(first: Trials, second: Trials, longest_delay_s: float) -> tuple[float, float] | None:
    """The share of each channel's beats that the other has too, at the one delay that fits best.

    Only the excerpts count in which both are trusted. Without any, the result is None.
    """
    trusted = np.flatnonzero(np.minimum(first.trust, second.trust) >= TRUSTED)
    if not len(trusted):
        return None
    delays_s = np.concatenate([np.subtract.outer(first.beat_s[i], second.beat_s[i]).ravel() for i in trusted])
    tried_s = np.arange(-longest_delay_s, longest_delay_s, SAME_BEAT_S / 4)
    pairs = (np.abs(np.subtract.outer(tried_s, delays_s)) < SAME_BEAT_S).sum(-1).max()
    return pairs / sum(len(first.beat_s[i]) for i in trusted), pairs / sum(len(second.beat_s[i]) for i in trusted)
