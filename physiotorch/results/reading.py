"""`read_results`: an output folder as tables across all its records."""

from collections import ChainMap
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from physiotorch.files import FOLDER
from physiotorch.migrations import command_of
from physiotorch.records import Found, RecordError
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.lists.subjects import GivenSubjects, Subjects
from physiotorch.records.subjects import one_spelling, subject_by_name
from physiotorch.results.dataset import seconds_column
from physiotorch.results.stored import (
    KINDS,
    SUFFIXES,
    Channels,
    Rows,
    StoredRecord,
    all_but_time,
    read_rows,
    read_table,
)
from physiotorch.results.trends import trend_steps

FORMAT_VERSION = 1  # of the tables; a summary states it
COMMANDS = ("score", "predict", "forecast", "alarms", "report")  # the first whose summary is there gives `summary`
SET_ASIDE = Path(FOLDER, "set-aside")  # holds a numbered output folder for each call that met differing results
UTC_OFFSET = r"[-+]\d\d:\d\d$"
HEADING = ("record", "subject", "time")  # the columns that every table has
WEIGHTS = {f"weight_{kind}": kind for kind in CARDIAC}
BLANK_COLUMNS = {  # for a folder with no record to read them from
    "episodes": ("rhythm", "start_s", "end_s", "heart_rate", "confidence"),
    "stretches": ("kind", "start_s", "end_s"),
}

Chosen = Sequence[str] | None  # some columns, or all


