"""`read_results`: an output folder as tables across all its records."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from physiotorch.files import FOLDER
from physiotorch.migrations import command_of
from physiotorch.records import Found, Record, RecordError
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.lists.subjects import GivenSubjects, Subjects
from physiotorch.records.subjects import one_spelling, subject_of
from physiotorch.results.stored import SUFFIXES, StoredRecord, read_table
from physiotorch.results.trends import COLUMNS, record_steps

FORMAT_VERSION = 1  # of the tables; a summary states it
COMMANDS = ("score", "predict", "forecast", "alarms", "report")  # the first whose summary is there gives `summary`
SET_ASIDE = Path(FOLDER, "set-aside")  # holds a numbered output folder for each call that met differing results
UTC_OFFSET = r"[-+]\d\d:\d\d$"
EPISODE_COLUMNS = ("rhythm", "start_s", "end_s", "heart_rate", "confidence")


def read_results(folder: str | Path, subjects: GivenSubjects = None) -> "Results":
    """Open the output folder of `score` and the other commands, of this or an earlier release.

    Args:
        folder: the commands' `--out`. Its tables may be CSV or Parquet.
        subjects: as for `WindowDataset`. A table and "folder" overrule the subjects of the summary.

    Returns:
        `Results`, which reads each table when it is asked for.

    Examples:
        >>> import physiotorch as pt
        >>> from physiotorch.cli import main
        >>> pd.DataFrame({"II": pt.simulate(90).record["II"].samples}).to_csv("bed.csv", index=False)
        >>> _ = main(["score", "bed.csv", "--fs", "250", "--out", "results"])
        Done 1 of 1 records: results/summary.csv
        >>> pt.read_results("results").trends(minutes=60).heart_rate.round().tolist()
        [75.0]
    """
    return Results(Path(folder).expanduser(), subjects)


class Results:
    """The tables of an output folder. Each has the columns `record`, `subject` and `time`.

    A method that takes a `record` gives that one's rows, and without it those of all records. `time` is the clock time
    of a row's start: in UTC if all records have a time zone, and empty for a record without a clock.

    Attributes:
        summary: a row for each record, also those that failed.

    Examples:
        >>> _ = Path("summary.csv").write_text("record,status,duration_s,command\\nbed,ok,60,score\\n")
        >>> read_results(".")
        <Results of score: 1 records of 1 subjects, 0 failed>
    """

    def __init__(self, folder: Path, subjects: GivenSubjects = None) -> None:
        self.folder = folder
        paths = [*sorted(folder.glob("summary.*.csv")), folder / "summary.csv"]
        commands = {path: command_of(path) for path in paths}
        self._summaries = {command: _read_summary(path) for path, command in commands.items() if command in COMMANDS}
        if not self._summaries:
            raise RecordError(f"{folder}: expected the --out of a command, with a summary.csv")
        names = sorted({name for summary in self._summaries.values() for name in summary.record})
        said = Subjects(subjects, [Found(Path("/", name), name) for name in names])  # not in the working folder
        stated = {command: subjects_in(summary) for command, summary in self._summaries.items()}
        for command, summary in self._summaries.items():
            known = ChainMap(stated[command], *stated.values())  # what one command was given holds for the others too
            of_records = [said.of(Path("/", name), known.get(name) or _mimic_subject(name)) for name in summary.record]
            self._summaries[command] = _completed(summary, of_records)
        self._command = next(command for command in COMMANDS if command in self._summaries)
        self.summary = self._summaries[self._command]

    def __repr__(self) -> str:
        counts = f"{len(self.summary)} records of {self.summary.subject.nunique()} subjects"
        return f"<Results of {self._command}: {counts}, {(self.summary.status != 'ok').sum()} failed>"

    def trends(self, minutes: int = 1, record: str | None = None) -> pd.DataFrame:
        """The trends in steps of `minutes`, counted from a record's start. Means are weighted by usable time.

        The monitor's numerics fill in where the waveforms give no value, and are listed under their stay's record.
        """
        if not (isinstance(minutes, Real) and minutes >= 1 and minutes % 1 == 0):
            raise ValueError(f"minutes must be a whole number from 1 on, got {minutes!r}")
        records = self._records("score", None)
        if record is not None:
            (chosen,) = self._records("score", record)
            records = [other for other in records if other.subject == chosen.subject or other.name == f"{record}n"]
        steps = [pair for pair in record_steps(records, int(minutes)) if record in (None, pair[0].name)]
        values = np.concatenate([np.empty((0, 1 + len(COLUMNS))), *(rows for _, rows in steps)])
        table = pd.DataFrame(values, columns=["start_s", *COLUMNS], copy=False)
        return _described(table, [stored for stored, _ in steps], [len(rows) for _, rows in steps], "start_s")

    def beats(self, record: str | None = None) -> pd.DataFrame:
        """A row for each beat. The channels' weights are summed by kind, as in `weight_ecg`."""

        def read(stored: StoredRecord) -> pd.DataFrame:
            table = stored.read("beats")
            kinds = stored.kinds()
            weights = {kind: [f"weight_{name}" for name in kinds if kinds[name] is kind] for kind in CARDIAC}
            sums = {f"weight_{kind}": table.filter(names).sum(axis=1, min_count=1) for kind, names in weights.items()}
            return table.drop(columns=table.filter(regex="^weight_").columns).assign(**sums)

        return _across(self._records("score", record), read, "time_s")

    def episodes(self, record: str | None = None) -> pd.DataFrame:
        """AF, VT, VF and pauses. Records of releases before 0.3.0, which did not look for them, are refused."""
        return _across(
            self._records("score", record), lambda stored: stored.read("episodes"), "start_s", EPISODE_COLUMNS
        )

    def stretches(self, record: str | None = None) -> pd.DataFrame:
        """The gaps, the other unusable stretches, and those of fibrillation. Records of release 0.1.0 are refused."""
        records = self._records("score", record)
        return _across(records, lambda stored: stored.read("stretches"), "start_s", ("kind", "start_s", "end_s"))

    def pulses(self, record: str | None = None) -> pd.DataFrame:
        """A row for each pulse, with the `kind` of its channel."""
        return _across(self._records("score", record), lambda stored: _with_kinds(stored, "pulses"), "onset_s")

    def windows(self, record: str | None = None) -> pd.DataFrame:
        """The quality of each 6 s, with the `kind` of each row's channel."""
        return _across(self._records("score", record), lambda stored: _with_kinds(stored, "windows"), "start_s")

    def predictions(self, record: str | None = None) -> pd.DataFrame:
        """The results of the command `predict`."""
        return _across(self._records("predict", record), lambda stored: stored.read("predictions"), "start_s")

    def alarms(self) -> pd.DataFrame:
        """The verdicts of the command `alarms`."""
        return self._common_table("alarms", "alarm_time_s")

    def forecasts(self) -> pd.DataFrame:
        """The results of the command `forecast`."""
        return self._common_table("forecast", "origin_s")

    def set_aside(self) -> list["Results"]:
        """The results that later calls moved out of their way, oldest first."""
        folders = [path.parent for path in self.folder.glob(f"{SET_ASIDE}/[0-9]*/summary.csv")]
        return [Results(folder) for folder in sorted(folders, key=lambda folder: (len(folder.name), folder.name))]

    def _summary_of(self, command: str) -> pd.DataFrame:
        if command not in self._summaries:
            raise RecordError(f"{self.folder}: it holds no results of `physiotorch {command}`")
        return self._summaries[command]

    def _records(self, command: str, name: str | None) -> list[StoredRecord]:
        """The records that succeeded, or only the one called `name`."""
        summary = self._summary_of(command)
        if name is not None:
            in_folders = summary.record[summary.record.str.endswith(f"/{name}")]
            summary = summary[summary.record == name]
            if summary.empty:
                hint = f"; give its whole name, such as {in_folders.iloc[0]!r}" if len(in_folders) else ""
                raise ValueError(f"{self.folder}: its summary lists no record {name!r}{hint}")
            if summary.status.item() != "ok":
                raise RecordError(f"{self.folder}: {name} has failed: {summary.message.item()}")
        done = summary[summary.status == "ok"]
        blank = [""] * len(done)
        described = done.get("channels", blank), done.get("version", blank)
        rows = zip(done.record, done.subject, done.time, done.duration_s, *described, strict=True)
        return [StoredRecord(self.folder, *row) for row in rows]

    def _common_table(self, command: str, seconds: str) -> pd.DataFrame:
        summary = self._summary_of(command).set_index("record")
        paths = [path for suffix in SUFFIXES if (path := self.folder / f"{command}.{suffix}").is_file()]
        if not paths:
            raise RecordError(f"{self.folder / command}.csv: the file is missing; run the command again")
        table = read_table(max(paths, key=lambda path: path.stat().st_mtime_ns), unwanted=("time",))
        of_rows = summary.reindex(table.record).reset_index()
        table.insert(1, "subject", of_rows.subject)
        table.insert(2, "time", of_rows.time + _durations(table.get(seconds, np.full(len(table), np.nan))))
        return table


