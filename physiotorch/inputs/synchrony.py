"""Whether a file's channels show one heart. The rows of a matrix may as well be separate windows or patients."""

from collections.abc import Sequence

import numpy as np

from physiotorch.beats import TRUSTED
from physiotorch.beats.features import PULSE_KINDS
from physiotorch.inputs.trials import (
    MOST_EXCERPTS,
    SHORTEST_EXCERPT_S,
    TRIED,
    Excerpts,
    Rhythm,
    Rhythms,
    Trial,
    is_doubtful,
)
from physiotorch.records import Channel, Kind, Record, RecordError, Source
from physiotorch.records.kinds import CARDIAC, is_plain_name, words_of
from physiotorch.records.labelling import excerpt_crops
from physiotorch.records.layout import ONE_RECORDING_REMEDY
from physiotorch.records.record import cardiac_channels, outline, view
from physiotorch.records.tables.channels import is_ratio_of_rates

SAME_BEAT_S = 0.06  # a beat's delay between two channels varies by less than this
LONGEST_LEAD_DELAY_S = 0.3  # in a lead with a small QRS, the network may mark each P or T wave instead
LONGEST_PULSE_DELAY_S = 1.5  # of a pulse wave; monitors hold back their PPG by up to a second
LEAST_SHARED = 0.6  # of the beats coincide in two channels of one heart; by chance, fewer usually do
OUTVOTED_SHARE = 0.25  # fewer of a kind's channels than this may differ, as leads that show only a pacing spike do
MOST_PACKED = 0.9  # of the rows; the closest usual rates, 100 and 125 Hz, leave a column shorter than this
CHEST_LEAD = ("v", "mcl")  # the last word of a name whose number is a place on the chest, and no count


def excerpts_to_compare(source: Source) -> Excerpts:
    """What `require_one_heart` needs the network to see, whichever kinds the doubtful channels turn out to have."""
    if source.duration_s < SHORTEST_EXCERPT_S:
        return {}
    channels = outline(source).channels
    by_kind = {
        kind: [channel for channel in channels if channel.kind is kind or (is_doubtful(channel) and kind in TRIED)]
        for kind in CARDIAC
    }
    trials = [
        Trial(channel.name, kind, "all over")
        for kind, alike in by_kind.items()
        if len(alike) > 1 and (any(map(is_doubtful, alike)) or not _are_named_apart(alike))
        for channel in alike
    ]
    excerpts = _at_the_same_times(source, trials)
    if early := _before_the_first_ends(source):
        trials = [Trial(channel.name, kind, "early") for kind, alike in by_kind.items() for channel in alike]
        excerpts |= _at_the_same_times(early, trials)
    return excerpts


def require_one_heart(source: Source, rhythms: Rhythms) -> None:
    """Refuse a recording whose channels have trustworthy rhythms that cannot be those of one heart."""
    if source.duration_s < SHORTEST_EXCERPT_S:
        return
    packed = _packed_column(source, rhythms) if isinstance(source, Record) else ""  # any other source is mostly gaps
    if cause := packed or _separate_rows(cardiac_channels(outline(source)), rhythms):
        raise RecordError(f"{source.name}: {cause}. {ONE_RECORDING_REMEDY}")


def _at_the_same_times(source: Source, trials: Sequence[Trial]) -> dict[Trial, list[np.ndarray]]:
    crops = list(excerpt_crops(source, MOST_EXCERPTS)) if trials else []
    return {trial: [crop[trial.name].samples.numpy(force=True) for crop in crops] for trial in trials}


def _before_the_first_ends(source: Source) -> Record | None:
    """The start of a record in memory, if a channel that may be a pulse wave ends early."""
    if not isinstance(source, Record):
        return None
    pulses = [channel for channel in source.channels if channel.kind in PULSE_KINDS or is_doubtful(channel)]
    shares = np.array([_live_share(channel) for channel in pulses])
    early = shares[(shares < MOST_PACKED) & (shares * source.duration_s >= SHORTEST_EXCERPT_S)]
    return view(source, source.start_s, source.start_s + early.min() * source.duration_s) if len(early) else None


