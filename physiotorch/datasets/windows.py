"""`WindowDataset`: fixed windows of an archive, for any model."""

import copy
import errno
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.datasets.splits import split_subjects
from physiotorch.datasets.store import Store, Stored
from physiotorch.datasets.targets import AnnotatedBeats, DetectedBeats, Marks, Target
from physiotorch.devices import choose_device
from physiotorch.records import Found, find_records
from physiotorch.records.errors import explain
from physiotorch.records.record import require_positive
from physiotorch.signals.rate import WINDOW_S

DETECTED = "detected"


class WindowDataset(torch.utils.data.Dataset[dict[str, Any]]):
    """Windows of chosen channels at one rate, from any number of records.

    The first use resamples each record into `cache`. After that only the index is in memory, and a window is one read.

    Args:
        inputs: a record, a folder that is searched through its subfolders, or a list of them.
        channels: kinds ("ecg", "abp", "ppg", ...) or channel names. A repeated kind takes its next channel.
        length_s: of a window. `stride_s` is the time from one start to the next; by default windows do not overlap.
        fs: the windows' rate, in Hz.
        min_quality: leave out windows in which any channel's quality, from 0 to 1, is lower. With 0 none is graded.
        cache: a folder, which data sets, runs and ranks may share. By default a temporary one.
        beats: the extension of WFDB annotation files, such as "atr"; or "detected" for those of `segment`.
        marks: a label file with the columns `record`, `start_s` and `end_s`.
        complete: every channel has a signal throughout every window. If false, any one at each moment is enough.
        device: where the cache is computed. Windows are on the CPU.
        beat_model, quality_model: as for `analyze`. They serve `min_quality` and the detected beats.

    An item is a dict of `signal` (channel, time) float32 without NaN, in the channels' units and pressures in mmHg;
    `record`; `subject`; and `start_s`. If asked for, `beats` (time,) is 1 at the sample of each beat, and `marks`
    inside each mark. Unless `complete`, `mask` (channel, time) is false, and `signal` 0, where there is no signal.

    Attributes:
        skipped: for each record that lacks the channels, is too short or cannot be read, the cause.

    Example:
        >>> _ = Path("bed.csv").write_text("time_s,II\\n" + "".join(f"{i / 125},{i % 7}\\n" for i in range(2500)))
        >>> WindowDataset("bed.csv", ["ecg"], length_s=5, cache="cache")[0]["signal"].shape
        torch.Size([1, 625])
    """

    def __init__(
        self,
        inputs: str | Path | Iterable[str | Path],
        channels: Sequence[str],
        length_s: float = 10.0,
        fs: float = 125.0,
        min_quality: float = 0.0,
        cache: str | Path | None = None,
        *,
        stride_s: float | None = None,
        beats: str | None = None,
        marks: str | Path | None = None,
        complete: bool = True,
        device: str | torch.device = "auto",
        beat_model: BeatChoice = None,
        quality_model: QualityChoice = None,
    ) -> None:
        require_positive("fs", fs)
        self._length = _samples("length_s", length_s, fs)
        self._stride = self._length if stride_s is None else _samples("stride_s", stride_s, fs)
        if isinstance(channels, str) or not channels or not all(isinstance(name, str) for name in channels):
            raise ValueError(f"channels must be a list of kinds or names, such as ['ecg', 'ppg'], got {channels!r}")
        if not 0 <= min_quality <= 1:
            raise ValueError(f"min_quality must be from 0 to 1, got {min_quality}")
        if not (records := find_records(inputs)):
            raise ValueError(f"inputs must hold a WFDB record, an EDF file or a table, got none in {inputs}")

        folder = self._temporary_folder() if cache is None else Path(cache).expanduser().absolute() / "windows"
        analyzer = Analyzer.choose(beat_model, quality_model)
        targets = self._targets(records, beats, marks, analyzer)
        grading = analyzer if min_quality > 0 else None
        self._store = Store(folder, tuple(map(str, channels)), float(fs), complete, grading, targets)
        self.skipped: dict[str, str] = {}
        self._index(records, min_quality, choose_device(device))

    def __len__(self) -> int:
        return len(self._record)

    def __getitem__(self, index: int) -> dict[str, Any]:
        store, first = self._store, int(self._step[index]) * self._stride
        name, subject, key = self._records[self._record[index]].tolist()
        rows = torch.from_numpy(store.read(key, first, self._length))
        signal, targets = rows[: len(store.channels)], rows[len(store.channels) :]
        item = {"signal": signal, "record": name, "subject": subject, "start_s": first / store.fs}
        if not store.complete:
            item |= {"mask": ~signal.isnan(), "signal": signal.nan_to_num()}
        return item | dict(zip(store.target_names, targets, strict=True))

    def __repr__(self) -> str:
        counts = f"{len(self)} windows of {len(np.unique(self._record))} records and {len(self.subjects)} subjects"
        return f"<WindowDataset: {counts}; {len(self.skipped)} records skipped>"

    @property
    def subjects(self) -> list[str]:
        """Those that have a window, in alphabetical order."""
        return np.unique(self._records[np.unique(self._record), 1]).tolist()

    def split(self, validation_share: float = 0.2, test_share: float = 0.0, seed: int = 0) -> dict[str, Self]:
        """The data sets "train", "validation" and "test", which have no subject in common. Shares are of subjects."""
        subjects = np.array(self.subjects)
        masks = split_subjects(subjects.tolist(), validation_share, test_share, seed)
        return {name: self.of_subjects(subjects[mask]) for name, mask in masks.items()}

    def of_subjects(self, subjects: Iterable[str]) -> Self:
        """The windows of these subjects alone."""
        chosen = np.isin(self._records[:, 1], list(subjects))[self._record]
        subset = copy.copy(self)
        subset._record, subset._step = self._record[chosen], self._step[chosen]
        return subset

    def _targets(
        self, records: Sequence[Found], beats: str | None, marks: str | Path | None, analyzer: Analyzer
    ) -> list[Target]:
        targets: list[Target] = []
        if beats is not None:
            targets.append(DetectedBeats(analyzer) if beats == DETECTED else AnnotatedBeats(beats.removeprefix(".")))
        if marks is not None:
            targets.append(Marks(Path(marks).expanduser(), records))
        return targets

    def _index(self, records: Sequence[Found], min_quality: float, device: torch.device) -> None:
        """The index is in arrays, which workers share; they would each copy a list as they read it."""
        keys, entries = self._store.keys(records), {}
        console = Console(stderr=True)
        for i in track(_own_first(len(records)), "Windows", console=console, disable=not console.is_terminal):
            if stored := self._open(records[i], keys[i], device):
                entries[i] = (records[i].name, stored.subject(records[i]), keys[i]), self._steps(stored, min_quality)
        if not entries:
            raise ValueError(f"none of the {len(records)} records can be used; {next(iter(self.skipped.values()))}")
        descriptions, steps = zip(*(entries[i] for i in sorted(entries)), strict=True)
        self._records = np.array(descriptions)  # (record, 3): name, subject and key
        self._record = np.repeat(np.arange(len(steps), dtype=np.int32), [len(own) for own in steps])
        self._step = np.concatenate(steps)

    def _open(self, found: Found, key: str, device: torch.device) -> Stored | None:
        """A bad record fails alone; a cache that cannot be written fails the whole."""
        try:
            stored = self._store.look_up(key) or self._store.add(found, key, device)
        except Exception as error:
            nearest = next(folder for folder in (self._store.folder, *self._store.folder.parents) if folder.exists())
            unwritable = not (nearest.is_dir() and os.access(nearest, os.W_OK))
            if isinstance(error, OSError) and (error.errno == errno.ENOSPC or unwritable):
                raise
            self.skipped[found.name] = explain(error, found.path)
            warnings.warn(f"left out: {self.skipped[found.name]}", stacklevel=4)
            return None
        if not stored.length:
            absent = [wanted for wanted, name in zip(self._store.channels, stored.channels, strict=True) if not name]
            self.skipped[found.name] = f"{found.path}: it " + (f"lacks the channels {absent}" if absent else "is empty")
            return None
        if stored.length < self._least_length:
            self.skipped[found.name] = f"{found.path}: its {stored.length / self._store.fs:g} s are less than a window"
            return None
        return stored

    @property
    def _least_length(self) -> int:
        return self._length

    def _steps(self, stored: Stored, min_quality: float) -> np.ndarray:
        """The usable windows of a record, as the number of strides before each."""
        first = np.arange(0, stored.length - self._length + 1, self._stride)
        bad_s = WINDOW_S * (np.flatnonzero(np.less(stored.quality, min_quality))[:, None] + [0, 1])
        start, stop = np.concatenate([np.reshape(stored.gaps, (-1, 2)), np.rint(bad_s * self._store.fs)]).T
        begun, ended = np.sort(start).searchsorted(first + self._length), np.sort(stop).searchsorted(first, "right")
        return np.flatnonzero(begun == ended).astype(np.int32)

    def _temporary_folder(self) -> Path:
        """It goes with the last data set that uses it."""
        self._temporary = _TemporaryFolder()
        return self._temporary.path


class _TemporaryFolder:
    """Unlike the standard library's, it can be sent to a worker, and only the process that made it removes it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="physiotorch-"))
        weakref.finalize(self, self._remove, self.path, os.getpid())

    @staticmethod
    def _remove(path: Path, owner: int) -> None:
        if os.getpid() == owner:
            shutil.rmtree(path, ignore_errors=True)


def _samples(argument: str, seconds: float, fs: float) -> int:
    require_positive(argument, seconds)
    if round(seconds * fs) < 1:
        raise ValueError(f"{argument} must be a sample or more at {fs:g} Hz, got {seconds}")
    return round(seconds * fs)


def _own_first(count: int) -> list[int]:
    """Each rank starts at its own place, and finds the others' records done when it gets there. None waits."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
    else:
        rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    return np.roll(np.arange(count), -(count * rank // ranks)).tolist()
