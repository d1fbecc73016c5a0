"""Label files: an artifacts.csv beside the records."""

import io
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from physiotorch.quality.labels import Marked
from physiotorch.records.text import decode

ARTIFACTS_FILE = "artifacts.csv"


def read_artifacts(folder: Path, names: Sequence[str]) -> list[Marked]:
    """The artifacts that the folder's artifacts.csv lists for each of its records, `names`."""
    path, columns = folder / ARTIFACTS_FILE, ["record", "start_s", "end_s"]
    if not path.is_file():
        raise ValueError(f"{path}: the file of artifacts ({', '.join(columns)}) is missing")
    try:
        text = io.StringIO(decode(path.read_bytes()), newline=None)
        table = pd.read_csv(text, dtype=str, keep_default_na=False, skipinitialspace=True, sep=None, engine="python")
        table = table.rename(columns=lambda name: name.strip().lower())[columns]
        times = table[columns[1:]].replace(",", ".", regex=True).astype(float).to_numpy()
    except Exception as error:  # pandas and the csv module raise many kinds
        raise ValueError(f"{path}: expected the columns {', '.join(columns)} ({error})") from None
    if (wrong := ~(times[:, 0] <= times[:, 1])).any():
        raise ValueError(f"{path}: start_s must be at most end_s, got {times[wrong][0]} in line {wrong.argmax() + 2}")
    rows = table.groupby("record").indices
    if strangers := sorted(map(str, set(rows) - set(names))):  # a misspelt name would pass its artifacts off as good
        raise ValueError(f"{path}: record must be a record's path in the folder, without suffix, got {strangers[0]!r}")
    return [Marked(times[rows.get(name, [])]) for name in names]
