"""One record's files in an output folder, of any release and in either format."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from physiotorch.migrations import implied_kinds, rebuilt_trends
from physiotorch.records import Channel, Kind, RecordError
from physiotorch.results.writing import unescaped

SUFFIXES = ("csv", "parquet")
TEXTS = (
    *("record", "subject", "status", "message", "channels", "version", "settings", "start_time", "time"),
    *("channel", "type", "grade", "fault", "kind", "rhythm", "reason", "verdict", "warning"),
)
DESCRIBED = re.compile(rf"(.+?) \(({'|'.join(Kind)})\)(?:; |$)", re.DOTALL)  # undoes `describe_channels`
EARLY_RELEASES = ("0.1.", "0.2.")  # they wrote fewer tables, and did not describe the channels


@dataclass(frozen=True, slots=True)
class StoredRecord:
    """A record that a summary lists as done."""

    folder: Path
    name: str
    subject: str
    start_time: pd.Timestamp  # or NaT
    duration_s: float
    channels: str  # as the summary describes them
    release: str

    @property
    def is_early(self) -> bool:
        return self.release.startswith(EARLY_RELEASES)

    def file(self, table: str) -> Path | None:
        """If a table was written in both formats, the later one."""
        paths = [path for suffix in SUFFIXES if (path := self.folder / f"{self.name}.{table}.{suffix}").is_file()]
        return max(paths, key=lambda path: path.stat().st_mtime_ns, default=None)

    def read(self, table: str) -> pd.DataFrame:
        """Without the column `time`, which is quicker to compute than to parse."""
        if (path := self.file(table)) is None:  # giving no rows would read as "there are none"
            cause = f"release {self.release} did not look for {table}" if self.is_early else "the file is missing"
            raise RecordError(f"{self.folder / self.name}.{table}.csv: {cause}; run the command again")
        return read_table(path, unwanted=("time",))

    def kinds(self) -> dict[str, Kind]:
        """The kind of each cardiac channel."""
        if not self.is_early:
            return {name: Kind(kind) for name, kind in DESCRIBED.findall(self.channels)}
        return implied_kinds(self.read("beats").columns, self.read("pulses"), self.read("windows"))

    def minute_trends(self) -> pd.DataFrame:
        if not self.is_early or self.file("trends"):
            return self.read("trends")
        return rebuilt_trends(self.read("beats"), self.read("pulses"), self.read("windows"), self.duration_s)


def describe_channels(channels: Sequence[Channel]) -> str:
    """As a cell of summary.csv: "II (ecg); ART (abp)". The other tables know a channel only by its name."""
    return "; ".join(f"{channel.name} ({channel.kind})" for channel in channels)


def read_table(path: Path, unwanted: tuple[str, ...] = ()) -> pd.DataFrame:
    """Text comes back as it was before it was made safe for spreadsheets, and is "" in an empty cell."""
    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path.absolute()).drop(columns=list(unwanted), errors="ignore")
        return _read_csv(path, unwanted)
    except ValueError as error:
        raise RecordError(f"{path}: cannot be read as a table of results ({error})") from None


def _read_csv(path: Path, unwanted: tuple[str, ...]) -> pd.DataFrame:
    with path.open(encoding="utf-8") as file:
        wanted = [name for name in next(csv.reader(file), []) if name not in unwanted]
    is_classified = any(name.startswith("p_") for name in wanted)
    as_text = [name for name in wanted if name in TEXTS or (name == "prediction" and is_classified)]
    table = pd.read_csv(path, usecols=wanted, dtype=dict.fromkeys(as_text, str), keep_default_na=False, na_values=[""])
    for name in as_text:
        table[name] = table[name].fillna("").map(unescaped).astype(str)
    table.columns = list(map(unescaped, wanted))
    return table
