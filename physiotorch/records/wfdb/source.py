"""A WFDB record on disk: its signal files, its segments, and the whole. An ordinary record is a single segment."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
import torch

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import Kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.record import Channel, Record, clamp_span, sample_at, view
from physiotorch.records.shapes import excerpt_slices
from physiotorch.records.stored import MISSING, StoredChannel
from physiotorch.records.units import unit_factor
from physiotorch.records.wfdb.header import NO_FILE, Header, SignalSpec, read_header

# By the format's number, from WFDB's signal(5).
SAMPLES_IN_12_BYTES = {8: 12, 16: 6, 24: 4, 32: 3, 61: 6, 80: 12, 160: 6, 212: 8, 310: 9, 311: 9}
BITS = {16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10, 508: 8, 516: 16, 524: 24}
FLAC_FORMATS = (508, 516, 524)
DIFFERENCES = 8  # the format that stores each sample as its difference from the previous one

Piece = tuple[SignalSpec, int, np.ndarray]  # a signal as one segment has it, where its integers begin, and those


@dataclass(frozen=True)
class SignalFile:
    """A file and the signals that are interleaved in it, frame by frame."""

    path: Path
    signals: tuple[SignalSpec, ...]

    def check(self, frames: int | None) -> int:
        """Check that the file holds `frames` frames, and return that number. For None, return the number it holds."""
        require_file(self.path, "signal file")
        formats = sorted({signal.format for signal in self.signals})
        known = [*SAMPLES_IN_12_BYTES, *FLAC_FORMATS]
        if len(formats) > 1 or formats[0] not in known:
            raise RecordError(f"{self.path}: its signals must share one format of {known}, got {formats}")
        with self._naming_faults():
            held = max(self._flac_frames() if formats[0] in FLAC_FORMATS else self._packed_frames(), 0)
        if frames is not None and held < frames:
            raise RecordError(f"{self.path}: truncated: the header announces {frames} frames, the file holds {held}")
        return held if frames is None else frames

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Frames `start` to `stop` of each signal, as they are stored, with its skew."""
        first = 0 if self.signals[0].format == DIFFERENCES else start  # wfdb would restart at the initial value
        for signal, integers in zip(self.signals, self._integers(first, stop), strict=True):
            yield integers[(start - first) * signal.per_frame :]

    def _integers(self, start: int, stop: int) -> list[np.ndarray]:
        """Call the decoder inside `wfdb.rdrecord`.

        `rdrecord` itself reads the header with wfdb's parser (see header.py), and cannot crop if that has no length.
        Through it, `score` took about 40% longer on records of 10 s.
        """
        from wfdb.io._signal import _rd_segment  # slow to import

        with self._naming_faults(), _not_like_a_url(self.path) as path:
            return _rd_segment(
                file_name=[path.name] * len(self.signals),
                dir_name=str(path.parent),
                pn_dir=None,
                fmt=[str(signal.format) for signal in self.signals],
                n_sig=len(self.signals),
                sig_len=stop,
                byte_offset=[signal.offset for signal in self.signals],
                samps_per_frame=[signal.per_frame for signal in self.signals],
                skew=[0] * len(self.signals),
                init_value=[signal.initial for signal in self.signals],
                sampfrom=start,
                sampto=stop,
                channels=list(range(len(self.signals))),
                ignore_skew=True,
            )

    def _packed_frames(self) -> int:
        size = self.path.stat().st_size - self.signals[0].offset
        samples = size * SAMPLES_IN_12_BYTES[self.signals[0].format] // 12
        return samples // sum(signal.per_frame for signal in self.signals)

    def _flac_frames(self) -> int:
        with soundfile.SoundFile(self.path) as flac:
            flac.seek(max(flac.frames - 1, 0))  # this fails in a cut stream, which still announces its full length
            return (flac.frames - self.signals[0].offset) // self.signals[0].per_frame

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except soundfile.LibsndfileError as error:
            raise RecordError(f"{self.path}: truncated or damaged FLAC data ({error.error_string})") from error
        except OSError as error:
            raise RecordError(f"{self.path}: cannot be read ({error.strerror})") from error
        except (IndexError, ValueError) as error:
            raise RecordError(f"{self.path}: truncated, or not as its header describes it ({error})") from error


def _invalid(signal: SignalSpec) -> float:
    """The least number of a format marks an invalid sample. Differences have no such mark."""
    return -(2 ** (BITS[signal.format] - 1)) if signal.format in BITS else math.nan


def _in_units(signal: SignalSpec, integers: np.ndarray) -> np.ndarray:
    values = ((integers - np.float64(signal.baseline)) / signal.gain).astype(np.float32)
    values[integers == _invalid(signal)] = np.nan
    return values


