"""Channels as values with their sample indices ("places"), as tables, arrays and Vital Recorder files give them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.records.kinds import Kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.notes import Request
from physiotorch.records.record import Channel, Record, Source, clamp_span, sample_at, unique_names
from physiotorch.records.shapes import excerpts_of

GAP_S = 60.0  # the resolution at which a sparse recording notes where it has samples
# A recording is sparse, and its gaps are not filled in memory, if both of these hold.
SPARSE_SHARE = 0.2  # less than this share of its samples is present
SPARSE_SAMPLES = 10_000_000  # it would have more samples than this with the gaps filled
JITTER_S = 0.1  # a packet that is due within this time follows the one before it


class Track(NamedTuple):
    name: str
    unit: str
    fs: float
    places: np.ndarray  # (n,) increasing, in samples from second 0
    values: np.ndarray  # (n,)

    @classmethod
    def averaged(cls, name: str, unit: str, fs: float, places: np.ndarray, values: np.ndarray) -> "Track":
        """Make a track from `places` in any order. Values that fall on one sample are averaged."""
        if not (places[1:] > places[:-1]).all():
            places, sample = np.unique(places, return_inverse=True)
            values = np.bincount(sample, values) / np.bincount(sample)
        with np.errstate(over="ignore"):
            return cls(name, unit, fs, places, np.require(values, np.float32, ["C_CONTIGUOUS", "WRITEABLE"]))

    @classmethod
    def of_packets(
        cls, name: str, unit: str, fs: float, times_s: Sequence[float], packets: Sequence[np.ndarray]
    ) -> "Track":
        """Make a track from packets of samples in time order. `times_s` has the time of each packet's first sample."""
        places = []
        due = -np.inf
        for time_s, packet in zip(times_s, packets, strict=True):
            first = round(time_s * fs)
            if abs(first - due) < JITTER_S * fs:
                first = int(due)
            due = first + len(packet)
            places.append(np.arange(first, due))
        values = np.concatenate(packets)
        present = np.isfinite(values)
        return cls.averaged(name, unit, fs, np.concatenate(places)[present], values[present])


class Tracks(NamedTuple):
    """The tracks of one recording, and its span."""

    tracks: Sequence[Track]
    start_s: float
    end_s: float
    start_time: datetime | None  # of second 0
    zero_s: float = 0.0  # what the file itself calls second 0, which aligns the parts of one file

    @classmethod
    def spanning(cls, tracks: Sequence[Track], start_time: datetime | None) -> "Tracks":
        """Span from the first sample to the last, which lasts for one step of the fastest track."""
        filled = [track for track in tracks if len(track.places)]
        if not filled:
            raise ValueError("the file holds no signal")
        start_s = min(track.places[0] / track.fs for track in filled)
        last_s = max(track.places[-1] / track.fs for track in filled)
        return cls(tracks, float(start_s), float(last_s + min(1 / track.fs for track in filled)), start_time)


@dataclass(frozen=True, eq=False, repr=False)
class TrackSource:
    """A source made of tracks. Its gaps take no memory until they are cropped."""

    path: Path
    name: str
    comments: tuple[str, ...]
    start_s: float
    end_s: float
    start_time: datetime | None
    tracks: Sequence[Track]
    held_s: np.ndarray | None

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    def crop(self, start_s: float, end_s: float) -> Record:
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self.path, [track.fs for track in self.tracks], end_s - start_s)
        channels = []
        for name, unit, fs, places, values in self.tracks:
            first = sample_at(start_s, fs)
            stop = sample_at(end_s, fs)
            inside = slice(*places.searchsorted([first, stop]))
            if inside.stop - inside.start == stop - first:
                samples = values[inside]  # a `Channel` copies it
            else:
                samples = np.full(stop - first, np.nan, np.float32)
                samples[places[inside] - first] = values[inside]
            channels.append(Channel(name, Kind.OTHER, fs, torch.from_numpy(samples), unit, first))
        return Record(tuple(channels), self.name, self.comments, start_s, end_s, self.start_time)

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        (track,) = (track for track in self.tracks if track.name == name)
        return excerpts_of(track.values, track.fs)


def join_tracks(request: Request, recording: Tracks, comments: tuple[str, ...] = ()) -> Source:
    """Make a `Record`, or a `TrackSource` if it would be mostly gaps. The channels have no kind yet."""
    tracks, start_s, end_s, start_time, _ = recording
    rates_hz = [track.fs for track in tracks]
    check_extent(request.path, rates_hz, end_s - start_s)
    names = unique_names(track.name for track in tracks)
    tracks = [track._replace(name=name) for track, name in zip(tracks, names, strict=True)]

    full_size = sum(rates_hz) * (end_s - start_s)
    is_sparse = full_size > SPARSE_SAMPLES and sum(len(track.places) for track in tracks) < SPARSE_SHARE * full_size
    held_s = _held_s(tracks) if is_sparse else None
    source = TrackSource(request.path, request.name, comments, start_s, end_s, start_time, tracks, held_s)
    return source if is_sparse else source.crop(start_s, end_s)


def _held_s(tracks: Sequence[Track]) -> np.ndarray:
    steps = [np.unique(track.places // (GAP_S * track.fs)) for track in tracks]
    return GAP_S * (np.unique(np.concatenate(steps))[:, None] + [0, 1])
