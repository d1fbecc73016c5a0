"""Reading an alarm log."""

from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from physiotorch.alarms.judge import Alarm, Judge
from physiotorch.records import RecordError, Source
from physiotorch.records.lists.moments import LoggedTime
from physiotorch.records.lists.reading import Listed, load_list
from physiotorch.records.lists.times import listed_times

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


def read_log(log: pd.DataFrame | str | Path) -> list[Entry]:
    """Raises only if the whole log is unreadable. An error in one row is reported when that alarm is read."""
    if isinstance(log, pd.DataFrame):
        return _entries(_as_listed(log))
    path = Path(log).expanduser()
    listed = load_list(path, ["record", "type"], ["time_s"])
    try:
        return _entries(listed)
    except ValueError as error:
        raise RecordError(f"{path}: {error}") from None


def _as_listed(log: pd.DataFrame) -> Listed:
    """Convert the cells to text, so that a data frame is parsed exactly as its file would be."""
    headings = [str(name) for name in log.columns]
    accepted = {"record": ["record"], "type": ["type", "alarm_type"], "time_s": ["time_s", "alarm_time_s", "time"]}
    columns = {}
    for name, spellings in accepted.items():
        present = [spelling for spelling in spellings if spelling in headings]
        if not present:
            raise ValueError(f"log must have the columns record, type, and time_s or time, got none named {name}")
        columns[name] = headings.index(present[0])
    texts = {j: [str(cell).strip() for cell in log.iloc[:, j]] for j in range(len(headings))}
    cells = pd.DataFrame(texts, dtype=str).mask(log.isna().to_numpy(), "")
    unit = "" if headings[columns["time_s"]] == "time" else "s"
    return Listed(headings, cells, columns, {"time_s": unit}, {"."}, [])


def _entries(listed: Listed) -> list[Entry]:
    names = listed.cells[listed.columns["record"]]
    types = listed.cells[listed.columns["type"]]
    rows = zip(names, types, listed_times(listed, "time_s"), strict=True)
    return [Entry(name, Request(alarm_type, time)) for name, alarm_type, time in rows]