def _read_summary(path: Path) -> pd.DataFrame:
    summary = read_table(path)
    if not {"record", "status", "duration_s"} <= set(summary):
        raise RecordError(f"{path}: expected a summary of physiotorch, got the columns {', '.join(summary)}")
    version = max(summary.get("format_version", []), default=1)
    if version > FORMAT_VERSION:
        raise RecordError(f"{path}: it has format version {version}; this release reads up to {FORMAT_VERSION}")
    return summary


def subjects_in(summary: pd.DataFrame) -> dict[str, str]:
    written = zip(summary.record, summary.get("subject", ()), strict=False)
    return {name: subject for name, subject in written if subject}


def _mimic_subject(name: str) -> str:
    """For the releases whose summary has no subjects."""
    return subject_of(Record((), name.rpartition("/")[2], (), 0, 0), "", Path("/", name))


def _completed(summary: pd.DataFrame, subjects: Sequence[str]) -> pd.DataFrame:
    """With the columns `subject` and `time`. If a subject is unknown, the record's name is used for it."""
    known = pd.Series(one_spelling(subjects), summary.index, dtype=str)
    summary = summary.drop(columns="subject", errors="ignore")
    summary.insert(1, "subject", known.where(known != "", summary.record))
    summary.insert(2, "time", _start_times(summary.get("start_time", pd.Series("", summary.index, dtype=str))))
    return summary.assign(subject_is_guessed=known == "")


