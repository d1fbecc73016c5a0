"""`WindowDataset`: fixed windows of an archive, for any model."""

import copy
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from rich.console import Console
from rich.progress import track

from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.datasets.labels import MisplacedMark
from physiotorch.datasets.outcomes import Outcomes
from physiotorch.datasets.splits import deal, split_subjects, strata_of
from physiotorch.datasets.store import CachedRecord, WindowCache
from physiotorch.datasets.targets import AnnotatedBeats, DetectedBeats, MarkedStretches, Target
from physiotorch.devices import choose_device, raise_if_of_the_machine
from physiotorch.records import Found, find_records
from physiotorch.records.errors import explain
from physiotorch.records.finding import without_lists
from physiotorch.records.layout import GivenLayout, load_layout
from physiotorch.records.lists.reading import GivenList
from physiotorch.records.lists.subjects import GivenSubjects, Subjects
from physiotorch.records.record import require_positive
from physiotorch.records.subjects import one_spelling, require_subjects, subject_key
from physiotorch.signals.rate import WINDOW_S

DETECTED = "detected"


class RecordWindows(NamedTuple):
    """A record's part of the index."""

    name: str
    subject: str  # "" if nothing tells it
    key: str
    steps: np.ndarray  # (window,) the number of strides before each
    labels: np.ndarray  # (window,), or empty


