"""The tables that cover all records of a call."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch._version import __version__
from physiotorch.archive.job import Job, Outcome
from physiotorch.archive.ledger import FOLDER
from physiotorch.files import write_table

FORMAT_VERSION = 1
SUMMARY_FILE = "summary.csv"
RESERVED_BYTES = (65_536, 1024)  # in all, and for each record


def failure(message: str) -> Outcome:
    return Outcome({"status": "failed", "message": message})


def reserve_room(job: Job, records: int) -> None:
    """Hold back disk space, so that the summary can still tell of a disk that has filled up."""
    _reserve(job).parent.mkdir(parents=True, exist_ok=True)
    _reserve(job).write_bytes(b"\xff" * (RESERVED_BYTES[0] + RESERVED_BYTES[1] * records))


def write_tables(job: Job, outcomes: Mapping[str, Outcome]) -> Path:
    _reserve(job).unlink(missing_ok=True)
    names, path = sorted(outcomes), job.out / SUMMARY_FILE
    rows = [{"record": name, "status": "ok", "message": ""} | outcomes[name].summary for name in names]
    summary = _frame(rows, ("status", "message", *job.summary_columns))
    if (earlier := _command_of(path)) not in (None, job.command):
        path.replace(path.with_suffix(f".{earlier}.csv"))
    write_table(summary.assign(format_version=FORMAT_VERSION, command=job.command, version=__version__), path)
    if job.table_columns:
        table = _frame([{"record": name} | row for name in names for row in outcomes[name].rows], job.table_columns)
        write_table(table, job.out / f"{job.command}.{job.table_format}")
    job.close(rows)
    return path


def _frame(rows: list[dict[str, Any]], columns: tuple[str, ...]) -> pd.DataFrame:
    """Whole numbers stay whole beside the empty cells of failed records."""
    return pd.DataFrame({name: pd.array([row.get(name) for row in rows]) for name in ("record", *columns)})


def _reserve(job: Job) -> Path:
    return job.out / FOLDER / f"{job.command}.reserve"


def _command_of(summary: Path) -> str | None:
    try:
        command = str(pd.read_csv(summary, nrows=1).get("command", ["score"])[0])  # the first release had only that
    except (LookupError, OSError, ValueError):
        return None
    return command if command.isalpha() else None
