"""An EDF, EDF+ or BDF file, read through edfio crop by crop. The format's "data records" are called blocks here."""

import re
import threading
import warnings
from collections.abc import Iterator
from datetime import date, datetime
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.record import Record, clamp_span, unique_names
from physiotorch.records.shapes import excerpt_slices
from physiotorch.records.tracks import Track

# The header's layout, from the EDF specification.
FIELDS_BYTES = 256  # the size of the fixed part of the header, and of each signal's part
DATE_FIELD = slice(168, 176)  # dd.mm.yy
BLOCK_COUNT_FIELD = slice(236, 244)  # -1 if unknown; edfio replaces it with the number that it finds
BLOCK_DURATION_FIELD = slice(244, 252)  # in seconds
SIGNAL_COUNT_FIELD = slice(252, 256)  # including any annotation signals
BEFORE_LIMITS_BYTES = 104  # per signal: the fields before its limits
LIMITS_BYTES = 32  # per signal: its physical and digital minimum and maximum
BDF_MARK = b"\xff"  # the first byte of a BDF file

LEAST_HELD_SHARE = 0.9  # a recorder may lose its last blocks; a file that lacks more was not copied whole
ONSET_JITTER_S = 0.05  # a block's onset may be this far from the previous block's end and still follow it
UNKNOWN_DATE = date(1985, 1, 1)  # the format's earliest date, used as a placeholder
ONSET = re.compile(rb"[+-]\d+(\.\d*)?")
ONSETS_AT_ONCE = 2**22  # bytes of the file that are read at once to collect onsets
_quiet = threading.Lock()  # warning filters belong to the whole process