class WindowDataset(torch.utils.data.Dataset[dict[str, Any]]):
    """Windows of chosen channels at one rate, from any number of records.

    On first use, each record is resampled into `cache`. After that only the index is in memory, and a window takes one
    read from disk.

    Args:
        inputs: a record, a folder that is searched recursively, or a list of them.
        channels: kinds ("ecg", "abp", "ppg", ...) or channel names. A repeated kind takes the next channel of its kind.
        length_s: the length of a window.
        fs: the windows' sampling rate, in Hz.
        min_quality: leave out windows in which any channel's quality, from 0 to 1, is lower. With 0, nothing is graded.
        cache: a folder, which data sets, runs and ranks may share. By default a temporary one.
        stride_s: the time from one window's start to the next. By default windows do not overlap.
        beats: the extension of WFDB annotation files, such as "atr", or "detected" for the beats that `segment` finds.
        marks: a file or DataFrame with the columns `record`, `start_s` and `end_s`.
        mark_classes: use only the rows of `marks` whose `label`, `class` or `rhythm` is one of these.
        labels: a file or DataFrame with the columns `label`, and `record` or `subject`. With `start_s` and `end_s`, or
            `start` and `end` by the clock, a row is for that stretch alone. Windows without a label are left out.
        subjects: a file or DataFrame with the columns `record` and `subject`, or a dict from one to the other.
            Or "folder" if each folder is one patient, or "record" if each record that states no subject is.
        as_classes: treat numeric labels, such as 0 and 1, as class names. Without it, a word among numbers is refused.
        transform: a function that is applied to each item before it is returned.
        complete: if true, every channel has a signal throughout every window. If false, one at each moment is enough.
        device: where the cache is computed. Windows are on the CPU.
        beat_model, quality_model: as for `analyze`. They are used for `min_quality` and for detected beats.
        layout: as for `read`.
        holds_out: a split will follow, so refuse a record of an unknown subject at once, before the cache is filled.

    An item is a dict with `signal`, `record`, `subject` and `start_s`. `signal` is (channel, time) float32 without NaN,
    in the channels' units, with pressures in mmHg. If requested, `beats` (time,) is 1 at the sample of each beat,
    `marks` (time,) is 1 inside each mark, and `label` is an index into `classes`, or a float for numeric labels.
    With `complete=False`, `mask` (channel, time) is false and `signal` is 0 wherever there is no signal.

    Attributes:
        classes: the sorted class names of `labels`; empty if the labels are numbers or were not given.
        skipped: why each skipped record gave no window: it lacks the channels or a label, is short, or is unreadable.
        unmatched: why each unused line of `labels` matched no record.

    Examples:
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
        marks: GivenList | None = None,
        mark_classes: Sequence[str] | None = None,
        labels: GivenList | None = None,
        subjects: GivenSubjects = None,
        as_classes: bool = False,
        transform: Callable[[dict[str, Any]], Any] | None = None,
        complete: bool = True,
        device: str | torch.device = "auto",
        beat_model: BeatChoice = None,
        quality_model: QualityChoice = None,
        layout: GivenLayout = None,
        holds_out: bool = False,
    ) -> None:
        require_positive("fs", fs)
        self._length = _samples("length_s", length_s, fs)
        self._stride = self._length if stride_s is None else _samples("stride_s", stride_s, fs)
        if isinstance(channels, str) or not channels or not all(isinstance(name, str) for name in channels):
            raise ValueError(f"channels must be a list of kinds or names, such as ['ecg', 'ppg'], got {channels!r}")
        if not 0 <= min_quality <= 1:
            raise ValueError(f"min_quality must be from 0 to 1, got {min_quality}")
        if mark_classes is not None and (marks is None or isinstance(mark_classes, str)):
            raise ValueError(f"mark_classes must be a list, such as ['VF'], and needs marks, got {mark_classes!r}")
        if not (records := without_lists(find_records(inputs), marks, labels, subjects)):
            raise ValueError(f"inputs must hold a WFDB record, an EDF file or a table, got none in {inputs}")

        folder = self._temporary_folder() if cache is None else Path(cache).expanduser().absolute() / "windows"
        analyzer = Analyzer.choose(beat_model, quality_model)
        targets = self._targets(records, beats, marks, mark_classes, analyzer)
        grading = analyzer if min_quality > 0 else None
        self._store = WindowCache(
            folder, tuple(map(str, channels)), float(fs), complete, grading, targets, load_layout(layout)
        )
        self.skipped: dict[str, str] = {}
        self.transform = transform
        self._holds_out = holds_out

        outcomes = None if labels is None else Outcomes(labels, records, as_classes)
        entries = self._entries(records, Subjects(subjects, records), outcomes, min_quality, choose_device(device))
        self.classes = outcomes.classes if outcomes else []
        self.unmatched = outcomes.report_unmatched() if outcomes else {}
        if not entries:
            raise ValueError(f"none of the {len(records)} records can be used; {next(iter(self.skipped.values()))}")
        self._index(entries, labelled=outcomes is not None)

    def __len__(self) -> int:
        return len(self._record)

    def __getitem__(self, index: int) -> dict[str, Any]:
        store = self._store
        first = int(self._step[index]) * self._stride
        name, subject, key = self._records[self._record[index]].tolist()
        rows = torch.from_numpy(store.read(key, first, self._length))
        signal = rows[: len(store.channels)]
        targets = rows[len(store.channels) :]
        item = {"signal": signal, "record": name, "subject": subject, "start_s": first / store.fs}
        if not store.complete:
            item |= {"mask": ~signal.isnan(), "signal": signal.nan_to_num()}
        item |= zip(store.target_names, targets, strict=True)
        if self._label is not None:
            item["label"] = int(self._label[index]) if self.classes else float(self._label[index])
        return self.transform(item) if self.transform else item

    def __repr__(self) -> str:
        counts = f"{len(self)} windows of {len(np.unique(self._record))} records and {len(self.subjects)} subjects"
        return f"<WindowDataset: {counts}; {len(self.skipped)} records skipped>"

    @property
    def subjects(self) -> list[str]:
        """The subjects that have a window, in alphabetical order."""
        return np.unique(self._records[np.unique(self._record), 1]).tolist()

    @property
    def labels(self) -> np.ndarray | None:
        """(window,) each window's `label`, for example for a weighted sampler; None without labels."""
        return self._label

    @property
    def guessed_records(self) -> list[str]:
        """The records whose subject is unknown. Each has its own name as its `subject`, and none can be held out."""
        present = np.unique(self._record)
        return self._records[present[self._guessed[present]], 0].tolist()

    def split(self, validation_share: float = 0.2, test_share: float = 0.0, seed: int = 0) -> dict[str, Self]:
        """The data sets "train", "validation" and "test", which have no subject in common.

        The shares count subjects, not windows. With labels, the split is stratified. All subjects must be known,
        unless nothing is held out.
        """
        if validation_share or test_share:
            require_subjects(self.guessed_records)
        subjects = np.array(self.subjects)
        strata = None if self._label is None else self._strata()
        masks = split_subjects(subjects.tolist(), validation_share, test_share, seed, strata)
        return {name: self.of_subjects(subjects[mask]) for name, mask in masks.items()}

    def folds(self, count: int = 5, seed: int = 0) -> list[dict[str, Self]]:
        """For cross-validation, `count` pairs of the data sets "train" and "validation".

        Each subject is in the validation set of exactly one fold. With labels, the folds are stratified. All subjects
        must be known.
        """
        require_subjects(self.guessed_records)
        subjects = np.array(self.subjects)
        if not 2 <= count <= len(subjects):
            raise ValueError(f"count must be from 2 to the {len(subjects)} subjects, got {count}")
        fold = deal(self._strata(), [len(part) for part in np.array_split(subjects, count)], seed)
        return [
            {"train": self.of_subjects(subjects[fold != k]), "validation": self.of_subjects(subjects[fold == k])}
            for k in range(count)
        ]

    def of_subjects(self, subjects: Iterable[str]) -> Self:
        """The windows of these subjects alone."""
        wanted = set(map(subject_key, subjects))
        return self.subset(np.array([subject_key(subject) in wanted for subject in self._records[:, 1]])[self._record])

    def subset(self, chosen: np.ndarray) -> Self:
        """The windows at these indices, or where this mask is true."""
        subset = copy.copy(self)
        subset._record = self._record[chosen]
        subset._step = self._step[chosen]
        subset._label = None if self._label is None else self._label[chosen]
        return subset

    def _strata(self) -> np.ndarray:
        """(subject, stratum) the number of windows."""
        if self._label is None:
            return np.ones((len(self.subjects), 1))
        subject = np.array(self.subjects).searchsorted(self._records[:, 1])[self._record]
        stratum = strata_of(self._label, are_classes=bool(self.classes))
        counts = np.zeros((len(self.subjects), stratum.max() + 1))
        np.add.at(counts, (subject, stratum), 1)
        return counts

    def _targets(
        self,
        records: Sequence[Found],
        beats: str | None,
        marks: GivenList | None,
        mark_classes: Sequence[str] | None,
        analyzer: Analyzer,
    ) -> list[Target]:
        targets: list[Target] = []
        if beats is not None:
            targets.append(DetectedBeats(analyzer) if beats == DETECTED else AnnotatedBeats(beats.removeprefix(".")))
        if marks is not None:
            targets.append(MarkedStretches(marks, mark_classes, records))
        return targets

    def _entries(
        self,
        records: Sequence[Found],
        subjects: Subjects,
        outcomes: Outcomes | None,
        min_quality: float,
        device: torch.device,
    ) -> list[RecordWindows]:
        """The entries of the usable records. A bad record is skipped; a fault of the cache or device raises."""
        keys = self._store.keys(records)
        entries = {}
        console = Console(stderr=True)
        for i in track(_order_for_this_rank(len(records)), "Windows", console=console, disable=not console.is_terminal):
            found = records[i]
            try:
                if outcomes and not outcomes.may_label(found):
                    raise _Unsuited(f"it has no row in {outcomes.name}")
                stored = self._store.look_up(keys[i]) or self._store.add(found, keys[i], device)
                in_labels = outcomes.subjects.get(found.path) if outcomes else None
                subject = subjects.of(found.path, in_labels or stored.subject)
                entries[i] = self._entry(found, keys[i], stored, subject, outcomes, min_quality)
            except _Unsuited as cause:
                self.skipped[found.name] = f"{found.path}: {cause}"
            except Exception as error:
                raise_if_of_the_machine(error, found.path)
                if isinstance(error, MisplacedMark) or self._store.is_to_blame(error):
                    raise
                self.skipped[found.name] = explain(error, found.path)
                warnings.warn(f"left out: {self.skipped[found.name]}", stacklevel=3)
            else:
                if self._holds_out and len(entries[i].steps) and not subject:
                    require_subjects([found.name])
        return [entries[i] for i in sorted(entries)]

    def _entry(
        self, found: Found, key: str, stored: CachedRecord, subject: str, outcomes: Outcomes | None, min_quality: float
    ) -> RecordWindows:
        fs = self._store.fs
        if not stored.length:
            absent = [wanted for wanted, name in zip(self._store.channels, stored.channels, strict=True) if not name]
            raise _Unsuited(f"it lacks the channels {absent}" if absent else "it is empty")
        if stored.length < self._least_length:
            raise _Unsuited(f"its {stored.length / fs:g} s are less than a window")

        steps = self._steps(stored, min_quality)
        if outcomes is None:
            return RecordWindows(found.name, subject, key, steps, np.empty(0))
        if not outcomes.names(found, subject or found.name):
            remedy = (
                f"its subject {subject!r}" if subject else "its subject, which is unknown; give a table of subjects"
            )
            raise _Unsuited(f"no row of {outcomes.name} names it or {remedy}")
        first = steps.astype(np.int64) * self._stride
        start_s = (first + 0.5) / fs  # half a sample inwards, since a label's limits are rounded
        end_s = (first + self._length - 0.5) / fs
        labels = outcomes.of_windows(found, subject or found.name, stored.outline(found, fs), start_s, end_s)
        labelled = ~np.isnan(labels)
        if not labelled.any():
            raise _Unsuited(f"no usable window of it lies wholly under one label of {outcomes.name}")
        return RecordWindows(found.name, subject, key, steps[labelled], labels[labelled])

    def _index(self, entries: Sequence[RecordWindows], labelled: bool) -> None:
        """Keep the index in arrays, which DataLoader workers share. Each worker would copy a Python list."""
        subjects = one_spelling([entry.subject or entry.name for entry in entries])
        self._records = np.array(
            [(entry.name, subject, entry.key) for entry, subject in zip(entries, subjects, strict=True)]
        )
        self._guessed = np.array([not entry.subject for entry in entries])
        self._record = np.repeat(np.arange(len(entries), dtype=np.int32), [len(entry.steps) for entry in entries])
        self._step = np.concatenate([entry.steps for entry in entries])
        labels = np.concatenate([entry.labels for entry in entries]).astype(int if self.classes else float)
        self._label = labels if labelled else None

    @property
    def _least_length(self) -> int:
        return self._length

    def _steps(self, stored: CachedRecord, min_quality: float) -> np.ndarray:
        """The usable windows of a record, as the number of strides before each."""
        first = np.arange(0, stored.length - self._length + 1, self._stride)
        bad_s = WINDOW_S * (np.flatnonzero(np.less(stored.quality, min_quality))[:, None] + [0, 1])
        start, stop = np.concatenate([np.reshape(stored.gaps, (-1, 2)), np.rint(bad_s * self._store.fs)]).T
        # A window overlaps no gap or bad stretch if all that begin before its end have ended by its start.
        begun = np.sort(start).searchsorted(first + self._length)
        ended = np.sort(stop).searchsorted(first, "right")
        return np.flatnonzero(begun == ended).astype(np.int32)

    def _temporary_folder(self) -> Path:
        """A folder that is removed with the last data set that uses it."""
        self._temporary = _TemporaryFolder()
        return self._temporary.path


class _Unsuited(Exception):
    """A readable record that gives no window."""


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


def _order_for_this_rank(count: int) -> list[int]:
    """Each rank starts at a different record, and later finds the others' records cached, so no rank has to wait."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        rank = torch.distributed.get_rank()
        ranks = torch.distributed.get_world_size()
    else:
        rank = int(os.environ.get("RANK", 0))
        ranks = int(os.environ.get("WORLD_SIZE", 1))
    return np.roll(np.arange(count), -(count * rank // ranks)).tolist()