def _in_16_bits(signal: SignalSpec, integers: np.ndarray) -> np.ndarray:
    if _invalid(signal) == MISSING:
        return integers
    return np.where(integers == _invalid(signal), np.int16(MISSING), integers)


@contextmanager
def _not_like_a_url(file: Path) -> Iterator[Path]:
    """wfdb opens files through fsspec, which takes even an absolute path with "::" in it for a chain of URLs."""
    file = file.absolute()
    if "::" not in str(file):
        yield file
        return
    with TemporaryDirectory() as folder:
        link = Path(folder, "signals")
        link.symlink_to(file)
        yield link


def signal_files(header: Header) -> list[SignalFile]:
    by_file = defaultdict(list)
    for signal in header.signals:
        if not signal.is_null:
            by_file[signal.file].append(signal)
    return [SignalFile(header.path.parent / file, tuple(signals)) for file, signals in by_file.items()]


@dataclass(frozen=True)
class Segment:
    """Frames `start` to `stop` of a record, and the files that hold them."""

    start: int
    stop: int
    files: list[SignalFile]

    @classmethod
    def checked(cls, header: Header, start: int, frames: int | None) -> "Segment":
        files = signal_files(header)
        return cls(start, start + min((file.check(frames) for file in files), default=frames or 0), files)

    def holds(self, name: str) -> bool:
        return any(signal.name == name for file in self.files for signal in file.signals)

    def read(self, start: int, stop: int) -> Iterator[Piece]:
        """Yield each signal, its first frame and the integers that it has in the record's frames `start` to `stop`."""
        start = max(start, self.start)
        stop = min(stop, self.stop)
        if start >= stop:
            return
        for file in self.files:
            # A skewed signal is stored that many samples late. wfdb would count frames, unlike the C library.
            skew_frames = max(math.ceil(signal.skew / signal.per_frame) for signal in file.signals)
            last = min(stop + skew_frames, self.stop)
            for signal, values in zip(file.signals, file.read(start - self.start, last - self.start), strict=True):
                yield signal, start, values[signal.skew :][: (stop - start) * signal.per_frame]


class WfdbSource:
    """A record whose headers and file lengths have been checked, and whose samples are read crop by crop."""

    start_s = 0.0

    def __init__(self, path: Path) -> None:
        header = read_header(path.absolute())  # crops may come after a change of directory
        if header.segments:
            self._segments, self._signals = _open_segments(header)
            self._frames = sum(frames for _, frames in header.segments)
        else:
            self._segments = [Segment.checked(header, 0, header.frames)]
            self._signals = {signal.name: signal for signal in header.signals}
            self._frames = self._segments[0].stop
        if not self._signals:
            raise RecordError(f"{path}: the header lists no signals")
        self._path = path
        self._frame_rate = header.frame_rate
        self._rates_hz = [header.frame_rate * signal.per_frame for signal in self._signals.values()]

        self.name = path.stem
        self.comments = header.comments
        self.start_time = header.start_time
        self.end_s = self.duration_s = self._frames / header.frame_rate
        held_frames = [(segment.start, segment.stop) for segment in self._segments if segment.files]
        self.held_s = np.reshape(held_frames, (-1, 2)) / header.frame_rate
        check_extent(path, self._rates_hz, self.duration_s)

    def crop(self, start_s: float, end_s: float) -> Record:
        """Read the samples with `start_s <= t < end_s`."""
        return self._crop(start_s, end_s, stored=False)

    def stored_crop(self, start_s: float, end_s: float) -> Record:
        """Like `crop`, but with `StoredChannel`s where the integers fit."""
        return self._crop(start_s, end_s, stored=True)

    def _crop(self, start_s: float, end_s: float, stored: bool) -> Record:
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self._path, self._rates_hz, end_s - start_s)
        start = max(0, sample_at(start_s, self._frame_rate) - 1)  # the frame before may reach into the span
        stop = start if end_s == start_s else min(sample_at(end_s, self._frame_rate) + 1, self._frames)
        pieces = defaultdict(list)
        first, last = (bisect_right(self._segments, frame, key=lambda segment: segment.stop) for frame in (start, stop))
        for segment in self._segments[first : last + 1]:
            for signal, frame, integers in segment.read(start, stop):
                pieces[signal.name].append((signal, (frame - start) * signal.per_frame, integers))

        channels = []
        for signal, fs in zip(self._signals.values(), self._rates_hz, strict=True):
            first_sample = sample_at(start_s, fs) if stop == start else start * signal.per_frame
            length = (stop - start) * signal.per_frame
            channels.append(_joined(signal, fs, first_sample, length, pieces.pop(signal.name, []), stored))
        record = Record(tuple(channels), self.name, self.comments, start_s, end_s, self.start_time)
        return record if stop == start else view(record, start_s, end_s)

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        """Excerpts spread over the segments that hold a channel, as if those were joined end to end."""
        holders = [segment for segment in self._segments if segment.holds(name)]
        edges = np.cumsum([0] + [segment.stop - segment.start for segment in holders]).tolist()
        for part in excerpt_slices(edges[-1], self._frame_rate):
            index = bisect_right(edges, part.start) - 1
            shift = holders[index].start - edges[index]
            pieces = holders[index].read(part.start + shift, part.stop + shift)
            yield from (_in_units(signal, integers) for signal, _, integers in pieces if signal.name == name)


