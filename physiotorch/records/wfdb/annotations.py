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
BEAT_CODES = {"": 1, "normal": 1, "ventricular": 5, "paced": 12}
NOTE, SKIP, TEXT = (code << 10 for code in (22, 59, 63))
LONGEST_STEP = 1023
END_OF_DEFINITIONS = (SKIP, 0xFFFF, 0xFFFF, 1)
# wfdb loops for ever on a leading note that starts with "## " and is none of these definitions. 0xFC opens a note.
FOREIGN_NOTE = re.compile(rb"(?<=\xfc)## (?=[ -~]{2})(?!time resolution: \d|annotation type def|end of def)")


class Annotations(NamedTuple):
    """(mark,) seconds from the record's start, and WFDB's symbols."""

    time_s: np.ndarray
    symbols: np.ndarray

    def beats(self) -> "Annotations":
        chosen = np.isin(self.symbols, list(BEAT_SYMBOLS))
        return Annotations(self.time_s[chosen], self.symbols[chosen])

    def fibrillation_s(self, end_s: float) -> np.ndarray:
        """(episode, 2): from each `[` to the next `]`, or to the record's end."""
        starts_s, ends_s = self.time_s[self.symbols == "["], np.r_[self.time_s[self.symbols == "]"], end_s]
        return np.c_[starts_s, ends_s[np.searchsorted(ends_s[:-1], starts_s)]]


def read_beat_times(
    path: str | Path, extension: str = "atr", start_s: float = 0.0, end_s: float = math.inf
) -> torch.Tensor:
    """The annotated beats of a record with `start_s <= t < end_s`: (beats,) float64 seconds from the record's start.

    Rhythm, noise and other marks are left out. A file that states no rate counts in the frames of the record's header.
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
    return Annotations(time_s, np.array(marks.symbol, str))


def write_beat_annotations(
    file: Path, time_s: torch.Tensor | np.ndarray, fs: float, types: Sequence[str] | np.ndarray | None = None
) -> None:
    """Write (beats,) times in seconds, rounded to samples at `fs`, which the file states.

    `types` are those of `Beats.type`. Without one, a beat is written as normal.
    """
    require_positive("fs", fs)
    times = time_s.double().numpy(force=True) if isinstance(time_s, torch.Tensor) else np.asarray(time_s, np.float64)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"time_s must be finite, not negative and of shape (beats,), got {times!r:.80}")
    if types is not None and (len(types) != len(times) or not set(types) <= set(BEAT_CODES)):
        raise ValueError(f"types must be one of {list(BEAT_CODES)} for each beat, got {types!r:.80}")
    codes, order = (
        np.array([BEAT_CODES[name] for name in ([""] * len(times) if types is None else types)]),
        times.argsort(),
    )
    samples = np.rint(times[order] * fs).astype(np.int64)
    with atomically(Path(file)) as partial:
        partial.write_bytes(_encode(samples, codes[order], fs) + END_MARK if len(samples) else END_MARK)


def _encode(samples: np.ndarray, codes: np.ndarray, fs: float) -> bytes:
    """Each annotation is a 16-bit word: a code, and the samples since the last. A longer step takes three more."""
    note = f"## time resolution: {int(fs) if fs == int(fs) else fs}".encode()
    opening = np.array([NOTE, TEXT + len(note)], "<u2").tobytes() + note + b"\0" * (len(note) % 2)
    steps = np.diff(samples, prepend=0)
    if steps.max() >= 2**31:
        raise ValueError(f"time_s must have no step of 2^31 samples or more, got {steps.max()}")
    long = steps > LONGEST_STEP
    words = np.stack([np.full_like(steps, SKIP), steps >> 16, steps & 0xFFFF, (codes << 10) + steps * ~long], 1)
    used = np.stack([long, long, long, np.ones_like(long)], 1)
    return opening + np.r_[END_OF_DEFINITIONS, words[used]].astype("<u2").tobytes()
