"""The tables that cover all records of a call."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch._version import __version__
from physiotorch.archive.job import SUMMARY_FILE, Job, Outcome
from physiotorch.archive.receipts import FOLDER
from physiotorch.archive.tables import write_table
from physiotorch.records import Found, Source
from physiotorch.records.clock import time_cell
from physiotorch.records.record import outline, start_time_of
from physiotorch.records.subjects import subject_of

FORMAT_VERSION = 1
RESERVED_BYTES = (65_536, 1024)  # in all, and for each record


def reserve_room(job: Job, records: int) -> None:
    """Hold back disk space, so that the summary can still tell of a disk that has filled up."""
    _reserve(job).parent.mkdir(parents=True, exist_ok=True)
    _reserve(job).write_bytes(b"\xff" * (RESERVED_BYTES[0] + RESERVED_BYTES[1] * records))


def described(job: Job, found: Found, source: Source, summary: dict[str, Any], remark: str) -> dict[str, Any]:
    """A job's cells of a record, with those that every summary has, and which of the `--kind` channels it holds."""
    channels, start = outline(source), time_cell(start_time_of(source), 0).get("time")
    return summary | {
        "message": "; ".join(filter(None, [summary.get("message"), remark])),
        "start_time": start,
        "subject": subject_of(source, "", found.path),
        "kinds": [name for name in job.reading.get("kinds", ()) if name in channels],
    }


def sum_up(job: Job, outcomes: Mapping[str, Outcome], earlier: int, ending: str) -> bool:
    """Write the tables, say what they hold and what they do not, and tell whether all is done."""
    if dropped := _listed(job) - {name.lstrip("'") for name in outcomes}:
        warn(
            f"the common tables now leave out {len(dropped)} records of an earlier call, such as {min(dropped)}. "
            "Their results are kept: give all inputs together to list them again, and nothing is computed twice"
        )
    path, summaries = write_tables(job, outcomes), [outcome.summary for outcome in outcomes.values()]
    done = sum(summary.get("status") != "failed" for summary in summaries)
    print(f"{ending} {done} of {len(outcomes)} records{f' ({earlier} already were)' if earlier else ''}: {path}")
    if unused := set(job.reading.get("kinds", ())).difference(*(summary.get("kinds", ()) for summary in summaries)):
        warn(f"--kind had no effect on {', '.join(sorted(unused))}: no record that was done has such a channel")
    rows = [*(row for outcome in outcomes.values() for row in outcome.rows), *job.other_rows()]
    if failed := sum(row.get("status") == "failed" for row in rows):
        print(f"failed: {failed} of the {len(rows)} rows of {job.command}.{job.table_format}", file=sys.stderr)
    return done == len(outcomes) and not failed


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def write_tables(job: Job, outcomes: Mapping[str, Outcome]) -> Path:
    _reserve(job).unlink(missing_ok=True)
    names, path = sorted(outcomes), job.out / SUMMARY_FILE
    rows = [{"record": name, "status": "ok", "message": ""} | outcomes[name].summary for name in names]
    summary = _frame(rows, ("status", "message", *job.summary_columns, "start_time", "subject"))
    if (earlier := _command_of(path)) not in (None, job.command):
        path.replace(path.with_suffix(f".{earlier}.csv"))
    write_table(summary.assign(format_version=FORMAT_VERSION, command=job.command, version=__version__), path)
    if job.table_columns:
        common = [*({"record": name} | row for name in names for row in outcomes[name].rows), *job.other_rows()]
        clock = ["time"] * any("time" in row for row in common)
        write_table(_frame(common, (*job.table_columns, *clock)), job.out / f"{job.command}.{job.table_format}")
    job.close(rows)
    return path


def _frame(rows: Sequence[dict[str, Any]], columns: tuple[str, ...]) -> pd.DataFrame:
    """Whole numbers stay whole beside the empty cells of failed records."""
    return pd.DataFrame({name: pd.array([row.get(name) for row in rows]) for name in ("record", *columns)})


def _listed(job: Job) -> set[str]:
    """The records that were done in the last summary of this command."""
    path = job.out / SUMMARY_FILE
    path = path if _command_of(path) == job.command else path.with_suffix(f".{job.command}.csv")
    try:
        table = pd.read_csv(path, usecols=["record", "status"], dtype=str, keep_default_na=False)
    except (OSError, ValueError):
        return set()
    return set(table.record[table.status == "ok"].str.lstrip("'"))


def _reserve(job: Job) -> Path:
    return job.out / FOLDER / f"{job.command}.reserve"


def _command_of(summary: Path) -> str | None:
    try:
        command = str(pd.read_csv(summary, nrows=1).get("command", ["score"])[0])  # if no column names one
    except (LookupError, OSError, ValueError):
        return None
    return command if command.isalpha() else None
