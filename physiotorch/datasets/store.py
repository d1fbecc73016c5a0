"""The window cache: each record's chosen channels at one rate, in a file from which any window is one read."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.analysis import Analyzer
from physiotorch.analysis.sections import analyses
from physiotorch.analysis.spans import WHOLE, Parts, analyze_source
from physiotorch.cache import NO_ROOM, Cache
from physiotorch.datasets.targets import Target, rasterise
from physiotorch.dsp.grid import bridge_gaps, resample_mask
from physiotorch.dsp.masked import runs
from physiotorch.dsp.resampling import interpolate, resample
from physiotorch.files import atomically, digest
from physiotorch.inputs import open_input
from physiotorch.quality.onsets import PULSATILE
from physiotorch.records import Channel, Found, Kind, Record, Source
from physiotorch.records.finding import cache_key
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.layout import Settings
from physiotorch.records.record import in_mmhg, outline, sample_at, start_time_of
from physiotorch.records.subjects import subject_of
from physiotorch.signals.rate import WINDOW_S
from physiotorch.signals.spans import read_span, span_limits

SAMPLE = np.dtype("<f4")


class CachedRecord(NamedTuple):
    """What is known of a record without reading its samples."""

    channels: list[str | None]  # the record's name for each chosen channel
    subject: str  # as the record states it, or ""
    length: int  # 0 if it lacks the channels
    gaps: list[list[int]]  # first and last + 1 of the samples that no window may hold
    quality: list[float]  # of each 6 s, if it was graded
    start_time: str  # in ISO 8601, or "" without a clock

    def outline(self, found: Found, fs: float) -> Record:
        """The record without its channels."""
        start_time = datetime.fromisoformat(self.start_time) if self.start_time else None
        return Record((), found.name.rpartition("/")[2], (), 0, self.length / fs, start_time)


@dataclass(frozen=True)
class WindowCache:
    """A record's samples are (time, channel and target) float32, with NaN where a channel is missing or flat."""

    folder: Path
    channels: tuple[str, ...]
    fs: float
    complete: bool
    grading: Analyzer | None
    targets: Sequence[Target]
    layout: Settings

    @property
    def target_names(self) -> list[str]:
        return [name for target in self.targets for name in target.names]

    def keys(self, records: Sequence[Found]) -> list[str]:
        """The names of the records' cache files. A name changes with anything that the content depends on."""
        grading = self.grading is not None and self.grading.identity()
        settings = self.channels, self.fs, self.complete, grading, self.layout
        return [
            digest(settings, cache_key(found.path), [target.identity(found) for target in self.targets])
            for found in records
        ]

    def is_to_blame(self, error: Exception) -> bool:
        """Whether the error comes from the cache's folder (full or read-only), and not from a record."""
        nearest = next(folder for folder in (self.folder, *self.folder.parents) if folder.exists())
        unwritable = not (nearest.is_dir() and os.access(nearest, os.W_OK))
        return isinstance(error, OSError) and (error.errno in NO_ROOM or unwritable)

    def look_up(self, key: str) -> CachedRecord | None:
        """None unless both of the record's files are there and whole."""
        try:
            stored = CachedRecord(**self._descriptions.get(key))
            size = (self.folder / f"{key}.bin").stat().st_size
        except (OSError, TypeError, ValueError):
            return None
        return stored if size == stored.length * self._width * SAMPLE.itemsize else None

    def read(self, key: str, first: int, count: int) -> np.ndarray:
        """(channel and target, count), with NaN signals past the record's end. A memory map would grow the RSS."""
        rows = np.zeros((self._width, count), SAMPLE)
        offset = first * self._width * SAMPLE.itemsize
        stored = np.fromfile(self.folder / f"{key}.bin", SAMPLE, rows.size, offset=offset).reshape(-1, self._width)
        rows[:, : len(stored)] = stored.T
        rows[: len(self.channels), len(stored) :] = np.nan
        return rows

    def add(self, found: Found, key: str, device: torch.device) -> CachedRecord:
        """Write a record's samples a span at a time, and then its description, which marks it as whole."""
        source = open_input(found.path, "first_row", self.layout)
        names = choose_channels(outline(source), self.channels)
        start_time = start_time_of(source)
        clock = start_time.isoformat() if start_time else ""
        stored = CachedRecord(names, subject_of(source, "", found.path), 0, [], [], clock)
        has_channels = all(names) if self.complete else any(names)
        with atomically(self.folder / f"{key}.bin") as partial, partial.open("wb") as file:
            if has_channels:
                all_stretches = [
                    stretches for target in self.targets for stretches in target.stretches(found, source, device)
                ]
                for limits in span_limits(source):
                    first, stop = (sample_at(time_s, self.fs) for time_s in limits)
                    count = stop - first
                    record = read_span(source, *limits).record
                    channels = [record[name] if name else None for name in names]
                    signal = [resampled(channel, first, count, self.fs, device) for channel in channels]
                    labels = [rasterise(stretches, first, count, self.fs) for stretches in all_stretches]
                    file.write(np.column_stack([*signal, *labels]).astype(SAMPLE).tobytes())
                    missing = np.isnan(signal).sum(0) >= (1 if self.complete else len(signal))
                    stored.gaps.extend((first + runs(missing)).tolist())
                if self.grading is not None:
                    quality = _grade(self.grading, source, list(filter(None, names)), device)
                    stored.quality.extend(quality.round(4).tolist())
                stored = stored._replace(length=stop)
        self._descriptions.write(key, stored._asdict())
        return stored

    @property
    def _descriptions(self) -> Cache:
        return Cache(self.folder, ".json")

    @property
    def _width(self) -> int:
        return len(self.channels) + len(self.target_names)


