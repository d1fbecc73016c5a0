"""The labels of the open data sets, as they are published, and their conversion to those that training reads."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from physiotorch.datasets.labels import NOISE_NAME, PACED_NAME
from physiotorch.records import open_record, read, write_beat_annotations
from physiotorch.records.wfdb.annotations import read_annotations
from physiotorch.records.wfdb.source import write_record

STAGING = ".download"  # hidden, so that searches for records skip the unfinished ones in it
STRIP_LABELS_FILE = "REFERENCE-v3.csv"  # the final labels of the 2017 challenge
STRIP_RHYTHMS = {"N": "SR", "A": "AF", "O": "OTHER", "~": NOISE_NAME}
LUDB_LEADS = ["ii", "v1", "i", "v5"]  # training uses the first two, which are those that a monitor usually shows
LUDB_MARKS = "ii"  # LUDB has an annotation file for each lead; this one is used
LUDB_RHYTHMS = {"ventricular pacing": PACED_NAME, "atrial fibrillation": "AF", "atrial flutter": "AFL"}

RhythmRow = tuple[str, float, float, str]


def marked_rhythms(header: Path) -> Iterator[RhythmRow]:
    """A record's rhythms: its VF episodes if it has beat annotations, or else its rhythm notes, each up to the next."""
    marks = read_annotations(header)
    end_s = open_record(header).end_s
    if len(marks.beats().time_s):
        yield from ((header.stem, *limits_s, "VF") for limits_s in marks.fibrillation_s(end_s))
        return
    noted = np.char.startswith(marks.notes, "(")
    starts_s = marks.time_s[noted]
    for start_s, stop_s, note in zip(starts_s, np.r_[starts_s, end_s][1:], marks.notes[noted], strict=True):
        yield header.stem, start_s, stop_s, note.strip("(\0")


def strip_rhythms(header: Path) -> Iterator[RhythmRow]:
    """A strip of the 2017 challenge has one label, in a table that the download keeps."""
    table = header.parent / STAGING / STRIP_LABELS_FILE
    rhythms = _cached_strip_labels(table, table.stat().st_mtime_ns)
    if header.stem not in rhythms:
        raise ValueError(f"{table}: it has no label for {header.stem}")
    yield header.stem, 0.0, open_record(header).end_s, rhythms[header.stem]


def read_strip_labels(table: Path) -> dict[str, str]:
    """From lines such as `A00/A00001,N`."""
    rows = [line.rpartition("/")[2].partition(",") for line in table.read_text(errors="replace").split()]
    if not rows or any(label not in STRIP_RHYTHMS for _, _, label in rows):
        raise ValueError(f"{table}: expected a record and one of {' '.join(STRIP_RHYTHMS)} on each line")
    return {name: STRIP_RHYTHMS[label] for name, _, label in rows}


@lru_cache(maxsize=1)
def _cached_strip_labels(table: Path, modified_ns: int) -> dict[str, str]:
    return read_strip_labels(table)


def ludb_rhythms(header: Path) -> Iterator[RhythmRow]:
    """The rhythm of an LUDB record, from the cardiologists' diagnoses in the header's comments."""
    source = open_record(header)
    diagnoses = " ".join(source.comments).lower()
    rhythm = next((name for words, name in LUDB_RHYTHMS.items() if words in diagnoses), "OTHER")
    yield header.stem, 0.0, source.end_s, rhythm


def ludb_name(published: str) -> str:
    return f"l{published:0>3}"


def convert_ludb(published: Path, header: Path) -> None:
    """LUDB does not mark a record's first and last beats, so it is cut half an RR interval outside the marked ones."""
    record = read(published)
    if missing := [lead for lead in LUDB_LEADS if lead not in record]:
        raise ValueError(f"{published}: it lacks the lead {missing[0]}")
    beat_s = read_annotations(published, LUDB_MARKS).beats().time_s
    if len(beat_s) < 2:
        raise ValueError(f"{published}: expected two or more marked beats, got {len(beat_s)}")
    margin_s = np.median(np.diff(beat_s)) / 2
    marked = record.select(LUDB_LEADS).crop(beat_s[0] - margin_s, beat_s[-1] + margin_s)
    first = marked.channels[0]
    write_beat_annotations(header.with_suffix(".atr"), beat_s - first.start_s, first.fs, ["unknown"] * len(beat_s))
    write_record(header, replace(marked, comments=(f"subject: {header.stem}", *record.comments)))