def _joined(
    listed: SignalSpec, fs: float, first_sample: int, length: int, pieces: list[Piece], stored: bool
) -> Channel:
    """A channel from what each segment has of it. It stays `stored` only if they share one calibration."""
    calibrations = {(signal.gain, signal.baseline) for signal, _, _ in pieces}
    fit = all(BITS.get(signal.format, math.inf) <= BITS[16] for signal, _, _ in pieces)
    stored = stored and fit and len(calibrations) == 1
    samples = np.full(length, MISSING, np.int16) if stored else np.full(length, np.nan, np.float32)
    for signal, offset, integers in pieces:
        samples[offset:][: len(integers)] = (_in_16_bits if stored else _in_units)(signal, integers)
    described = listed.name, Kind.OTHER, fs, torch.from_numpy(samples), listed.unit, first_sample, None
    return StoredChannel(*described, *calibrations.pop()) if stored else Channel(*described)


def _open_segments(header: Header) -> tuple[list[Segment], dict[str, SignalSpec]]:
    """The segments that hold samples, and a description of each channel."""
    paths = header.segment_paths
    if missing := [path.name for path in paths if not path.is_file()]:
        raise RecordError(
            f"{header.path}: {len(missing)} of its {len(paths)} segments are missing, the first being {missing[0]}"
        )
    segments = []
    listed: dict[str, SignalSpec] = {}  # each channel as it is first listed, which fixes their order
    stored: dict[str, SignalSpec] = {}  # each channel as it is in the first segment that has samples of it
    start = 0
    for name, frames in header.segments:
        if name != NO_FILE:
            part = read_header(header.segment_path(name))
            if part.segments:
                raise RecordError(f"{part.path}: malformed header: a segment cannot have segments of its own")
            held = [signal for signal in part.signals if frames and not signal.is_null]
            for signal in held if frames else part.signals:  # a segment without frames lists the record's layout
                listed.setdefault(signal.name, signal)
            if held:
                _check_fit(part, header, frames)
                signals = tuple(_like(stored.setdefault(signal.name, signal), signal, part) for signal in held)
                segments.append(Segment.checked(replace(part, signals=signals), start, frames))
        start += frames
    if header.frames not in (None, start):
        raise RecordError(f"{header.path}: malformed header: it announces {header.frames} frames and lists {start}")
    return segments, listed | stored


def _check_fit(part: Header, whole: Header, frames: int) -> None:
    if part.frame_rate != whole.frame_rate or (part.frames or frames) < frames:
        raise RecordError(
            f"{part.path}: {whole.path.name} needs {frames} frames at {whole.frame_rate:g} Hz, "
            f"got {part.frames} at {part.frame_rate:g} Hz"
        )


def _like(first: SignalSpec, signal: SignalSpec, part: Header) -> SignalSpec:
    """A signal of `part`, with a gain that gives it in the unit that it had first."""
    if signal.per_frame != first.per_frame:
        raise RecordError(
            f"{part.path}: {signal.name} had {first.per_frame} samples a frame before, and has {signal.per_frame} here"
        )
    factor = unit_factor(signal.unit, first.unit)
    if factor is None and signal.has_unit and first.has_unit:
        raise RecordError(f"{part.path}: {signal.name} was in {first.unit} before, and is in {signal.unit} here")
    return replace(signal, gain=signal.gain / (factor or 1))


def write_record(header: Path, record: Record) -> None:
    """Write a record in format 16. The channels must share their rate and length."""
    import wfdb

    signals = np.stack([channel.samples.double() for channel in record.channels], 1)
    names = [channel.name for channel in record.channels]
    units = [channel.unit or "NU" for channel in record.channels]
    options = {"fmt": ["16"] * len(names), "comments": list(record.comments)}
    with TemporaryDirectory(prefix=".", dir=header.parent) as staging:
        wfdb.wrsamp(header.stem, record.channels[0].fs, units, names, signals, write_dir=staging, **options)
        for file in (header.with_suffix(".dat"), header):  # the header goes last, so that it marks a complete record
            Path(staging, file.name).replace(file)