def choose_channels(record: Record, wanted: Sequence[str]) -> list[str | None]:
    """The name of the channel that each kind or name stands for. A repeated kind takes its next channel."""
    free = [channel for channel in record.channels if channel.name not in wanted or channel.name in list(Kind)]
    of_kind = {kind.value: iter([channel.name for channel in free if channel.kind is kind]) for kind in Kind}
    names: list[str | None] = []
    for word in wanted:
        if word in of_kind:
            names.append(next(of_kind[word], None))
        else:
            names.append(word if word in record else None)
    return names


def _grade(analyzer: Analyzer, source: Source, names: Sequence[str], device: torch.device) -> np.ndarray:
    """(window,) the quality of the worst of the channels `names`, from 0 to 1.

    For a PPG or an arterial pressure that is `p_good`, and 0 in a last, shorter window. For an ECG or another pressure
    it is the beat network's mean trust. Other channels are not graded.
    """
    chosen = outline(source).select(names).only(*CARDIAC)
    by_trust = [channel.name for channel in chosen.channels if channel.kind not in PULSATILE]
    spans = analyze_source(analyzer, source, device, WHOLE if by_trust else Parts.QUALITY, names)
    (analysis,) = analyses([spans], device)

    count = math.ceil(source.duration_s / WINDOW_S)
    rows = [np.ones(count), *(np.pad(p_good, (0, count - len(p_good))) for p_good in analysis.quality.p_good.numpy())]
    for name in by_trust:
        trust = analysis.beats.trust[analysis.beats.channels.index(name)].numpy()
        window = np.arange(len(trust)) // round(WINDOW_S)
        rows.append(np.bincount(window, trust, count) / np.bincount(window, minlength=count).clip(1))
    return np.min(rows, 0)


def resampled(channel: Channel | None, first: int, count: int, fs: float, device: torch.device) -> np.ndarray:
    """`count` samples at `fs` from sample `first` on, NaN where there is no signal."""
    if channel is None or len(channel.samples) < 2:
        return np.full(count, np.nan, SAMPLE)
    x = in_mmhg(channel).samples.to(device, copy=True)[None]
    start_s = first / fs - channel.start_s
    live = ~bridge_gaps(x, channel.fs, keep_flat=channel.kind not in CARDIAC)  # a capnogram, say, may really be flat
    if channel.fs > fs:
        samples = resample(x, channel.fs, fs, count, start_s)
    else:  # nothing can alias, so nothing is filtered away
        position = (torch.arange(count, dtype=torch.float64, device=device) / fs + start_s) * channel.fs
        samples = interpolate(x, position)
    has_signal = resample_mask(live, channel.fs, fs, count, start_s)
    return samples.masked_fill(~has_signal, torch.nan)[0].numpy(force=True)