def read_results(folder: str | Path, subjects: GivenSubjects = None) -> "Results":
    """Open the output folder of `score` and the other commands, of this or an earlier release.

    Args:
        folder: the commands' `--out`. Its tables may be CSV, Parquet or a dataset.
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

    A method that takes a `record` gives that one's rows, and without it those of all records. With `columns`, it reads
    and gives only those, after the three above. `time` is the clock time of a row's start: in UTC if all records have a
    time zone, and empty for a record without a clock.

    Attributes:
        summary: a row for each record, also those that failed.

    Examples:
        >>> _ = Path("summary.csv").write_text("record,status,duration_s,command\\nbed,ok,60,score\\n")
        >>> read_results(".")
        <Results of score: 1 records of 1 subjects, 0 failed>
    """

    def __init__(self, folder: Path, subjects: GivenSubjects = None) -> None:
        self.folder = folder
        self._summaries = read_summaries(folder, subjects)
        self._command = next(command for command in COMMANDS if command in self._summaries)
        self.summary = self._summaries[self._command].drop(columns="part", errors="ignore")

    def __repr__(self) -> str:
        counts = f"{len(self.summary)} records of {self.summary.subject.nunique()} subjects"
        return f"<Results of {self._command}: {counts}, {(self.summary.status != 'ok').sum()} failed>"

    def trends(self, minutes: int = 1, record: str | None = None) -> pd.DataFrame:
        """The trends in steps of `minutes`, counted from a record's start. Means are weighted by usable time.

        The monitor's numerics fill in where the waveforms give no value, and are listed under their stay's record.
        """
        if not (isinstance(minutes, Real) and minutes >= 1 and minutes % 1 == 0):
            raise ValueError(f"minutes must be a whole number from 1 on, got {minutes!r}")
        records, others = self._records("score", record), []
        if record is not None:
            summary = self._summary_of("score")
            may_share_the_stay = (summary.subject == records[0].subject) | (summary.record == f"{record}n")
            others = self._done(summary[may_share_the_stay & (summary.record != record)])
        return _described(trend_steps(records, others, int(minutes)), records, "start_s")

    def beats(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """A row for each beat. The channels' weights are summed by kind, as in `weight_ecg`."""
        return self._table("score", "beats", record, columns)

    def episodes(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """AF, VT, VF and pauses. Records of releases before 0.3.0, which did not look for them, are refused."""
        return self._table("score", "episodes", record, columns)

    def stretches(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """The gaps, the other unusable stretches, and those of fibrillation. Records of release 0.1.0 are refused."""
        return self._table("score", "stretches", record, columns)

    def pulses(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """A row for each pulse, with the `kind` of its channel."""
        return self._table("score", "pulses", record, columns)

    def windows(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """The quality of each 6 s, with the `kind` of each row's channel."""
        return self._table("score", "windows", record, columns)

    def predictions(self, record: str | None = None, columns: Chosen = None) -> pd.DataFrame:
        """The results of the command `predict`."""
        return self._table("predict", "predictions", record, columns)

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
        return self._done(summary)

    def _done(self, summary: pd.DataFrame) -> list[StoredRecord]:
        done = summary[summary.status == "ok"]
        fields = "record", "subject", "time", "duration_s", "channels", "version", "part"
        columns = (done[name].tolist() if name in done else [""] * len(done) for name in fields)
        return [StoredRecord(self.folder, *row) for row in zip(*columns, strict=True)]

    def _table(self, command: str, name: str, record: str | None, columns: Chosen) -> pd.DataFrame:
        records = self._records(command, record)
        seconds = seconds_column(name)
        asked = [columns] if isinstance(columns, str) else columns
        chosen = None if asked is None else [column for column in dict.fromkeys(asked) if column not in HEADING]
        if records:
            rows = _chosen_rows(records, name, chosen)
        else:
            blank = dict.fromkeys([*BLANK_COLUMNS.get(name, ()), seconds, *(chosen or ())])
            rows = Rows(pd.DataFrame(columns=list(blank)), np.empty(0, int))
        table = _described(rows, records, seconds)
        if chosen is None:
            return table
        if unknown := [column for column in chosen if column not in table]:
            raise ValueError(f"the table of {name} has no column {unknown[0]!r}")
        return table[[*HEADING, *chosen]]

    def _common_table(self, command: str, seconds: str) -> pd.DataFrame:
        summary = self._summary_of(command).set_index("record")
        paths = [path for suffix in SUFFIXES if (path := self.folder / f"{command}.{suffix}").is_file()]
        if not paths:
            raise RecordError(f"{self.folder / command}.csv: the file is missing; run the command again")
        table = read_table(max(paths, key=lambda path: path.stat().st_mtime_ns), all_but_time)
        of_rows = summary.reindex(table.record).reset_index()
        table.insert(1, "subject", of_rows.subject)
        table.insert(2, "time", of_rows.time + _durations(table.get(seconds, np.full(len(table), np.nan))))
        return table


def read_summaries(folder: Path, subjects: GivenSubjects = None) -> dict[str, pd.DataFrame]:
    """The summary of each command that has run in the folder, with each record's subject and start."""
    paths = {command_of(path): path for path in [*sorted(folder.glob("summary.*.csv")), folder / "summary.csv"]}
    summaries = {command: _read_summary(path) for command, path in paths.items() if command and command in COMMANDS}
    if not summaries:
        raise RecordError(f"{folder}: expected the --out of a command, with a summary.csv")
    names = {command: summary.record.tolist() for command, summary in summaries.items()}
    stated = {command: subjects_in(summary) for command, summary in summaries.items()}
    of_any = dict(ChainMap(*stated.values()))  # what one command was given holds for the others too
    said = None
    if subjects is not None:  # the records do not lie in the working folder
        said = Subjects(subjects, [Found(Path("/", name), name) for name in sorted(set().union(*names.values()))])

    def subject(command: str, name: str) -> str:
        known = stated[command].get(name) or of_any.get(name) or subject_by_name(name)  # early summaries have none
        return said.of(Path("/", name), known) if said else known

    return {
        command: _completed(summary, [subject(command, name) for name in names[command]])
        for command, summary in summaries.items()
    }


def _read_summary(path: Path) -> pd.DataFrame:
    summary = read_table(path)
    if not {"record", "status", "duration_s"} <= set(summary):
        raise RecordError(f"{path}: expected a summary of physiotorch, got the columns {', '.join(summary)}")
    version = max(summary.get("format_version", []), default=1)
    if version > FORMAT_VERSION:
        raise RecordError(f"{path}: it has format version {version}; this release reads up to {FORMAT_VERSION}")
    return summary


def subjects_in(summary: pd.DataFrame) -> dict[str, str]:
    written = zip(summary.record.tolist(), summary.subject.tolist(), strict=True) if "subject" in summary else ()
    return {name: subject for name, subject in written if subject}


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


def _chosen_rows(records: Sequence[StoredRecord], name: str, chosen: Chosen) -> Rows:
    """With at least the `chosen` columns, and with kinds in place of channels where the records' names would differ."""
    has_weights = name == "beats" and (chosen is None or not WEIGHTS.keys().isdisjoint(chosen))
    has_kinds = name in ("pulses", "windows") and (chosen is None or "kind" in chosen)

    def is_wanted(column: str) -> bool:
        if column.startswith("weight"):
            return has_weights
        if chosen is None:
            return all_but_time(column)
        return column in chosen or column == seconds_column(name) or (has_kinds and column == "channel")

    table, owner = read_rows(records, name, is_wanted)
    if has_weights:
        table = _with_weights_by_kind(table, Channels(records).kinds[owner])
    if has_kinds:
        channels = Channels(records)
        kinds = channels.kinds[owner, channels.places(owner, table.channel)]
        table.insert(1, "kind", pd.Index([kind.value for kind in KINDS], dtype=str).take(kinds))
    return Rows(table, owner)


def _with_weights_by_kind(beats: pd.DataFrame, kinds: np.ndarray) -> pd.DataFrame:
    """`kinds` is (beat, place)."""
    by_place = {place: beats.pop(f"weight_{place}") for place in range(kinds.shape[1]) if f"weight_{place}" in beats}
    for name, kind in WEIGHTS.items():
        total = np.full(
            len(beats), np.nan, np.result_type(np.float32, *(weights.dtype for weights in by_place.values()))
        )
        for place, weights in by_place.items():
            counts = (kinds[:, place] == KINDS.index(kind)) & weights.notna().to_numpy()
            total[counts] = np.nan_to_num(total[counts]) + weights.to_numpy()[counts]
        beats[name] = total
    return beats


def _described(rows: Rows, records: Sequence[StoredRecord], seconds: str) -> pd.DataFrame:
    """Add the columns `record`, `subject` and `time`."""
    table, owner = rows
    starts = pd.DatetimeIndex([record.start_time for record in records]).as_unit("ms")
    table.insert(table.columns.get_loc(seconds) + 1, "time", starts.take(owner) + _durations(table[seconds]))
    table.insert(0, "record", pd.Index([record.name for record in records], dtype=str).take(owner))
    table.insert(1, "subject", pd.Index([record.subject for record in records], dtype=str).take(owner))
    return table


def _durations(seconds: pd.Series | np.ndarray) -> pd.TimedeltaIndex:
    """In milliseconds, as MIMIC's dates lie beyond the range of nanoseconds."""
    return pd.TimedeltaIndex(np.rint(1000 * np.asarray(seconds, float)).astype("timedelta64[ms]"))
