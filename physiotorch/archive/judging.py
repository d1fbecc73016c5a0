"""The job of `alarms`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from physiotorch.alarms.judge import Alarm, Examined, Judge
from physiotorch.alarms.log import COLUMNS, AlarmRequest, LogEntry, Row, judge_rows
from physiotorch.alarms.strip import StagedAlarms
from physiotorch.archive.device import on_device
from physiotorch.archive.job import Job, Outcome, sample_count
from physiotorch.batching import Table
from physiotorch.records import Found, RecordError, Source
from physiotorch.records.lists.reading import match_records


@dataclass(frozen=True)
class AlarmRequests:
    """The alarms to judge: the same `common` ones in every record, or else each record's own from a log."""

    common: Sequence[AlarmRequest] = ()
    by_file: Mapping[Path, Sequence[AlarmRequest]] = field(default_factory=dict)
    unmatched: Sequence[Row] = ()

    @classmethod
    def from_log(cls, entries: Sequence[LogEntry], found: Sequence[Found]) -> "AlarmRequests":
        named = [(record.name, record.path) for record in found]
        by_record, unknown = match_records([entry.record for entry in entries], named)
        by_file = {found[number].path: [entries[i].request for i in indices] for number, indices in by_record.items()}
        rows = [{"record": entries[i].record} | entries[i].request.failed(cause) for i, cause in unknown.items()]
        return cls((), by_file, rows)

    def of(self, path: Path) -> Sequence[AlarmRequest]:
        return self.by_file.get(path, self.common)


@dataclass(frozen=True)
class Judging(Job, Judge):
    requests: AlarmRequests

    command = "alarms"
    summary_columns = ("duration_s",)

    @property
    def table_columns(self) -> tuple[str, ...]:
        return COLUMNS

    def settings(self) -> dict[str, Any]:
        return {"method": self.method, "model": self.model.identity(), **self.analyzer.identity()}

    def wants(self, path: Path) -> bool:
        return bool(self.requests.of(path))

    def own_settings(self, path: Path) -> dict[str, Any]:
        return {"alarms": self.requests.of(path)}

    def parts(self, source: Source, path: Path) -> Sequence[AlarmRequest]:
        return self.requests.of(path)

    def load(self, source: Source, part: AlarmRequest) -> Alarm | Row:
        return part.read(self, source)

    def size(self, loaded: Alarm | Row) -> int:
        return sample_count(loaded.signals) if isinstance(loaded, Alarm) else 0

    def compute(self, loaded: Sequence[Alarm | Row]) -> list[Row]:
        return judge_rows(self, loaded)

    @on_device
    def examine(self, alarms: StagedAlarms, by_shipped: bool) -> Examined:
        return super().examine(alarms, by_shipped)

    @on_device
    def statistics(self, alarms: Sequence[Alarm]) -> Table:
        return super().statistics(alarms)

    def finish(self, found: Found, source: Source, results: Iterable[Row], drafts: Path) -> Outcome:
        rows = list(results)
        failed = [row["reason"] for row in rows if row["status"] == "failed"]
        if failed and len(self.requests.common) == 1:
            raise RecordError(failed[0])
        message = f"{len(failed)} of {len(rows)} alarms failed" if failed else ""
        return Outcome({"duration_s": source.duration_s, "message": message}, rows)

    def failure(self, path: Path, message: str) -> Outcome:
        """Each alarm of a log has its row, even if its record cannot be opened."""
        rows = [request.failed(message) for request in self.requests.by_file.get(path, ())]
        return super().failure(path, message)._replace(rows=rows)

    def other_rows(self) -> Sequence[Row]:
        return self.requests.unmatched
