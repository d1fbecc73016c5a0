"""Reading an alarm log."""

from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from physiotorch.alarms.judge import Alarm, Judge
from physiotorch.records import RecordError, Source
from physiotorch.records.lists.moments import LoggedTime, listed_times
from physiotorch.records.lists.reading import GivenList, load_list, name_of

Row = dict[str, Any]


class Request(NamedTuple):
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


class Entry(NamedTuple):
    record: str  # as the log names it
    request: Request


def read_log(log: GivenList) -> list[Entry]:
    """Raises only if the whole log is unreadable. An error in one row is reported when that alarm is read."""
    listed = load_list(log, ["record", "type"], ["time_s"])
    if isinstance(log, pd.DataFrame):  # even an empty row keeps its place, so that the result can be joined to the log
        listed = listed._replace(cells=listed.cells.reindex(range(2, len(log) + 2), fill_value=""))
    try:
        times = listed_times(listed, "time_s")
    except ValueError as error:
        raise RecordError(f"{name_of(log)}: {error}") from None
    names, types = (listed.cells[listed.columns[name]] for name in ("record", "type"))
    return [Entry(name, Request(alarm_type, time)) for name, alarm_type, time in zip(names, types, times, strict=True)]