def _start_times(starts: pd.Series) -> pd.Series:
    """In UTC if all have a zone. Otherwise each is what its ward's clock showed, so that the column has one meaning."""
    known = starts[starts != ""]
    all_zoned = len(known) > 0 and bool(known.str.contains(UTC_OFFSET).all())
    texts = starts if all_zoned else starts.str.replace(UTC_OFFSET, "", regex=True)
    return pd.to_datetime(texts, format="ISO8601", utc=all_zoned).dt.as_unit("ms")


def _with_kinds(stored: StoredRecord, name: str) -> pd.DataFrame:
    table = stored.read(name)
    table.insert(1, "kind", table.channel.map(stored.kinds()).astype(str))
    return table


def _across(
    records: Sequence[StoredRecord],
    read: Callable[[StoredRecord], pd.DataFrame],
    seconds: str,
    columns: Sequence[str] = (),
) -> pd.DataFrame:
    """Concatenate the tables of `records`. `columns` are used if there is no record to read them from."""
    tables = [read(record) for record in records]
    filled = [table for table in tables if len(table)] or tables[:1] or [pd.DataFrame(columns=columns or [seconds])]
    return _described(pd.concat(filled, ignore_index=True), records, [len(table) for table in tables], seconds)


def _described(
    table: pd.DataFrame, records: Sequence[StoredRecord], counts: Sequence[int], seconds: str
) -> pd.DataFrame:
    """Add the columns `record`, `subject` and `time`. `counts` holds each record's number of rows."""
    starts = pd.DatetimeIndex([record.start_time for record in records]).as_unit("ms")
    table.insert(table.columns.get_loc(seconds) + 1, "time", starts.repeat(counts) + _durations(table[seconds]))
    table.insert(0, "record", pd.Index([record.name for record in records], dtype=str).repeat(counts))
    table.insert(1, "subject", pd.Index([record.subject for record in records], dtype=str).repeat(counts))
    return table


def _durations(seconds: pd.Series | np.ndarray) -> pd.TimedeltaIndex:
    """In milliseconds, as MIMIC's dates lie beyond the range of nanoseconds."""
    return pd.TimedeltaIndex(np.rint(1000 * np.asarray(seconds, float)).astype("timedelta64[ms]"))
