"""Channels that may have gaps, as values with their sample indices ("places"), and the source that they make."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.records.kinds import Kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.notes import ReadRequest
from physiotorch.records.record import Channel, Record, Source, altered, clamp_span, sample_at, unique_names
from physiotorch.records.shapes import excerpts_of

GAP_S = 60.0  # the resolution at which a source notes where it has samples
# Tracks become float32 samples, with NaN in their gaps, only crop by crop if both of these hold.
MANY_SAMPLES = 10_000_000  # there would be more samples than this
COMPACT_SHARE = 0.6  # the tracks take less than this share of those samples' memory, as sparse ones and int16 do
JITTER_S = 0.1  # a packet that is due within this time follows the one before it


class Track(NamedTuple):
    """A channel's values with a place for each, or in blocks of consecutive samples with a place for each block."""

    name: str
    unit: str
    fs: float
    places: np.ndarray  # (n,) or (block,), increasing, in samples from second 0
    values: np.ndarray  # (n,) of any numeric type
    lengths: np.ndarray | None = None  # (block,)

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

    @classmethod
    def of_blocks(
        cls, name: str, unit: str, fs: float, starts_s: np.ndarray, lengths: np.ndarray, values: np.ndarray
    ) -> "Track":
        """Make a track from blocks that lie end to end in `values`. Those that follow without a break become one."""
        breaks_s = np.diff(starts_s) - lengths[:-1] / fs
        if (breaks_s < -JITTER_S - 1 / fs).any():
            raise ValueError(f"the blocks of {name} overlap in time, by up to {-breaks_s.min():g} s")
        firsts = np.flatnonzero(np.r_[True, ~np.isclose(breaks_s, 0)])
        places = np.rint(starts_s[firsts] * fs).astype(np.int64)
        return cls(name, unit, fs, places, values, np.add.reduceat(lengths, firsts))

    @property
    def last_places(self) -> np.ndarray:
        return self.places if self.lengths is None else self.places + self.lengths - 1

    def channel(self, start_s: float, end_s: float) -> Channel:
        """The samples with `start_s <= t < end_s`, and NaN in the gaps. The channel has no kind yet."""
        first = sample_at(start_s, self.fs)
        stop = sample_at(end_s, self.fs)
        samples = np.full(stop - first, np.nan, np.float32)
        with np.errstate(over="ignore"):
            for places, values in self._pieces(first, stop):
                samples[places] = values
        # `Channel` would check a copy, and a long record may not fit in memory twice.
        finite = torch.from_numpy(samples).nan_to_num_(nan=np.nan, posinf=np.nan, neginf=np.nan)
        return altered(Channel(self.name, Kind.OTHER, self.fs, torch.empty(0), self.unit, first), samples=finite)

    def _pieces(self, first: int, stop: int) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """The values from place `first` to `stop`, with their places counted from `first`."""
        inside = slice(self.last_places.searchsorted(first), self.places.searchsorted(stop))
        if self.lengths is None:
            yield self.places[inside] - first, self.values[inside]
            return
        blocks = np.split(self.values, self.lengths.cumsum()[:-1])
        for place, block in zip(self.places[inside] - first, blocks[inside], strict=True):
            values = block[max(-place, 0) : stop - first - place]
            yield slice(max(place, 0), max(place, 0) + len(values)), values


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
        last_s = max(track.last_places[-1] / track.fs for track in filled)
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
        channels = tuple(track.channel(start_s, end_s) for track in self.tracks)
        return Record(channels, self.name, self.comments, start_s, end_s, self.start_time)

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        (track,) = (track for track in self.tracks if track.name == name)
        return (excerpt.astype(np.float32) for excerpt in excerpts_of(track.values, track.fs))


def join_tracks(request: ReadRequest, recording: Tracks, comments: tuple[str, ...] = ()) -> Source:
    """Make a `Record`, or a `TrackSource` if that takes much less memory. The channels have no kind yet."""
    tracks, start_s, end_s, start_time, _ = recording
    rates_hz = [track.fs for track in tracks]
    check_extent(request.path, rates_hz, end_s - start_s)
    names = unique_names(track.name for track in tracks)
    tracks = [track._replace(name=name) for track, name in zip(tracks, names, strict=True)]

    samples = sum(rates_hz) * (end_s - start_s)
    track_bytes = sum(track.places.nbytes + track.values.nbytes for track in tracks)
    is_compact = samples > MANY_SAMPLES and track_bytes < COMPACT_SHARE * samples * np.float32().nbytes
    held_s = _held_s(tracks) if is_compact else None
    source = TrackSource(request.path, request.name, comments, start_s, end_s, start_time, tracks, held_s)
    return source if is_compact else source.crop(start_s, end_s)


def _held_s(tracks: Sequence[Track]) -> np.ndarray:
    """The (step, 2) starts and ends of the steps of `GAP_S` in which any track has a value."""
    steps = []
    for track in tracks:
        firsts = track.places // (GAP_S * track.fs)
        if track.lengths is None:
            steps.append(np.unique(firsts))
        else:
            lasts = track.last_places // (GAP_S * track.fs)
            steps += [np.arange(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]
    return GAP_S * (np.unique(np.concatenate(steps))[:, None] + [0, 1])
