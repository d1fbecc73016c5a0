"""Beat times in WFDB annotation files.

The wfdb package reads a copy in a temporary folder: it refuses many file names, and takes others for URLs. It is
imported late because that is slow. Its writer would take a tenth of the time of `score`, so writing is done here.
"""

import math
import re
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


class Marks(NamedTuple):
    time_s: np.ndarray
    symbols: np.ndarray


class Mark(NamedTuple):
    """An annotation that is not a beat."""

    time_s: float
    symbol: str  # one of MARK_CODES
    note: str = ""


class Annotations(NamedTuple):
    """(mark,) seconds from the record's start, WFDB's symbols, and notes such as "(VT"."""

    time_s: np.ndarray
    symbols: np.ndarray
    notes: np.ndarray

    def beats(self) -> Marks:
        chosen = np.isin(self.symbols, list(BEAT_SYMBOLS))
        return Marks(self.time_s[chosen], self.symbols[chosen])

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
    require_file(file, "annotation file")
    content = file.read_bytes()
    if len(content) % 2 or not content.endswith(END_MARK):
        raise RecordError(f"{file}: truncated, or no annotation file: it lacks the end mark")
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
    order = times.argsort()
    names = np.full(len(times), "") if types is None else np.asarray(types)
    write_annotations(Path(file), times[order], names[order], [], fs)


def write_annotations(file: Path, time_s: np.ndarray, types: np.ndarray, marks: Sequence[Mark], fs: float) -> None:
    """Write beats and `marks`, both sorted by time. A mark comes before a beat at the same time."""
    codes = np.select([types == name for name in BEAT_CODES], list(BEAT_CODES.values()))
    parts = []
    first = 0
    last_s = 0.0
    for mark in marks:
        stop = time_s.searchsorted(mark.time_s)
        part_s = np.r_[time_s[first:stop], mark.time_s]  # the beats since the last mark, and this mark
        part_codes = np.r_[codes[first:stop], MARK_CODES[mark.symbol]]
        parts += [_encode(part_s, part_codes, fs, last_s), _text(mark.note)]
        first = int(stop)
        last_s = mark.time_s
    parts.append(_encode(time_s[first:], codes[first:], fs, last_s))

    definition = _text(f"## time resolution: {int(fs) if fs == int(fs) else fs}")
    opening = np.array([NOTE], "<u2").tobytes() + definition + np.array(END_OF_DEFINITIONS, "<u2").tobytes()
    with atomically(file) as partial:
        partial.write_bytes(b"".join([opening if any(parts) else b"", *parts, END_MARK]))


def _encode(time_s: np.ndarray, codes: np.ndarray, fs: float, after_s: float) -> bytes:
    """Encode the annotations that follow one at `after_s`.

    Each is a 16-bit word. A step above `LONGEST_STEP` puts a skip of three words before it.
    """
    steps = np.diff(np.rint(np.r_[after_s, time_s] * fs).astype(np.int64))
    full_skip_counts, rest = np.divmod(steps, LONGEST_SKIP)
    needs_skip = rest > LONGEST_STEP

    # Lay out four words for each annotation, and keep the first three only where a skip is needed.
    annotation_words = (codes << 10) + rest * ~needs_skip
    words = np.stack([np.full_like(rest, SKIP), rest >> 16, rest & 0xFFFF, annotation_words], 1)
    used = np.stack([needs_skip, needs_skip, needs_skip, np.ones_like(needs_skip)], 1)

    # A step of `LONGEST_SKIP` or more takes full skips before those words.
    full_skip = np.broadcast_to([SKIP, LONGEST_SKIP >> 16, 0], (len(steps), 3))
    first_words = np.cumsum(used.sum(1)) - used.sum(1)
    encoded = np.insert(
        words[used], first_words.repeat(3 * full_skip_counts), full_skip.repeat(full_skip_counts, 0).ravel()
    )
    return encoded.astype("<u2").tobytes()


def _text(note: str) -> bytes:
    """Encode a note for the preceding annotation, padded to whole words."""
    text = note.encode()
    if not text:
        return b""
    code = np.array([TEXT + len(text)], "<u2").tobytes()
    padding = b"\0" * (len(text) % 2)
    return code + text + padding
