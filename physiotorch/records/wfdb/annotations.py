"""Beat times in WFDB annotation files.

The wfdb package reads a copy in a temporary folder: it refuses many file names, and takes others for URLs. It is
imported late because that is slow. Writing is done here, since `wfdb.wrann` takes 6 ms even for a dozen beats, which
is a fifth of what `score` needs for such a record, and it cannot write a file without beats.
"""

import math
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.files import atomically
from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.record import require_positive
from physiotorch.records.wfdb.header import header_path, read_header

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
END_MARK = b"\0\0"
# WFDB's annotation codes for each type of beat.
BEAT_CODES = {"": 1, "normal": 1, "supraventricular": 9, "ventricular": 5, "paced": 12, "unknown": 13}
MARK_CODES = {"+": 28, "[": 32, "]": 33}  # a change of rhythm, and the start and end of ventricular fibrillation
# An annotation is a 16-bit word: a code in the upper 6 bits, and the samples since the last one in the lower 10.
NOTE = 22 << 10  # a comment
SKIP = 59 << 10  # the next two words hold a longer step
TEXT = 63 << 10  # text follows, and the lower bits hold its length
LONGEST_STEP = 1023  # that fits in 10 bits
LONGEST_SKIP = 2**30  # longer steps are split, to fit a skip's signed 32 bits
END_OF_DEFINITIONS = (SKIP, 0xFFFF, 0xFFFF, 1)  # one sample back, then an empty annotation one sample on
# wfdb loops forever on a leading note that starts with "## " and is none of these definitions. 0xFC opens a note.
FOREIGN_NOTE = re.compile(rb"(?<=\xfc)## (?=[ -~]{2})(?!time resolution: \d|annotation type def|end of def)")


class BeatAnnotations(NamedTuple):
    time_s: np.ndarray
    symbols: np.ndarray


class RhythmMark(NamedTuple):
    """An annotation that is not a beat."""

    time_s: float
    symbol: str  # one of MARK_CODES
    note: str = ""


