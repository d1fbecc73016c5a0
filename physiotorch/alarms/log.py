"""Alarm logs: many alarms, of any types, in each of many records."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pandas as pd
import torch

from physiotorch.alarms.judge import DEFAULT, Alarm, Judge
from physiotorch.alarms.network import AlarmNetwork
from physiotorch.alarms.rules import ReportRules
from physiotorch.batching import each_alone_on_failure
from physiotorch.devices import choose_device
from physiotorch.records import Source, find_records, open_record
from physiotorch.records.clock import frame_of
from physiotorch.records.reading import SUFFIX, Origin, require_origin
from physiotorch.records.record import start_time_of
from physiotorch.records.tables.clock import seconds_at
from physiotorch.records.tables.lists import read_list

COLUMNS = ("alarm_type", "alarm_time_s", "p_true", "verdict", "reason", "status")
ALARMS_AT_ONCE = 256

Row = dict[str, Any]


class Request(NamedTuple):
    """An alarm as the user gave it. What is None comes from the record."""

    type: str | None
    time: float | str | None  # seconds, or a time by the clock

    def read(self, judge: Judge, source: Source) -> Alarm | Row:
        """Its signals, or the row that says why there are none."""
        try:
            limits_s, time = (source.start_s, source.end_s), self.time
            time_s = seconds_at(time, start_time_of(source), limits_s) if isinstance(time, str) else time
            return judge.read(source, self.type, time_s)
        except (OSError, ValueError) as error:
            return self.failed(error)

    def failed(self, cause: object) -> Row:
        time_s = float(self.time) if isinstance(self.time, Real) else None
        row = {"alarm_type": self.type, "alarm_time_s": time_s, "reason": str(cause), "status": "failed"}
        return row | {"time": self.time} if isinstance(self.time, str) and ":" in self.time else row


class Entry(NamedTuple):
    record: str  # as the log names it
    request: Request


def judge_alarm_log(
    records: Source | str | Path | Sequence[Source | str | Path],
    log: pd.DataFrame | str | Path,
    *,
    method: str = DEFAULT,
    model: AlarmNetwork | ReportRules | str | Path | None = None,
    device: str | torch.device = "auto",
    origin: Origin | None = None,
) -> pd.DataFrame:
    """Judge each alarm of a log. Of a record on disk, only the minutes before its alarms are read.

    Args:
        records: records, or files and folders to find them in.
        log: a table, or its file, with the columns `record`, `type`, and `time_s` or else `time` by the clock.
        method, model, device: as for `judge_alarm`.
        origin: as for `open_record`, for the records that are given as files.

    Returns:
        A row for each alarm, in the log's order: `record`, `alarm_type`, `alarm_time_s`, `p_true`, `verdict`, `reason`
        and `status`. An alarm that cannot be judged has the status "failed", and the cause as its reason.

    Example:
        >>> import pandas as pd, physiotorch as pt
        >>> record = pt.simulate(120, pauses=[(100, 110)]).record
        >>> log = pd.DataFrame({"record": record.name, "type": ["vt", "asystole"], "time_s": [60, 108]})
        >>> pt.judge_alarm_log(record, log).verdict.tolist()
        ['false', 'true']
    """
    require_origin(origin)
    judge, target, entries = Judge.choose(method, model), choose_device(device), read_log(log)
    given = [records] if isinstance(records, Source | str | Path) else list(records)
    found = find_records(own for own in given if isinstance(own, str | Path))
    named: list[tuple[str, Source | Path]] = [(own.name, own.path) for own in found]
    named += [(own.name, own) for own in given if isinstance(own, Source)]
    by_record, unknown = match_records(entries, named)
    rows = {i: entries[i].request.failed(cause) for i, cause in unknown.items()}

    def read_all() -> Iterator[tuple[int, Alarm | Row]]:
        for number, members in by_record.items():
            try:
                record = named[number][1]
                source = open_record(record, origin=origin) if isinstance(record, Path) else record
            except (OSError, ValueError) as error:
                yield from ((i, entries[i].request.failed(error)) for i in members)
            else:
                yield from ((i, entries[i].request.read(judge, source)) for i in members)

    waiting = read_all()
    while batch := dict(islice(waiting, ALARMS_AT_ONCE)):
        rows |= zip(batch, judge_rows(judge, list(batch.values()), target), strict=True)
    table = [{"record": entry.record} | rows[i] for i, entry in enumerate(entries)]
    return frame_of(table, ["record", *COLUMNS])


def judge_rows(judge: Judge, alarms: Sequence[Alarm | Row], device: torch.device) -> list[Row]:
    """A row for each of what `Request.read` gave."""
    ready = [alarm for alarm in alarms if isinstance(alarm, Alarm)]
    judged = iter(each_alone_on_failure(lambda own: judge(own, device), ready) if ready else ())

    def row(alarm: Alarm) -> Row:
        if isinstance(result := next(judged), Exception):
            return Request(str(alarm.type), alarm.signals.end_s).failed(f"{type(result).__name__}: {result}")
        return result.row() | {"status": "ok"}

    return [row(alarm) if isinstance(alarm, Alarm) else alarm for alarm in alarms]


def read_log(log: pd.DataFrame | str | Path) -> list[Entry]:
    if isinstance(log, pd.DataFrame):
        table = log.rename(columns={"alarm_type": "type", "alarm_time_s": "time_s"})
        table = table if "time_s" in table else table.rename(columns={"time": "time_s"})
        if missing := [name for name in ("record", "type", "time_s") if name not in table]:
            raise ValueError(f"log must have the columns record, type, and time_s or time, got none named {missing[0]}")
    else:
        table = read_list(Path(log).expanduser(), ["record", "type"], ["time_s"], lenient=True)
    rows = zip(table["record"], table["type"], table["time_s"], strict=True)
    return [Entry(str(name), Request(str(kind), float(t) if isinstance(t, Real) else str(t))) for name, kind, t in rows]


def match_records(
    entries: Sequence[Entry], records: Sequence[tuple[str, Source | Path]]
) -> tuple[dict[int, list[int]], dict[int, str]]:
    """The entries of each named record, by their places; and for every other entry, why it has no record.

    A log may leave out a record's folders or add its own, and may add the suffix, so long as one record is meant.
    """
    whole, endings = defaultdict(list), defaultdict(list)
    for number, (name, where) in enumerate(records):
        whole[_endings(name)[0]].append(number)
        path = str(where.absolute()) if isinstance(where, Path) else name
        for ending in {*_endings(name), *_endings(path)}:
            endings[ending].append(number)
    logged = {entry.record: _endings(entry.record) for entry in entries}
    namesakes = Counter(ending for own in set(map(tuple, logged.values())) for ending in own[1:])
    by_record, unknown = defaultdict(list), {}
    for i, entry in enumerate(entries):
        first, *shorter = logged[entry.record]
        # Where the log's own folders tell two beds apart, they cannot be dropped.
        shortened = (endings[own] for own in shorter if whole[own] and namesakes[own] == 1)
        meant = whole[first] or endings[first] or next(shortened, [])
        if len(meant) == 1:
            by_record[meant[0]].append(i)
        else:
            several = f"could be {' or '.join(records[number][0] for number in meant[:2])}"
            unknown[i] = f"the record {entry.record!r} {several if meant else 'is not among the inputs'}"
    return dict(by_record), unknown


def _endings(name: str) -> list[str]:
    """Longest first: "ward/bed", "bed"."""
    parts = PurePosixPath(SUFFIX.sub("", name.strip()).replace("\\", "/").casefold()).parts
    return ["/".join(parts[i:]) for i in range(len(parts))] or [""]
