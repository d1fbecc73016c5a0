"""Beat times in WFDB annotation files.

The wfdb package works on a copy in a temporary folder: it refuses many file names, and takes others for URLs.
It is imported late because that is slow.
"""

import math
import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from physiotorch.files import atomically
from physiotorch.records.errors import RecordError, require_file
from physiotorch.records.record import require_positive
from physiotorch.records.wfdb_header import header_path, read_header

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
END_MARK = b"\0\0"
# wfdb loops for ever on a leading note that starts with "## " and is none of these definitions. 0xFC opens a note.
FOREIGN_NOTE = re.compile(rb"(?<=\xfc)## (?=[ -~]{2})(?!time resolution: \d|annotation type def|end of def)")


def read_beat_times(
    path: str | Path, extension: str = "atr", start_s: float = 0.0, end_s: float = math.inf
) -> torch.Tensor:
    """The annotated beats of a record with `start_s <= t < end_s`: (beats,) float64 seconds from the record's start.

    Rhythm, noise and other marks are left out. A file that states no rate counts in the frames of the record's header.
    """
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
    samples = marks.sample[np.array([symbol in BEAT_SYMBOLS for symbol in marks.symbol], dtype=bool)]
    time_s = torch.from_numpy(samples).double()
    if len(time_s):
        time_s /= marks.fs or read_header(header).frame_rate
    return time_s[(start_s <= time_s) & (time_s < end_s)]


def write_beat_annotations(file: Path, time_s: torch.Tensor | np.ndarray, fs: float) -> None:
    """Write (beats,) times in seconds as normal beats, rounded to samples at `fs`, which the file states."""
    import wfdb

    require_positive("fs", fs)
    times = time_s.double().numpy(force=True) if isinstance(time_s, torch.Tensor) else np.asarray(time_s, np.float64)
    if times.ndim != 1 or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"time_s must be finite, not negative and of shape (beats,), got {times!r:.80}")
    samples = np.sort(np.rint(times * fs).astype(np.int64))
    with atomically(Path(file)) as partial, TemporaryDirectory() as folder:
        if len(samples):
            wfdb.wrann("beats", "ann", samples, symbol=["N"] * len(samples), fs=float(fs), write_dir=folder)
            shutil.copyfile(Path(folder, "beats.ann"), partial)
        else:
            partial.write_bytes(END_MARK)  # wfdb reads an empty list but will not write one
