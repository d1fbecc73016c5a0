"""A WFDB record on disk. An ordinary record is treated as a multi-segment record of one segment."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from physiotorch.records.errors import RecordError
from physiotorch.records.kinds import Kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.record import Channel, Record, clamp_span, sample_at, view
from physiotorch.records.shapes import excerpt_slices
from physiotorch.records.units import unit_factor
from physiotorch.records.wfdb.formats import SignalFile
from physiotorch.records.wfdb.header import NO_FILE, Header, Signal, read_header


@dataclass(frozen=True)
class Segment:
    """Frames `start` to `stop` of a record, with the file and the channel names of each group of signals."""

    start: int
    stop: int
    files: tuple[tuple[SignalFile, tuple[str, ...]], ...]

    @property
    def signals(self) -> dict[str, Signal]:
        return {name: signal for file, names in self.files for name, signal in zip(names, file.signals, strict=True)}

    def read(self, start: int, stop: int) -> Iterator[tuple[str, int, np.ndarray]]:
        """Yield name, first frame and samples of what each signal has in the record's frames `start` to `stop`."""
        start = max(start, self.start)
        stop = min(stop, self.stop)
        if start >= stop:
            return
        for file, names in self.files:
            # A skewed signal is stored that many samples late.
            skew_frames = max(math.ceil(signal.skew / signal.per_frame) for signal in file.signals)
            last = min(stop + skew_frames, self.stop)
            stored = file.read(start - self.start, last - self.start)
            for name, signal, values in zip(names, file.signals, stored, strict=True):
                yield name, start, values[signal.skew :][: (stop - start) * signal.per_frame]


class WfdbSource:
    """A record whose headers and file lengths have been checked, and whose samples are read crop by crop."""

    start_s = 0.0

    def __init__(self, path: Path) -> None:
        header = read_header(path.absolute())  # crops may come after a change of directory
        self.name = path.stem
        self.comments = header.comments
        self.start_time = header.start_time
        self._frame_rate = header.frame_rate
        if header.segments:
            self._segments, self._signals, self._frames = _open_segments(header)
        else:
            whole = _open_segment(header, 0, header.frames)
            self._segments = [whole]
            self._frames = whole.stop
            self._signals = dict(zip(header.names, header.signals, strict=True))
        if not self._signals:
            raise RecordError(f"{path}: the header lists no signals")
        self.end_s = self.duration_s = self._frames / self._frame_rate
        held_frames = [(segment.start, segment.stop) for segment in self._segments if segment.files]
        self.held_s = np.reshape(held_frames, (-1, 2)) / self._frame_rate
        self._path = path
        self._rates_hz = [self._fs(signal) for signal in self._signals.values()]
        check_extent(path, self._rates_hz, self.duration_s)

    def crop(self, start_s: float, end_s: float) -> Record:
        """Read the samples with `start_s <= t < end_s`."""
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self._path, self._rates_hz, end_s - start_s)
        start = max(0, sample_at(start_s, self._frame_rate) - 1)  # the frame before may reach into the span
        stop = min(sample_at(end_s, self._frame_rate) + 1, self._frames)
        empty = end_s == start_s
        samples = self._read(start, start if empty else stop)
        channels = []
        for name, signal in self._signals.items():
            fs = self._fs(signal)
            values = torch.from_numpy(samples.pop(name))
            first = sample_at(start_s, fs) if empty else start * signal.per_frame
            channels.append(Channel(name, Kind.OTHER, fs, values, signal.unit, first))
        return view(Record(tuple(channels), self.name, self.comments, start_s, end_s, self.start_time), start_s, end_s)

    def _fs(self, signal: Signal) -> float:
        return self._frame_rate * signal.per_frame

    def _read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        samples = {
            name: np.full((stop - start) * signal.per_frame, np.nan, np.float32)
            for name, signal in self._signals.items()
        }
        first, last = (bisect_right(self._segments, frame, key=lambda segment: segment.stop) for frame in (start, stop))
        for segment in self._segments[first : last + 1]:
            for name, frame, values in segment.read(start, stop):
                offset = (frame - start) * self._signals[name].per_frame
                samples[name][offset:][: len(values)] = values
        return samples

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        """Excerpts spread over the segments that hold a channel, as if those were joined end to end."""
        holders = [segment for segment in self._segments if name in segment.signals]
        edges = np.cumsum([0] + [segment.stop - segment.start for segment in holders]).tolist()
        for part in excerpt_slices(edges[-1], self._frame_rate):
            index = bisect_right(edges, part.start) - 1
            shift = holders[index].start - edges[index]
            pieces = holders[index].read(part.start + shift, part.stop + shift)
            yield from (values for channel, _, values in pieces if channel == name)


