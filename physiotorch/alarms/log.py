"""Alarm logs: many alarms, of any types, in each of many records."""

from collections.abc import Iterator, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from physiotorch.alarms.judge import DEFAULT, Alarm, Judge
from physiotorch.alarms.network import AlarmNetwork
from physiotorch.alarms.published.rules import ReportRules
from physiotorch.analysis.batch import Analyzer, BeatChoice, QualityChoice
from physiotorch.batching import each_alone_on_failure
from physiotorch.devices import choose_device
from physiotorch.inputs import open_input, settle_kinds
from physiotorch.records import RecordError, Source, find_records
from physiotorch.records.clock import frame_of
from physiotorch.records.layout import GivenLayout, load_layout
from physiotorch.records.lists.moments import LoggedTime, listed_times
from physiotorch.records.lists.reading import GivenList, load_list, match_records, name_of
from physiotorch.records.notes import Origin
from physiotorch.records.reading import require_origin

Row = dict[str, Any]

COLUMNS = ("alarm_type", "alarm_time_s", "p_true", "verdict", "reason", "status")
ALARMS_AT_ONCE = 256  # bounds the signals held in memory, however long the log is


class AlarmRequest(NamedTuple):
    """An alarm as the user gave it. Fields that are None are taken from the record."""

    type: str | None
    time: float | LoggedTime | None  # seconds, or a logged time that needs the record's clock to be resolved

    def read(self, judge: Judge, source: Source) -> Alarm | Row:
        """The alarm with its signals, or a failed row that says why they could not be read."""
        try:
            time_s = self.time.seconds_in(source) if isinstance(self.time, LoggedTime) else self.time
            return judge.read(source, self.type, time_s)
        except (OSError, ValueError) as error:
            return self.failed(error)

    def failed(self, cause: object) -> Row:
        time_s = float(self.time) if isinstance(self.time, Real) else None
        row = {"alarm_type": self.type, "alarm_time_s": time_s, "reason": str(cause), "status": "failed"}
        if isinstance(self.time, LoggedTime) and ":" in self.time.text:
            row["time"] = self.time.written
        return row


class LogEntry(NamedTuple):
    record: str  # as the log names it
    request: AlarmRequest


def read_log(log: GivenList) -> list[LogEntry]:
    """Raises only if the whole log is unreadable. An error in one row is reported when that alarm is read."""
    listed = load_list(log, ["record", "type"], ["time_s"])
    if isinstance(log, pd.DataFrame):  # even an empty row keeps its place, so that the result can be joined to the log
        listed = listed._replace(cells=listed.cells.reindex(range(2, len(log) + 2), fill_value=""))
    try:
        times = listed_times(listed, "time_s")
    except ValueError as error:
        raise RecordError(f"{name_of(log)}: {error}") from None
    names, types = (listed.cells[listed.columns[name]] for name in ("record", "type"))
    return [
        LogEntry(name, AlarmRequest(alarm_type, time))
        for name, alarm_type, time in zip(names, types, times, strict=True)
    ]


def judge_alarm_log(
    records: Source | str | Path | Sequence[Source | str | Path],
    log: pd.DataFrame | str | Path,
    *,
    method: str = DEFAULT,
    model: AlarmNetwork | ReportRules | str | Path | None = None,
    device: str | torch.device = "auto",
    origin: Origin | None = None,
    beat_model: BeatChoice = None,
    quality_model: QualityChoice = None,
    layout: GivenLayout = None,
) -> pd.DataFrame:
    """Judge each alarm of a log. Of a record on disk, only the minutes before its alarms are read.

    Args:
        records: records, or files and folders to find them in.
        log: a table, or its file, with the columns `record`, `type`, and either `time_s` or a clock `time`.
            Columns for the date, AM/PM and the time zone are used if present.
        method, model, device, beat_model, quality_model: as for `judge_alarm`.
        origin, layout: as for `read`, for the records that are given as files.

    Returns:
        The log's alarms in their order, with `record`, `alarm_type`, `alarm_time_s`, `p_true`, `verdict`, `reason`
        and `status`. An alarm that cannot be judged has the status "failed", and the cause as its reason.

    Examples:
        >>> import pandas as pd, physiotorch as pt
        >>> record = pt.simulate(120, pauses=[(100, 110)]).record
        >>> log = pd.DataFrame({"record": record.name, "type": ["vt", "asystole"], "time_s": [60, 108]})
        >>> pt.judge_alarm_log(record, log).verdict.tolist()
        ['false', 'true']
    """
    require_origin(origin)
    settings = load_layout(layout)
    judge = Judge.choose(method, model, Analyzer.choose(beat_model, quality_model), choose_device(device))
    entries = read_log(log)
    given = [records] if isinstance(records, Source | str | Path) else list(records)
    found = find_records(path for path in given if isinstance(path, str | Path))
    named: list[tuple[str, Source | Path]] = [(file.name, file.path) for file in found]
    named += [(source.name, source) for source in given if isinstance(source, Source)]
    by_record, unknown = match_records([entry.record for entry in entries], named)
    rows = {i: entries[i].request.failed(cause) for i, cause in unknown.items()}

    def read_all() -> Iterator[tuple[int, Alarm | Row]]:
        for number, members in by_record.items():
            try:
                record = named[number][1]
                source = open_input(record, origin, settings) if isinstance(record, Path) else settle_kinds(record)
            except (OSError, ValueError) as error:
                yield from ((i, entries[i].request.failed(error)) for i in members)
            else:
                yield from ((i, entries[i].request.read(judge, source)) for i in members)

    waiting = read_all()
    while batch := dict(islice(waiting, ALARMS_AT_ONCE)):
        rows |= zip(batch, judge_rows(judge, list(batch.values())), strict=True)
    table = [{"record": entry.record} | rows[i] for i, entry in enumerate(entries)]
    return frame_of(table, ["record", *COLUMNS])


def judge_rows(judge: Judge, alarms: Sequence[Alarm | Row]) -> list[Row]:
    """A row for each result of `AlarmRequest.read`. Alarms are judged, and the rows of failed reads pass through."""
    ready = [alarm for alarm in alarms if isinstance(alarm, Alarm)]
    judged = iter(each_alone_on_failure(judge, ready) if ready else ())

    def row(alarm: Alarm) -> Row:
        result = next(judged)
        if isinstance(result, Exception):
            return AlarmRequest(str(alarm.type), alarm.signals.end_s).failed(f"{type(result).__name__}: {result}")
        return result.row() | {"status": "ok"}

    return [row(alarm) if isinstance(alarm, Alarm) else alarm for alarm in alarms]
