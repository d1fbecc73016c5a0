"""WFDB signal files: the integers of any stretch of frames, read without touching the rest."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.wfdb.header import Signal


class Packing(NamedTuple):
    """A format that stores `samples` integers of `bits` bits in each block of `size` bytes."""

    bits: int
    size: int
    samples: int
    unpack: Callable[[np.ndarray], np.ndarray]  # (blocks, size) bytes -> (blocks, samples), sign not yet extended


def _unpack_24(blocks: np.ndarray) -> np.ndarray:
    return np.pad(blocks, ((0, 0), (0, 1))).view("<i4")


def _unpack_212(blocks: np.ndarray) -> np.ndarray:
    first, shared, second = blocks.astype(np.int16).T
    return np.stack([first | (shared & 0x0F) << 8, second | (shared & 0xF0) << 4], axis=1)


def _unpack_310(blocks: np.ndarray) -> np.ndarray:
    low, high = blocks.view("<u2").T
    return np.stack([low >> 1, high >> 1, low >> 11 | (high >> 11) << 5], axis=1)


DIFFERENCES = 8  # the format that stores each sample as its difference from the previous one
# By WFDB's format number.
PACKINGS = {
    DIFFERENCES: Packing(8, 1, 1, lambda blocks: blocks),
    16: Packing(16, 2, 1, lambda blocks: blocks.view("<i2")),
    24: Packing(24, 3, 1, _unpack_24),
    32: Packing(32, 4, 1, lambda blocks: blocks.view("<i4")),
    61: Packing(16, 2, 1, lambda blocks: blocks.view(">i2")),
    80: Packing(8, 1, 1, lambda blocks: blocks ^ 0x80),
    160: Packing(16, 2, 1, lambda blocks: blocks.view("<u2") ^ 0x8000),
    212: Packing(12, 3, 2, _unpack_212),
    310: Packing(10, 4, 3, _unpack_310),
    311: Packing(10, 4, 3, lambda blocks: blocks.view("<i4") >> np.array([0, 10, 20])),
}
FLAC_BITS = {508: 8, 516: 16, 524: 24}  # WFDB's FLAC formats
FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}  # by soundfile's name for them


@dataclass(frozen=True)
class SignalFile:
    """A file and the signals that are interleaved in it, frame by frame."""

    path: Path
    signals: tuple[Signal, ...]

    @property
    def format(self) -> int:
        return self.signals[0].format

    def check(self, frames: int | None) -> int:
        """Check that the file holds `frames` frames, and return that number. For None, return the number it holds."""
        require_file(self.path, "signal file")
        formats = {signal.format for signal in self.signals}
        known = sorted(PACKINGS | FLAC_BITS)
        if len(formats) > 1 or self.format not in known:
            raise RecordError(f"{self.path}: its signals must share one format of {known}, got {sorted(formats)}")
        if self.format in FLAC_BITS:
            return self._check_flac(frames)
        packing = PACKINGS[self.format]
        size = self.path.stat().st_size - self.signals[0].offset
        frames = self._require_frames(frames, held=size * packing.samples // packing.size // self._frame_width)
        if frames:
            self._read_frames(frames - 1, frames)  # it may be unreadable
        return frames

    def read(self, start: int, stop: int) -> list[np.ndarray]:
        """Frames `start` to `stop` of each signal as stored: (samples,) float32 in physical units, NaN if invalid."""
        if self.format == DIFFERENCES:  # each value depends on all before it
            return [
                _physical(signal, (signal.initial + steps.cumsum())[start * signal.per_frame :], invalid=None)
                for signal, steps in zip(self.signals, self._read_frames(0, stop), strict=True)
            ]
        bits = FLAC_BITS.get(self.format) or PACKINGS[self.format].bits
        invalid = -(1 << (bits - 1))  # the most negative value marks a missing sample
        return [
            _physical(signal, integers, invalid)
            for signal, integers in zip(self.signals, self._read_frames(start, stop), strict=True)
        ]

    @property
    def _frame_width(self) -> int:
        return sum(signal.per_frame for signal in self.signals)

    def _check_flac(self, frames: int | None) -> int:
        with self._open_flac() as flac:
            held = (flac.frames - self.signals[0].offset) // self.signals[0].per_frame
            frames = self._require_frames(frames, held)
            if frames:
                self._read_flac(flac, frames - 1, frames)  # a cut stream still announces its full length
        return frames

    def _require_frames(self, frames: int | None, held: int) -> int:
        held = max(held, 0)
        if frames is not None and held < frames:
            raise RecordError(f"{self.path}: truncated: the header announces {frames} frames, the file holds {held}")
        return held if frames is None else frames

    def _read_frames(self, start: int, stop: int) -> list[np.ndarray]:
        try:
            if self.format not in FLAC_BITS:
                return self._read_packed(start, stop)
            with self._open_flac() as flac:
                return self._read_flac(flac, start, stop)
        except OSError as error:
            raise RecordError(f"{self.path}: cannot be read ({error.strerror})") from error

    def _read_packed(self, start: int, stop: int) -> list[np.ndarray]:
        packing = PACKINGS[self.format]
        count = (stop - start) * self._frame_width
        first_block, skipped = divmod(start * self._frame_width, packing.samples)
        block_count = -(-(skipped + count) // packing.samples)  # rounded up, since the last may be partial
        blocks = np.zeros((block_count, packing.size), np.uint8)
        with self.path.open("rb") as file:
            file.seek(self.signals[0].offset + first_block * packing.size)
            size = file.readinto(blocks.data)
        if size * packing.samples < (skipped + count) * packing.size:
            raise RecordError(f"{self.path}: truncated: it ends before frame {stop}")
        spare_bits = 32 - packing.bits
        unpacked = packing.unpack(blocks).astype(np.int32).ravel()[skipped : skipped + count]
        integers = unpacked << spare_bits >> spare_bits  # extends the sign
        edges = np.cumsum([signal.per_frame for signal in self.signals[:-1]], dtype=int)
        return [columns.ravel() for columns in np.split(integers.reshape(stop - start, -1), edges, axis=1)]

    def _read_flac(self, flac: soundfile.SoundFile, start: int, stop: int) -> list[np.ndarray]:
        per_frame = self.signals[0].per_frame
        count = (stop - start) * per_frame
        flac.seek(self.signals[0].offset + start * per_frame)
        bits = FLAC_SUBTYPE_BITS[flac.subtype]
        integers = flac.read(count, dtype="int16" if bits <= 16 else "int32", always_2d=True)
        if spare_bits := 8 * integers.itemsize - bits:
            integers >>= spare_bits
        if len(integers) < count:
            raise RecordError(f"{self.path}: truncated: it ends before frame {stop}")
        return list(np.ascontiguousarray(integers.T))

    @contextmanager
    def _open_flac(self) -> Iterator[soundfile.SoundFile]:
        try:
            with soundfile.SoundFile(self.path) as flac:
                rates = {signal.per_frame for signal in self.signals}
                if flac.format != "FLAC" or flac.channels != len(self.signals) or len(rates) > 1:
                    raise RecordError(
                        f"{self.path}: the header needs FLAC with {len(self.signals)} signals at one rate, "
                        f"got {flac.format} with {flac.channels} and {sorted(rates)} samples a frame"
                    )
                yield flac
        except soundfile.LibsndfileError as error:
            raise RecordError(f"{self.path}: truncated or damaged FLAC data ({error.error_string})") from error


def _physical(signal: Signal, integers: np.ndarray, invalid: int | None) -> np.ndarray:
    exact = np.subtract(integers, float(signal.baseline))
    with np.errstate(over="ignore"):
        values = np.divide(exact, signal.gain, out=exact).astype(np.float32)
    if invalid is not None and exact.size and integers.min() <= invalid:
        values[integers == invalid] = np.nan
    return values
