"""The beats and episodes of a record as a WFDB annotation file, marked as in the MIT-BIH databases."""

from pathlib import Path

import numpy as np

from physiotorch.beats.rows import TYPE_NAMES
from physiotorch.datasets.labels import UNDECIDED_NAME
from physiotorch.dsp.masked import runs
from physiotorch.records.clock import Columns
from physiotorch.records.wfdb.annotations import BEAT_CODES, RhythmMark, encoded_annotations

NOTES = {"VT": "(VT", "AF": "(AFIB"}  # VT can occur within AF, and takes precedence
TYPE_CODES = np.array([BEAT_CODES[name] for name in TYPE_NAMES])
NO_EPISODE = "(N"
UNDECIDED = f"({UNDECIDED_NAME}"  # it may be AF; WFDB has no name for that


def write_wtw(file: Path, beats: Columns, episodes: Columns, fs: float) -> None:
    """`beats` has `time_s`, `type` (a Categorical of TYPE_NAMES), `supraventricular` and `undecided`."""
    time_s = beats["time_s"]
    rhythm = np.asarray(episodes["rhythm"])
    limits_s = np.stack([episodes["start_s"], episodes["end_s"]], -1)
    marks = []
    if len(limits_s) or beats["undecided"].any():
        by_note = {note: limits_s[rhythm == name] for name, note in NOTES.items()}
        marks = _rhythm_marks(by_note | {UNDECIDED: time_s[runs(beats["undecided"]) - [0, 1]]}, fs)
    for start_s, end_s in limits_s[rhythm == "VF"]:
        marks += [RhythmMark(start_s, "["), RhythmMark(end_s, "]")]
    codes = np.where(beats["supraventricular"], BEAT_CODES["supraventricular"], TYPE_CODES[beats["type"].codes])
    file.write_bytes(encoded_annotations(time_s, codes, sorted(marks), fs))


def _rhythm_marks(limits_s: dict[str, np.ndarray], fs: float) -> list[RhythmMark]:
    """A mark at each change of rhythm. An episode ends one sample after its last beat, so that it includes the beat."""
    by_note = {note: (of_note + np.array([0, 1 / fs])).ravel() for note, of_note in limits_s.items()}
    changes_s = np.unique(np.concatenate(list(by_note.values())))
    within = [edges_s.searchsorted(changes_s, "right") % 2 == 1 for edges_s in by_note.values()]
    notes = np.select(within, list(by_note), NO_EPISODE)
    is_new = notes != np.r_[[NO_EPISODE], notes[:-1]][: len(notes)]
    return [RhythmMark(time_s, "+", note) for time_s, note in zip(changes_s[is_new], notes[is_new], strict=True)]