def _open_segment(header: Header, start: int, frames: int | None) -> Segment:
    by_file: dict[str, dict[str, Signal]] = {}
    for name, signal in zip(header.names, header.signals, strict=True):
        if not signal.is_null:
            by_file.setdefault(signal.file, {})[name] = signal
    files = tuple(
        (SignalFile(header.path.parent / file, tuple(signals.values())), tuple(signals))
        for file, signals in by_file.items()
    )
    held_frames = min((file.check(frames) for file, _ in files), default=frames or 0)
    return Segment(start, start + held_frames, files)


def _open_segments(header: Header) -> tuple[list[Segment], dict[str, Signal], int]:
    """The segments that hold samples, a description of each channel, and the frames of the whole record."""
    listed = [header.segment_path(name) for name, _ in header.segments if name != NO_FILE]
    if missing := [path.name for path in listed if not path.is_file()]:
        raise RecordError(
            f"{header.path}: {len(missing)} of its {len(listed)} segments are missing, the first being {missing[0]}"
        )
    segments = []
    start = 0
    layout: dict[str, Signal] = {}  # each channel as it is first listed, which fixes their order
    stored: dict[str, Signal] = {}  # each channel as it is in the first segment that has samples of it
    for name, frames in header.segments:
        if name != NO_FILE:
            part = read_header(header.segment_path(name))
            signals = dict(zip(part.names, part.signals, strict=True))
            held = {label: signal for label, signal in signals.items() if frames and not signal.is_null}
            if held or part.segments:
                _check_fit(part, header, frames, stored)
                segments.append(_open_segment(_in_units_of(stored, part), start, frames))
            layout |= {
                label: signal
                for label, signal in signals.items()
                if label not in layout and not (frames and signal.is_null)
            }
            stored = held | stored
        start += frames
    if header.frames not in (None, start):
        raise RecordError(f"{header.path}: malformed header: it announces {header.frames} frames and lists {start}")
    return segments, layout | stored, start


def _check_fit(part: Header, whole: Header, frames: int, earlier: Mapping[str, Signal]) -> None:
    if part.segments:
        raise RecordError(f"{part.path}: malformed header: a segment cannot have segments of its own")
    if part.frame_rate != whole.frame_rate or (part.frames or frames) < frames:
        raise RecordError(
            f"{part.path}: {whole.path.name} needs {frames} frames at {whole.frame_rate:g} Hz, "
            f"got {part.frames} at {part.frame_rate:g} Hz"
        )
    for name, signal in zip(part.names, part.signals, strict=True):
        if (before := earlier.get(name, signal).per_frame) != signal.per_frame and not signal.is_null:
            raise RecordError(
                f"{part.path}: {name} had {before} samples a frame before, and has {signal.per_frame} here"
            )


def _in_units_of(earlier: Mapping[str, Signal], part: Header) -> Header:
    """`part` with gains that give each channel in the unit that it had first."""

    def convert(name: str, signal: Signal) -> Signal:
        first = earlier.get(name, signal)
        factor = unit_factor(signal.unit, first.unit)
        if factor is None and signal.has_unit and first.has_unit and not signal.is_null:
            raise RecordError(f"{part.path}: {name} was in {first.unit} before, and is in {signal.unit} here")
        return replace(signal, gain=signal.gain / (factor or 1))

    return replace(part, signals=tuple(map(convert, part.names, part.signals)))