def _separate_rows(channels: Sequence[Channel], rhythms: Rhythms) -> str:
    """Only channels of one kind are compared, since a sick heart may beat without a pulse, and a pump may add some."""
    for kind in dict.fromkeys(channel.kind for channel in channels):
        alike = [channel for channel in channels if channel.kind is kind]
        if len(alike) < 2 or _are_named_apart(alike):
            continue
        by_name = {channel.name: rhythms[Trial(channel.name, kind, "all over")] for channel in alike}
        best = max(by_name, key=lambda name: by_name[name].trust.sum())
        compared = {name: both for name, rhythm in by_name.items() if (both := _shared(rhythm, by_name[best], kind))}
        apart = [name for name in compared if _are_apart(compared[name], kind)]
        if apart and len(apart) >= OUTVOTED_SHARE * len(compared):
            return (
                f"{best} and {apart[0]} do not beat together, so they seem to be separate patients or windows. "
                "Give each a file of its own, or list all but one under ignore in a layout (--layout)"
            )
    return ""


def _are_apart(shares: tuple[float, float], kind: Kind) -> bool:
    """The channel with fewer beats is judged. A pulse may miss any number, but a lead with half is another heart's."""
    return max(shares) < LEAST_SHARED or (kind is Kind.ECG and min(shares) < LEAST_SHARED * max(shares))


def _packed_column(record: Record, rhythms: Rhythms) -> str:
    """A slower pulse wave whose samples fill the first rows of a table ends early, and has beats that the others lack.

    An ECG is not suspected: in an arrest it has beats without a pulse, and then goes flat.
    """
    shares = {channel.name: _live_share(channel) for channel in record.channels}
    # An ECG fills its rows even while its leads are off.
    shares |= {
        lead.name: 1.0 for lead in record.channels if lead.kind is Kind.ECG and lead.samples[-1:].isfinite().any()
    }
    early = {channel.name: rhythms.get(Trial(channel.name, channel.kind, "early")) for channel in record.channels}
    for channel in record.only(*PULSE_KINDS).channels:
        share = shares[channel.name]
        whole = [other for other in record.channels if shares[other.name] > MOST_PACKED and other.fs == channel.fs]
        if not (whole and 0 < share < MOST_PACKED):
            continue
        compared = {other.name: _shared(early[channel.name], early[other.name], Kind.PPG) for other in whole}
        shared = {name: both for name, both in compared.items() if both}
        if any(both[0] >= LEAST_SHARED for both in shared.values()):
            continue
        # Packed, it has 1 / share times the beats of the others. The root of that lies halfway to having as many.
        faster = [name for name, both in shared.items() if both[0] < both[1] * share**0.5]
        if faster or is_ratio_of_rates(share):
            sign = f"does not beat with {faster[0]}" if faster else f"fills just {share:.3g} of the rows"
            return (
                f"{channel.name} ends early and {sign}, so its rate seems to be lower. "
                "Give it a time column or an array of its own, or list it under ignore in a layout (--layout)"
            )
    return ""


def _are_named_apart(channels: Sequence[Channel]) -> bool:
    """Whether the names are those of different leads or lines, as II and V5 are, and "ECG 1" and "ECG 2" are not.

    Neither are V1 to V4 on their own, since R gives these names to any columns.
    """
    names = [channel.name for channel in channels]
    words = list(map(words_of, names))
    are_distinct = all(words.count(each) == 1 or each.endswith(CHEST_LEAD) for each in words)
    return are_distinct and len(set(words)) > 1 and all(map(is_plain_name, names))


def _live_share(channel: Channel) -> float:
    """The share of the channel that lies before its padding, which is missing or flat. It is 0 if all is flat."""
    samples = channel.samples.numpy(force=True)
    changes = np.abs(np.diff(samples)) > 0
    if not changes.any():
        return 0.0
    is_live = changes if np.isfinite(samples[-1]) else np.isfinite(samples)
    return float(1 - is_live[::-1].argmax() / len(samples))


def _shared(first: Rhythm | None, second: Rhythm | None, kind: Kind) -> tuple[float, float] | None:
    """The share of each channel's beats that the other has too, at the one delay that fits best.

    Only the excerpts count in which both are trusted. Without any, the result is None.
    """
    if not (first and second):
        return None
    trusted = np.flatnonzero(np.minimum(first.trust, second.trust) >= TRUSTED)
    if not len(trusted):
        return None
    delays_s = np.concatenate([np.subtract.outer(first.beat_s[i], second.beat_s[i]).ravel() for i in trusted])
    longest_delay_s = LONGEST_LEAD_DELAY_S if kind is Kind.ECG else LONGEST_PULSE_DELAY_S
    tried_s = np.arange(-longest_delay_s, longest_delay_s, SAME_BEAT_S / 4)
    pairs = (np.abs(np.subtract.outer(tried_s, delays_s)) < SAME_BEAT_S).sum(-1).max()
    return pairs / sum(len(first.beat_s[i]) for i in trusted), pairs / sum(len(second.beat_s[i]) for i in trusted)
