"""Label files: stretches that are marked in the records of a folder."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from physiotorch.datasets.quality.labels import Marked
from physiotorch.records.lists.reading import GivenList, name_of, read_list

ARTIFACTS_FILE = "artifacts.csv"
RHYTHMS_FILE = "rhythms.csv"
FIBRILLATION_NAMES = ("VF", "VFIB", "VFL")  # ventricular fibrillation and flutter
TACHYCARDIA_NAME = "VT"
AF_NAMES = ("AF", "AFIB")
NOISE_NAME = "NOISE"
PACED_NAME = "PACED"
TIMES = ["start_s", "end_s"]


class MisplacedMark(ValueError):
    """It puts the unit or the origin of all the times in its table in doubt, so it ends the call."""


def require_inside(limits_s: Iterable[Sequence[float]], table: object, record: str, duration_s: float) -> None:
    """Refuse a mark that lies wholly outside its record."""
    for start_s, end_s in limits_s:
        if end_s < 0 or start_s > duration_s:
            raise MisplacedMark(
                f"{table}: the mark from {start_s:g} to {end_s:g} s lies outside the record {record}, "
                f"which lasts {duration_s:g} s. Times must be seconds from the record's start"
            )


def read_marks(
    given: GivenList, names: Sequence[str], texts: Sequence[str] = (), optional: Sequence[str] = ()
) -> list[pd.DataFrame]:
    """For each record of `names`, its rows of a table with the columns `record`, `start_s`, `end_s` and `texts`."""
    table = read_list(given, ["record", *texts], TIMES, optional)
    path = name_of(given)
    backward = table.start_s > table.end_s
    if backward.any():
        times = table[TIMES][backward].iloc[0].tolist()
        raise ValueError(f"{path}: line {backward.idxmax()}: start_s must be at most end_s, got {times}")
    unknown = ~table.record.isin(names)
    if unknown.any():  # with a misspelled name, the record's artifacts would count as good signal
        expected = "record must be a record's path in the folder, without suffix"
        raise ValueError(f"{path}: line {unknown.idxmax()}: {expected}, got {table.record[unknown].iloc[0]!r}")
    rows = table.groupby("record").indices
    return [table.iloc[rows.get(name, [])] for name in names]


def read_artifacts(folder: Path, names: Sequence[str]) -> list[Marked]:
    """The artifacts that the folder's artifacts.csv lists for each of its records, `names`."""
    return [Marked(limits_of(marks)) for marks in read_marks(folder / ARTIFACTS_FILE, names)]


def tells_types(symbols: np.ndarray) -> bool:
    """A file that calls every beat N, or every beat Q, does not tell the beats' types apart."""
    return set(symbols) not in (set(), {"N"}, {"Q"})


def limits_of(marks: pd.DataFrame) -> np.ndarray:
    """(mark, 2) start and end."""
    return marks[TIMES].to_numpy(float)