class EdfSource:
    """A file is a series of blocks of equal duration. In EDF+D each has an onset, and gaps may lie between them."""

    start_s = 0.0
    comments: tuple[str, ...] = ()

    def __init__(self, path: Path) -> None:
        require_file(path, "file")
        self._path = path.absolute()
        self.name = path.stem
        self.remarks: list[str] = []
        try:
            self._header = _read_header(path)
            edf = self._parse(b"")
            self._block_bytes = sum(signal._bytes_per_data_record for signal in edf._signals)
            self._block_s = edf.data_record_duration
            count = self._count_blocks()
            if not (edf.signals and count and self._block_s > 0):
                raise RecordError(f"{path}: the file holds no signal")
            if not any(map(_is_calibrated, edf.signals)):
                raise RecordError(f"{path}: {edf.labels[0]} has no calibration: its minimum equals its maximum")
            self._rates_hz = [signal.sampling_frequency for signal in edf.signals]
            check_extent(path, self._rates_hz, count * self._block_s)
            self._onsets_s = self._read_onsets(count) if "+D" in edf.reserved else self._block_s * np.arange(count)
            self.start_time = _start_time(self._open(0, 1))  # the first block has the fraction of a second
        except RecordError:
            raise
        except Exception as error:  # edfio raises whatever a damaged field provokes, and may quote the patient's name
            raise RecordError(f"{path}: malformed EDF header ({type(error).__name__})") from None
        self._names = unique_names(label.strip() or f"signal {i}" for i, label in enumerate(edf.labels))
        self.held_s = self._onsets_s[:, None] + [0, self._block_s]
        self.end_s = self.duration_s = float(self.held_s[-1, 1])
        check_extent(path, self._rates_hz, self.duration_s)

    def crop(self, start_s: float, end_s: float) -> Record:
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self._path, self._rates_hz, end_s - start_s)
        first = max(int(self._onsets_s.searchsorted(start_s)) - 1, 0)
        stop = max(int(self._onsets_s.searchsorted(end_s)), first + 1)
        channels = []
        for name, signal in zip(self._names, self._open(first, stop).signals, strict=True):
            unit = signal.physical_dimension.strip()
            lengths = np.full(stop - first, signal.samples_per_data_record)
            onsets_s = self._onsets_s[first:stop]
            track = Track.of_blocks(name, unit, signal.sampling_frequency, onsets_s, lengths, _physical(signal))
            channels.append(track.channel(start_s, end_s))
        return Record(tuple(channels), self.name, self.comments, start_s, end_s, self.start_time)

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        number = self._names.index(name)
        width = round(self._rates_hz[number] * self._block_s)
        for part in excerpt_slices(len(self._onsets_s) * width, self._rates_hz[number]):
            first = part.start // width
            stop = -(-part.stop // width)  # rounded up
            samples = _physical(self._open(first, stop).signals[number])
            yield samples[part.start % width :][: part.stop - part.start]

    def _open(self, first: int, stop: int) -> Any:
        """Parse blocks `first` to `stop` as if they were a whole file, since edfio would load all of a BDF."""
        with self._path.open("rb") as file:
            file.seek(len(self._header) + first * self._block_bytes)
            content = file.read((stop - first) * self._block_bytes)
        if len(content) < (stop - first) * self._block_bytes:
            raise RecordError(f"{self._path}: truncated: it ends before data record {stop}")
        return self._parse(content)

    def _parse(self, blocks: bytes) -> Any:
        read = edfio.read_bdf if self._header.startswith(BDF_MARK) else edfio.read_edf
        with _quiet, warnings.catch_warnings(action="ignore"):  # edfio warns that the length is not the header's
            return read(self._header + blocks, header_encoding="latin-1")

    def _count_blocks(self) -> int:
        """The number of blocks to read. Bytes beyond the announced ones are ignored."""
        announced = int(self._header[BLOCK_COUNT_FIELD])
        held = (self._path.stat().st_size - len(self._header)) // self._block_bytes
        if held < announced:
            shortfall = f"truncated: the header announces {announced} data records, the file holds {held}"
            if held < min(announced - 1, LEAST_HELD_SHARE * announced):
                raise RecordError(f"{self._path}: {shortfall}")
            self.remarks.append(f"{shortfall}, which are read")
        return min(announced, held) if announced > 0 else held  # a recorder that is switched off leaves -1 there

    def _read_onsets(self, count: int) -> np.ndarray:
        """The onset of each block of an EDF+D file. edfio has no public API for them, and ignores the gaps."""
        onsets = []
        step = max(ONSETS_AT_ONCE // self._block_bytes, 1)
        for first in range(0, count, step):
            stop = min(first + step, count)
            blocks = self._open(first, stop)._timekeeping_signal.digital.reshape(stop - first, -1)
            onsets += [float(found[0]) if (found := ONSET.match(block.tobytes())) else np.nan for block in blocks]
        jitter_s = min(ONSET_JITTER_S, self._block_s / 2)
        breaks_s = np.diff(onsets) - self._block_s
        if not (breaks_s >= -jitter_s).all():
            raise RecordError(f"{self._path}: the onsets of its data records are missing or overlap")
        # Blocks without a break between them are laid end to end, delayed as much as the first of their run.
        end_to_end_s = self._block_s * np.arange(count)
        delays_s = np.subtract(onsets, onsets[0]) - end_to_end_s
        after_break = np.r_[True, breaks_s > jitter_s]
        run_start = np.maximum.accumulate(np.where(after_break, np.arange(count), 0))
        return end_to_end_s + np.maximum.accumulate(delays_s[run_start])


def _read_header(path: Path) -> bytes:
    """Repair what edfio cannot parse: NUL padding, decimal commas, and the year "yy" that EDF+ writes after 2084."""
    with path.open("rb") as file:
        fields = file.read(FIELDS_BYTES).replace(b"\0", b" ")
        signal_count = max(int(fields[SIGNAL_COUNT_FIELD]), 0)
        mended = bytearray(fields + file.read(signal_count * FIELDS_BYTES).replace(b"\0", b" "))
    limits_start = FIELDS_BYTES + signal_count * BEFORE_LIMITS_BYTES
    for numbers in (BLOCK_DURATION_FIELD, slice(limits_start, limits_start + signal_count * LIMITS_BYTES)):
        mended[numbers] = mended[numbers].replace(b",", b".")
    if mended[DATE_FIELD].endswith(b"yy"):
        mended[DATE_FIELD] = UNKNOWN_DATE.strftime("%d.%m.%y").encode()
    return bytes(mended)


def _is_calibrated(signal: Any) -> bool:
    return signal.digital_min != signal.digital_max and signal.physical_min != signal.physical_max


def _physical(signal: Any) -> np.ndarray:
    """The samples in their unit. Without a calibration they are NaN, where edfio would give the stored integers."""
    return signal.data if _is_calibrated(signal) else np.full(len(signal.digital), np.nan)


def _start_time(edf: Any) -> datetime | None:
    try:
        with _quiet, warnings.catch_warnings(action="ignore"):  # if the two dates differ, the EDF+ one is used
            start = datetime.combine(edf.startdate, edf.starttime)
    except ValueError:  # for example, an anonymized date
        return None
    return None if start.date() == UNKNOWN_DATE else start