class Annotations(NamedTuple):
    """(mark,) seconds from the record's start, WFDB's symbols, and notes such as "(VT"."""

    time_s: np.ndarray
    symbols: np.ndarray
    notes: np.ndarray

    def beats(self) -> BeatAnnotations:
        chosen = np.isin(self.symbols, list(BEAT_SYMBOLS))
        return BeatAnnotations(self.time_s[chosen], self.symbols[chosen])

    def fibrillation_s(self, end_s: float) -> np.ndarray:
        """(episode, 2): from each `[` to the next `]`, or to the record's end."""
        starts_s = self.time_s[self.symbols == "["]
        ends_s = np.r_[self.time_s[self.symbols == "]"], end_s]
        return np.c_[starts_s, ends_s[np.searchsorted(ends_s[:-1], starts_s)]]

    def rhythms(self, end_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The (stretch, 2) spans and (stretch,) names, such as "AFIB", of the rhythms. Each lasts until the next."""
        marked = (self.symbols == "+") & np.char.startswith(self.notes, "(")
        edges_s = np.r_[self.time_s[marked], end_s]
        return np.c_[edges_s[:-1], edges_s[1:]], np.array([note.strip("(\0 ") for note in self.notes[marked]], str)


def read_beat_times(
    path: str | Path, extension: str = "atr", start_s: float = 0.0, end_s: float = math.inf
) -> torch.Tensor:
    """The annotated beats of a record. Rhythm, noise and other marks are left out.

    Args:
        path: the record, with or without `.hea`. Its header gives the rate if the annotation file states none.
        extension: the annotation file's extension.
        start_s, end_s: keeps the beats with `start_s <= t < end_s`.

    Returns:
        (beat,) float64 seconds from the record's start.

    Examples:
        >>> write_beat_annotations(Path("bed.wtw"), np.array([0.5, 1.25]), fs=1000)
        >>> read_beat_times("bed", "wtw").tolist()
        [0.5, 1.25]
    """
    time_s = torch.from_numpy(read_annotations(path, extension).beats().time_s)
    return time_s[(start_s <= time_s) & (time_s < end_s)]


def read_annotations(path: str | Path, extension: str = "atr") -> Annotations:
    import wfdb

    header = header_path(path)
    file = header.with_name(f"{header.stem}.{extension}")
    content = annotation_bytes(file)
    with TemporaryDirectory() as folder:
        Path(folder, "beats.ann").write_bytes(FOREIGN_NOTE.sub(b"-- ", content))
        try:
            marks = wfdb.rdann(str(Path(folder, "beats")), "ann")
        except (IndexError, ValueError) as error:
            raise RecordError(f"{file}: truncated or malformed annotations ({error})") from error
    time_s = marks.sample.astype(np.float64)
    if len(time_s):
        time_s /= marks.fs or read_header(header).frame_rate
    return Annotations(time_s, np.array(marks.symbol, str), np.array(marks.aux_note, str))


def annotation_bytes(file: Path) -> bytes:
    """The content of an annotation file. One that is cut short is refused, since wfdb would read it as a whole one."""
    require_file(file, "annotation file")
    content = file.read_bytes()
    if len(content) % 2 or not content.endswith(END_MARK):
        raise RecordError(f"{file}: truncated, or no annotation file: it lacks the end mark")
    return content


def write_beat_annotations(
    file: Path, time_s: torch.Tensor | np.ndarray, fs: float, types: Sequence[str] | np.ndarray | None = None
) -> None:
    """Write beats as a WFDB annotation file.

    Args:
        file: the path to write, with its extension.
        time_s: (beat,) the beat times in seconds.
        fs: the rate in Hz that the file states. The times are rounded to its samples.
        types: (beat,) each a value of `Beats.type`, "supraventricular" or "unknown". By default all are normal.

    Examples:
        >>> write_beat_annotations(Path("bed.wtw"), np.array([0.5, 1.25]), fs=250, types=["normal", "paced"])
    """
    require_positive("fs", fs)
    times = time_s.double().numpy(force=True) if isinstance(time_s, torch.Tensor) else np.asarray(time_s, np.float64)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"time_s must be finite, not negative and of shape (beats,), got {times!r:.80}")
    if types is not None and (len(types) != len(times) or not set(types) <= set(BEAT_CODES)):
        raise ValueError(f"types must be one of {list(BEAT_CODES)} for each beat, got {types!r:.80}")
    names = np.full(len(times), "") if types is None else np.asarray(types)
    write_annotations(Path(file), times, names, [], fs)


def write_annotations(
    file: Path, time_s: np.ndarray, types: np.ndarray, marks: Sequence[RhythmMark], fs: float
) -> None:
    codes = np.array([BEAT_CODES[name] for name in types.tolist()], int)
    with atomically(file) as partial:
        partial.write_bytes(encoded_annotations(time_s, codes, marks, fs))


def encoded_annotations(time_s: np.ndarray, codes: np.ndarray, marks: Sequence[RhythmMark], fs: float) -> bytes:
    """A file of beats with these BEAT_CODES, and of `marks`. A mark comes before a beat at the same time."""
    all_time_s = np.concatenate([[mark.time_s for mark in marks], time_s])
    if not len(all_time_s):
        return END_MARK
    order = all_time_s.argsort(kind="stable")
    codes = np.concatenate([np.array([MARK_CODES[mark.symbol] for mark in marks], int), codes])[order]
    steps: np.ndarray = np.diff(np.rint(all_time_s[order] * fs).astype(np.int64), prepend=0)
    words = (codes << 10 | steps).astype("<u2")  # right for a beat that follows soon enough

    definition = _text(f"## time resolution: {int(fs) if fs == int(fs) else fs}")
    content = bytearray(struct.pack("<H", NOTE) + definition + struct.pack("<4H", *END_OF_DEFINITIONS))
    done = 0
    for i in np.flatnonzero((steps > LONGEST_STEP) | (order < len(marks))).tolist():
        content += words[done:i].tobytes()
        step = int(steps[i])
        while step > LONGEST_STEP:
            skipped = min(step, LONGEST_SKIP)
            content += struct.pack("<3H", SKIP, skipped >> 16, skipped & 0xFFFF)
            step -= skipped
        content += struct.pack("<H", codes[i] << 10 | step) + _text(
            marks[order[i]].note if order[i] < len(marks) else ""
        )
        done = i + 1
    return bytes(content) + words[done:].tobytes() + END_MARK


def _text(note: str) -> bytes:
    """Encode a note for the preceding annotation, padded to whole words."""
    text = note.encode()
    if not text:
        return b""
    padding = b"\0" * (len(text) % 2)
    return struct.pack("<H", TEXT + len(text)) + text + padding
