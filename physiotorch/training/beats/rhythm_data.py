"""The rhythm network's DataModule: rows of found beats from the feature cache, and runs of annotated ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset

from physiotorch.batching import Table
from physiotorch.beats import BeatNetwork
from physiotorch.datasets.splits import SPLITS, split_subjects
from physiotorch.files import digest
from physiotorch.records import Found, Record, find_records
from physiotorch.records.finding import without_lists
from physiotorch.records.lists.subjects import EACH_RECORD, Subjects
from physiotorch.records.subjects import require_subjects, subject_key, subject_of
from physiotorch.records.wfdb.header import HEADER_SUFFIX, read_header
from physiotorch.training.beats.data import BeatData, labels_identity
from physiotorch.training.beats.interval_runs import AnnotatedBeats, draw_runs, read_annotated_beats
from physiotorch.training.beats.rhythm_examples import RhythmExamples
from physiotorch.training.data import RecordData

RUNS_PER_ROW = 0.5  # a run has 2.5 times the beats of a row


class RhythmData(RecordData):
    """The records of `beat_data`, or those of some of its `sources`, as `beat_network` reads them.

    conf/experiment/beats.yaml explains the rest.
    """

    def __init__(
        self,
        beat_data: BeatData,
        beat_network: BeatNetwork,
        sources: Sequence[str] | None,
        simulated: int,
        copies: int,
        batch_size: int,
        timing: Mapping[str, float] | None = None,
        all_subjects: bool = False,
    ) -> None:
        noise = str(beat_data.noise_folder) if beat_data.noise_folder else None
        examples = RhythmExamples(beat_network, copies, noise, beat_data.noise_share)
        self.folders = [] if beat_data.simulated else beat_data.folders_of(sources)
        super().__init__(
            examples,
            [*map(str, self.folders), None],
            simulated,
            str(beat_data.cache),
            *beat_data.shares,
            batch_size,
            beat_data.seed,
            subjects=EACH_RECORD,  # `split_records` takes the beat network's split, which is by the true subjects
            layout=beat_data.layout,
        )
        self.beat_data = beat_data
        self.beat_network = beat_network
        self.all_subjects = all_subjects
        self.timing = {beat_data.root / name: share for name, share in (timing or {}).items()}
        self.timing = self.timing or {folder: beat_data.folders[folder] for folder in self.folders}
        if missing := [folder for folder in self.timing if not folder.is_dir()]:
            raise ValueError(f"{missing[0]}: expected a folder of records, by rhythm.data.timing")
        self.split_of: dict[tuple[Path | None, str], str] = {}  # by a record's folder and name
        self.annotated: dict[Path, dict[Found, AnnotatedBeats]] = {}

    def identity(self) -> str:
        return digest(super().identity(), [labels_identity(folder) for folder in self.timing])

    def setup(self, stage: str) -> None:
        if not self.rows:
            self.annotated = {folder: read_annotated_beats(folder, self.records_in(folder)) for folder in self.timing}
            self.split_of = self.split_sources()
        super().setup(stage)

    def records_in(self, folder: Path) -> list[Found]:
        return without_lists(find_records(folder), self.beat_data.given_subjects)

    def subjects_of(self, records: Sequence[Found]) -> list[str]:
        """Without opening the records, which may have no signal. An unknown subject is ""."""
        subjects = Subjects(self.beat_data.given_subjects, records)
        return [subjects.of(found.path, _stated_subject(found.path)) for found in records]

    def split_sources(self) -> dict[tuple[Path | None, str], str]:
        """Both networks hold out the same subjects. Those without a signal are split in the same shares."""
        if self.all_subjects or not any(self.shares):
            return {}
        split_of = dict(self.beat_data.split_of)
        for folder, annotated in self.annotated.items():
            records = [found for found in annotated if (folder, found.name) not in split_of]
            subjects = self.subjects_of(records)
            require_subjects([found.name for found, subject in zip(records, subjects, strict=True) if not subject])
            masks = split_subjects(subjects, *self.shares, self.seed) if len(set(subjects)) >= len(SPLITS) else {}
            for i, (found, subject) in enumerate(zip(records, subjects, strict=True)):
                drawn = next((name for name, mask in masks.items() if mask[i]), "train")
                split_of[folder, found.name] = self.beat_data.split_of_subject.setdefault(subject_key(subject), drawn)
        return split_of

    def split_records(self) -> dict[str, np.ndarray]:
        """With recorded data, all simulated records are for training."""
        if self.beat_data.simulated:
            return super().split_records()
        split = self._by_record(self.split_of)
        return {name: split == name for name in SPLITS}

    def share(self, split: str | None) -> Dataset[Table]:
        by_folder = {
            folder: [beats for found, beats in annotated.items() if self._side(folder, found) == split]
            for folder, annotated in self.annotated.items()
        }
        sources = {folder: beats for folder, beats in by_folder.items() if beats and self.timing[folder] > 0}
        is_held_out = torch.from_numpy(self._by_record(self.beat_data.split_of) != "train")
        shares = [self.timing[folder] for folder in sources]
        return WithRuns(
            super().share(split), list(sources.values()), shares, is_held_out & (split == "train"), self.rank
        )

    def _side(self, folder: Path, found: Found) -> str:
        return self.split_of.get((folder, found.name), "train")

    def _by_record(self, split_of: Mapping[tuple[Path | None, str], str]) -> np.ndarray:
        place_of = {entry.name: (entry.folder, entry.own_name) for entry in self.cache.entries}
        return np.array([split_of.get(place_of[name], "train") for name in self.table.names])


@dataclass(frozen=True)
class WithRuns(Dataset[Table]):
    """A batch of `rows`, with runs from `sources`. These depend only on the rows, so a resumed run has the same.

    The records that the beat network held out teach no rescoring, so that they can still measure which beats are found.
    """

    rows: Dataset[Table]
    sources: list[list[AnnotatedBeats]]
    shares: list[float]
    is_held_out: torch.Tensor  # (record,)
    rank: int

    def __getitem__(self, rows: np.ndarray) -> Table:
        batch = self.rows[rows]
        batch["candidate_is_beat"][self.is_held_out[batch["record"]]] = torch.nan
        if not self.sources:
            return batch
        seed = int(digest(rows.tolist(), self.rank), 16)
        return batch | draw_runs(self.sources, self.shares, math.ceil(RUNS_PER_ROW * len(batch["record"])), seed)


def _stated_subject(path: Path) -> str:
    comments = read_header(path).comments if path.suffix == HEADER_SUFFIX else ()
    return subject_of(Record((), path.stem, comments, 0.0, 0.0), "", path)
