"""Columns of unequal length in a table without times. A short one either ended early, or has a lower rate."""

from physiotorch.records.layout import Layout
from physiotorch.records.shapes import shows_beats
from physiotorch.records.tracks import Tracks

SHORT_SHARE = 0.9  # of the table's length; a column at 100 Hz beside one at 125 Hz fills 0.8


def with_stated_rates(recording: Tracks, layout: Layout) -> Tracks:
    """Give each column the rate that the layout states for it."""
    if not any(layout.channel(track.name).fs for track in recording.tracks):
        return recording
    tracks = [track._replace(fs=layout.channel(track.name).fs or track.fs) for track in recording.tracks]
    return Tracks.spanning(tracks, recording.start_time)._replace(start_s=recording.start_s)


def short_column_remarks(recording: Tracks, layout: Layout) -> list[str]:
    """A warning for each short column that would show a heartbeat if it were spread over the whole recording."""
    remarks = []
    for track in recording.tracks:
        if layout.channel(track.name).fs or not len(track.places):
            continue
        spread_fs = (track.places[-1] + 1) / recording.end_s
        if spread_fs < SHORT_SHARE * track.fs and shows_beats(track.values, spread_fs):
            remarks.append(
                f"{track.name} is shorter than the table, and is taken to end early; "
                f"if its rate is {spread_fs:.4g} Hz instead, state its fs in a layout (--layout)"
            )
    return remarks
