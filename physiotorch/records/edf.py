"""An EDF or EDF+ file, read through edfio crop by crop."""

import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import edfio
import numpy as np
import torch

from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.kinds import chosen_kinds, infer_kind
from physiotorch.records.limits import check_extent, check_fits_in_memory
from physiotorch.records.record import Channel, Record, clamp_span, sample_at, unique_names
from physiotorch.records.shapes import excerpt_slices

BLOCK_COUNT_FIELD = slice(236, 244)
UNKNOWN_COUNT = -1  # what a recorder leaves there when it is switched off
ONSET = re.compile(rb"[+-]\d+(\.\d*)?")
_quiet = threading.Lock()  # warning filters belong to the whole process


class EdfSource:
    """A file is a row of blocks of one duration. In EDF+D they have onsets, and the time between them is missing."""

    start_s = 0.0
    comments: tuple[str, ...] = ()

    def __init__(self, path: Path, kinds: Mapping[str, str] | None = None) -> None:
        require_file(path, "file")
        self._path, self.name = path.absolute(), path.stem
        try:
            edf = self._open()
            self._check(edf)
            self._block_s, self._onsets_s = edf.data_record_duration, _onsets_s(edf)
        except RecordError:
            raise
        except Exception as error:  # edfio raises whatever a damaged field provokes
            raise RecordError(f"{path}: malformed EDF header ({error})") from None
        self._rates_hz = [signal.sampling_frequency for signal in edf.signals]
        self.end_s = self.duration_s = float(self._onsets_s[-1] + self._block_s)
        check_extent(path, self._rates_hz, self.duration_s)
        self._names = unique_names(signal.label.strip() or f"signal {i}" for i, signal in enumerate(edf.signals))
        chosen = chosen_kinds(kinds, self._names, str(path))
        self._kinds = [
            chosen.get(name) or infer_kind(name, signal.physical_dimension, fs, self._excerpts(signal))
            for name, signal, fs in zip(self._names, edf.signals, self._rates_hz, strict=True)
        ]

    def crop(self, start_s: float, end_s: float) -> Record:
        start_s, end_s = clamp_span(self, start_s, end_s)
        check_fits_in_memory(self._path, self._rates_hz, end_s - start_s)
        blocks = np.searchsorted(self._onsets_s, [start_s - self._block_s, end_s])
        channels = []
        for name, kind, signal in zip(self._names, self._kinds, self._open().signals, strict=True):
            fs, width = signal.sampling_frequency, signal.samples_per_data_record
            first = sample_at(start_s, fs)
            samples = np.full(sample_at(end_s, fs) - first, np.nan, np.float32)
            if blocks[0] < blocks[1]:
                at = (np.rint(self._onsets_s[slice(*blocks), None] * fs).astype(int) + np.arange(width)).ravel() - first
                inside = (at >= 0) & (at < len(samples))
                samples[at[inside]] = signal.get_data_slice(*(blocks * self._block_s))[inside]
            channels.append(Channel(name, kind, fs, torch.from_numpy(samples), signal.physical_dimension, first))
        return Record(tuple(channels), self.name, self.comments, start_s, end_s)

    def __repr__(self) -> str:
        return f"EdfSource({self.name!r}, {self.duration_s:g} s: {', '.join(self._names)})"

    def _open(self) -> edfio.Edf:
        """Anew for each crop, so that the pages it mapped are given back."""
        with _quiet, warnings.catch_warnings(action="ignore"):  # of a wrong length, which `_check` judges
            return edfio.read_edf(self._path, lazy_load_data=True, header_encoding="latin-1")

    def _check(self, edf: edfio.Edf) -> None:
        with self._path.open("rb") as file:
            announced = int(file.read(BLOCK_COUNT_FIELD.stop)[BLOCK_COUNT_FIELD])
        if announced != UNKNOWN_COUNT and edf.num_data_records < announced:
            held = edf.num_data_records
            raise RecordError(
                f"{self._path}: truncated: the header announces {announced} data records, the file holds {held}"
            )
        if not (edf.signals and edf.num_data_records and edf.data_record_duration > 0):
            raise RecordError(f"{self._path}: the file holds no signal")
        for signal in edf.signals:
            if signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max:
                raise RecordError(f"{self._path}: {signal.label} has no calibration: its minimum equals its maximum")

    def _excerpts(self, signal: edfio.EdfSignal) -> Iterator[np.ndarray]:
        fs = signal.sampling_frequency
        for part in excerpt_slices(len(self._onsets_s) * signal.samples_per_data_record, fs):
            yield signal.get_data_slice(part.start / fs, min(part.stop / fs, len(self._onsets_s) * self._block_s))


def _onsets_s(edf: edfio.Edf) -> np.ndarray:
    if not edf.reserved.startswith("EDF+D"):
        return edf.data_record_duration * np.arange(edf.num_data_records)
    # edfio has no public way to the onsets, and would join the blocks end to end.
    blocks = edf._timekeeping_signal.digital.reshape(edf.num_data_records, -1)
    onsets_s = np.array([float(found[0]) if (found := ONSET.match(block.tobytes())) else np.nan for block in blocks])
    if not (np.diff(onsets_s) >= edf.data_record_duration * (1 - 1e-6)).all():
        raise ValueError("the onsets of its data records are missing or overlap")
    return onsets_s - onsets_s[0]
