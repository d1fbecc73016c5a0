"""Columns of unequal length in a table without times. A short one either ended early, or has a lower rate."""

import math

from physiotorch.records.kinds import CARDIAC, Kind, named_kind
from physiotorch.records.layout import Layout
from physiotorch.records.notes import Notes
from physiotorch.records.shapes import excerpts_of, is_ramp, is_stepwise, live_excerpts, shows_beats
from physiotorch.records.tracks import Track, Tracks

SAME_DURATION = 0.01  # signals whose durations differ by less than this share can have the same rate
SAME_END_S = 1.0  # and so can columns that end this close together, as a monitor's last packets do
RATE_RATIOS = (1 / 10, 1 / 8, 1 / 5, 1 / 4, 1 / 3, 2 / 5, 1 / 2, 4 / 5)  # between usual rates, such as 100 and 250 Hz
SAME_RATIO = 0.002  # so close that a column which ends at a random time fits one of them once in a hundred


def is_ratio_of_rates(share: float) -> bool:
    """Whether a column that fills this share of the rows would last as long as the table at a usual lower rate."""
    return any(math.isclose(share, ratio, rel_tol=SAME_RATIO) for ratio in RATE_RATIOS)


def with_stated_rates(recording: Tracks, layout: Layout) -> Tracks:
    """Give each column the rate that the layout states for it."""
    if not any(layout.channel(track.name).fs for track in recording.tracks):
        return recording
    tracks = [track._replace(fs=layout.channel(track.name).fs or track.fs) for track in recording.tracks]
    return Tracks.spanning(tracks, recording.start_time)._replace(start_s=recording.start_s)


def without_short_columns(recording: Tracks, fs: float, layout: Layout, notes: Notes) -> Tracks:
    """Leave out the columns that stop early, unless the layout or their empty rows show their rate.

    `fs` is the table's rate, which is that of its longest waveform.
    """
    filled = [track for track in recording.tracks if len(track.places)]
    if not filled:
        return recording
    end_s = max(map(_end_s, filled))
    waves_end_s = max(map(_end_s, filter(_is_waveform, filled)), default=end_s)
    if not is_ratio_of_rates(waves_end_s / end_s):  # a marker or a counter may just run on
        end_s = waves_end_s
    stated_end_s = max(map(_end_s, with_stated_rates(recording._replace(tracks=filled), layout).tracks))
    too_early_s = min(end_s, stated_end_s) - max(SAME_DURATION * end_s, SAME_END_S)
    for track in filled:
        if track.fs == fs and _end_s(track) < too_early_s and not layout.channel(track.name).fs:
            spread_fs = fs * _end_s(track) / end_s
            notes.skipped[track.name] = "it is shorter than the table, so its rate is not known"
            if named_kind(track.name) in CARDIAC or any(shows_beats(track.values, hz) for hz in (fs, spread_fs)):
                notes.remarks.append(
                    f"{track.name} is left out: {notes.skipped[track.name]}. State its fs in a layout (--layout): "
                    f"{spread_fs:.4g} if it lasts as long as the others, or {fs:g} if it ends early"
                )
    return recording._replace(tracks=[track for track in recording.tracks if track.name not in notes.skipped])


def _is_waveform(track: Track) -> bool:
    if named_kind(track.name) in (*CARDIAC, Kind.OTHER):
        return True
    live = live_excerpts(excerpts_of(track.values, track.fs))
    return bool(live) and not (is_stepwise(live, track.fs) or is_ramp(live))


def _end_s(track: Track) -> float:
    return (track.places[-1] + 1) / track.fs
