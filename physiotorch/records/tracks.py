"""Recordings that come as samples with their places, as tables and Vital Recorder's files do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.records.kinds import Kind, chosen_kinds, infer_kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.record import Channel, Record, Source, clamp_span, sample_at, unique_names
from physiotorch.records.shapes import excerpt_slices

GAP_S = 60.0
SPARSE_SHARE, SPARSE_SAMPLES = 0.2, 10_000_000  # a recording with less signal, and more time, is not filled out


class Track(NamedTuple):
    name: str
    unit: str
    fs: float
    places: np.ndarray  # (n,) increasing, in samples from second 0
    values: np.ndarray  # (n,)

    @classmethod
    def averaged(cls, name: str, unit: str, fs: float, places: np.ndarray, values: np.ndarray) -> "Track":
        """From `places` in any order. Values that fall on one sample are averaged."""
        if not (np.diff(places) > 0).all():
            places, sample = np.unique(places, return_inverse=True)
            values = np.bincount(sample, values) / np.bincount(sample)
        with np.errstate(over="ignore"):
            return cls(name, unit, fs, places, values.astype(np.float32))


@dataclass(frozen=True, eq=False, repr=False)
class TrackSource:
    """Its gaps take no memory until they are cropped."""

    path: Path
    name: str
    comments: tuple[str, ...]
    start_s: float
    end_s: float
    start_time: datetime | None
    tracks: Sequence[Track]
    kinds: Sequence[Kind]
    held_s: np.ndarray

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    def crop(self, start_s: float, end_s: float) -> Record:
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self.path, [track.fs for track in self.tracks], end_s - start_s)
        channels = []
        for (name, unit, fs, places, values), kind in zip(self.tracks, self.kinds, strict=True):
            first, stop = sample_at(start_s, fs), sample_at(end_s, fs)
            samples, own = np.full(stop - first, np.nan, np.float32), slice(*places.searchsorted([first, stop]))
            samples[places[own] - first] = values[own]
            channels.append(Channel(name, kind, fs, torch.from_numpy(samples), unit, first))
        return Record(tuple(channels), self.name, self.comments, start_s, end_s, self.start_time)

    def __repr__(self) -> str:
        return f"TrackSource({self.name!r}, {self.duration_s:g} s: {', '.join(own.name for own in self.tracks)})"


def join_tracks(
    path: Path,
    name: str,
    tracks: Sequence[Track],
    limits_s: tuple[float, float],
    start_time: datetime | None,
    kinds: Mapping[str, str] | None,
    comments: tuple[str, ...] = (),
) -> Source:
    """A `Record`, unless it would be mostly gaps."""
    rates_hz, names = [track.fs for track in tracks], unique_names(track.name for track in tracks)
    check_extent(path, rates_hz, limits_s[1] - limits_s[0])
    tracks = [track._replace(name=own) for track, own in zip(tracks, names, strict=True)]
    chosen = chosen_kinds(kinds, names, str(path))
    all_kinds = [chosen.get(track.name) or _kind_of(track) for track in tracks]
    source = TrackSource(path, name, comments, *limits_s, start_time, tracks, all_kinds, _held_s(tracks))
    room = sum(rates_hz) * source.duration_s
    sparse = room > SPARSE_SAMPLES and sum(len(track.places) for track in tracks) < SPARSE_SHARE * room
    return source if sparse else source.crop(*limits_s)


def _kind_of(track: Track) -> Kind:
    excerpts = (track.values[part] for part in excerpt_slices(len(track.values), track.fs))
    return infer_kind(track.name, track.unit, track.fs, excerpts)


def _held_s(tracks: Sequence[Track]) -> np.ndarray:
    steps = [np.unique(track.places // (GAP_S * track.fs)) for track in tracks]
    return GAP_S * (np.unique(np.concatenate(steps))[:, None] + [0, 1])
