"""The tables that cover all records of a call."""

import shutil
import sys
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch._version import __version__
from physiotorch.archive.common_files import CommonFiles
from physiotorch.archive.job import SUMMARY_FILE, Job, Outcome
from physiotorch.archive.outputs import FOLDER
from physiotorch.legacy.outputs import command_of
from physiotorch.records import Channel, Found
from physiotorch.records.clock import time_cell
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.layout import named_channels
from physiotorch.records.notes import Opened
from physiotorch.records.record import outline, start_time_of
from physiotorch.records.subjects import subject_of
from physiotorch.records.units import is_called
from physiotorch.results.kinds import describe_channels
from physiotorch.results.reading import FORMAT_VERSION
from physiotorch.results.writing import write_table

RESERVED_BYTES = (65_536, 2048)  # a fixed amount, and an amount for each record
EMPTY_RESULTS = ("no usable signal", "no beats")
NAMED_CHANNELS = 3  # how many channels the advice lists


def reserve_room(job: Job, records: int) -> None:
    """Reserve disk space, so that the summary can still be written, and report it, if the disk fills up."""
    _reserve(job).parent.mkdir(parents=True, exist_ok=True)
    summary = job.out / SUMMARY_FILE
    copy_bytes = summary.stat().st_size if summary.is_file() else 0  # that of another command is kept
    _reserve(job).write_bytes(b"\xff" * (RESERVED_BYTES[0] + RESERVED_BYTES[1] * records + copy_bytes))


def described(job: Job, found: Found, opened: Opened, summary: dict[str, Any]) -> dict[str, Any]:
    """A job's summary of a record, plus the cells that every summary has, and the option names that it matched."""
    source, notes = opened
    channels = outline(source).channels
    used = job.used_channels(source, summary)
    unused = [channel for channel in channels if channel.name not in used]
    passed_over = [describe_channels(unused), *(f"{name} ({reason})" for name, reason in notes.skipped.items())]
    message = summary.get("message", "")
    advice = _advice(unused) if message.startswith(EMPTY_RESULTS) else ""
    names = [*notes.original_names, *notes.original_names.values(), *notes.skipped]
    return summary | {
        "message": "; ".join(filter(None, [message, advice, opened.remark])),
        "start_time": time_cell(start_time_of(source), 0).get("time"),
        "subject": subject_of(source, "", found.path),
        "channels": describe_channels([channel for channel in channels if channel.name in used]),
        "passed_over": "; ".join(filter(None, passed_over)),
        "kinds": [given for given in _named_in_options(job) if any(is_called(name, given) for name in names)],
    }


def _advice(unused: Sequence[Channel]) -> str:
    """Advice for a record that gave no results."""
    if waveforms := [channel.name for channel in unused if channel.fs >= SLOWEST_WAVEFORM_HZ]:
        return (
            f"if {' or '.join(waveforms[:NAMED_CHANNELS])} is an ECG, a pressure or a PPG, say so with "
            f"--kind '{waveforms[0]}=ecg' (or abp, ppg) or with --layout; physiotorch info shows why it was passed over"
        )
    if unused:
        fastest_hz = max(channel.fs for channel in unused)
        return (
            f"it has only numerics, at {fastest_hz:.3g} Hz, which forecast and read_results use; "
            "if that rate is wrong, give --fs or --layout"
        )
    return ""


def _named_in_options(job: Job) -> dict[str, str]:
    """The channel names given on the command line, each with the option that gave it."""
    by_layout = dict.fromkeys(sorted(named_channels(job.reading.get("layout", {}))), "--layout")
    return by_layout | dict.fromkeys(job.reading.get("kinds", ()), "--kind")


def failure(job: Job, found: Found, message: str, releases: Set[str]) -> Outcome:
    """The outcome of a record that is not done. `releases` wrote the files that it still has."""
    outcome = job.failure(found.path, message)
    if releases <= {__version__}:
        return outcome
    version = " and ".join(sorted(releases))
    remark = f"its files are of release {version}" if version else "its files are of an earlier release"
    return outcome._replace(summary=outcome.summary | {"version": version, "message": f"{message}; {remark}"})


def common_names(job: Job) -> list[str]:
    """The files that this call will write for all records together."""
    return [*_kept_summary(job), SUMMARY_FILE, *job.common_files()]


def warn_of_dropped(job: Job, names: Set[str]) -> None:
    if dropped := _listed(job) - {name.lstrip("'") for name in names}:
        warn(
            f"the common tables now leave out {len(dropped)} records of an earlier call, such as {min(dropped)}. "
            "Their results are kept: give all inputs together to list them again, and nothing is computed twice"
        )


def sum_up(job: Job, outcomes: Mapping[str, Outcome], earlier: int, ending: str) -> bool:
    """Write the tables, print how many records are done and what failed, and return whether all succeeded."""
    path = write_tables(job, outcomes)
    summaries = [outcome.summary for outcome in outcomes.values()]
    done = sum(summary.get("status") != "failed" for summary in summaries)
    already = f" ({earlier} already were)" if earlier else ""
    print(f"{ending} {done} of {len(outcomes)} records{already}: {path}")
    met = {name for summary in summaries for name in summary.get("kinds", ())}
    for option in ("--kind", "--layout"):
        unmet = sorted(
            name for name, given_by in _named_in_options(job).items() if given_by == option and name not in met
        )
        if unmet:
            warn(f"{option} had no effect on {', '.join(unmet)}: no record that was done has such a channel")
    rows = [*(row for outcome in outcomes.values() for row in outcome.rows), *job.other_rows()]
    if failed := sum(row.get("status") == "failed" for row in rows):
        print(f"failed: {failed} of the {len(rows)} rows of {job.command}.{job.table_format}", file=sys.stderr)
    return done == len(outcomes) and not failed


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def write_tables(job: Job, outcomes: Mapping[str, Outcome]) -> Path:
    _reserve(job).unlink(missing_ok=True)
    summary = write_summary(job, outcomes)  # first, since the reserved space is only enough for it
    with CommonFiles(job.out, job.command).writing(job.common_files()) as drafts:
        if job.table_columns:
            rows = [{"record": name} | row for name in sorted(outcomes) for row in outcomes[name].rows]
            rows += job.other_rows()
            clock = ["time"] if any("time" in row for row in rows) else []
            write_table(_frame(rows, (*job.table_columns, *clock)), drafts / job.table_file)
        job.writing_to(drafts).close(summary)
    return job.out / SUMMARY_FILE


def write_summary(job: Job, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    """Write summary.csv, and return its rows."""
    usual = {"status": "ok", "message": "", "version": __version__}
    rows = [{"record": name} | usual | outcomes[name].summary for name in sorted(outcomes)]
    table = _frame(rows, ("status", "message", *job.summary_columns, "start_time", "subject"))
    releases = [row["version"] or "" for row in rows]
    table = table.assign(format_version=FORMAT_VERSION, command=job.command, version=releases)
    table = table.join(_frame(rows, ("channels", "passed_over")).drop(columns="record"))

    common = CommonFiles(job.out, job.command)
    kept = _kept_summary(job)
    summaries = [SUMMARY_FILE]
    if common.is_ours(_summary_of(job.command)):  # kept while another command ran, it would now be out of date
        summaries.append(_summary_of(job.command))
    with common.writing([*kept, *summaries]) as drafts:
        for name in kept:
            shutil.copyfile(job.out / SUMMARY_FILE, drafts / name)
        for name in summaries:
            write_table(table, drafts / name)
    return rows


def _summary_of(command: str) -> str:
    return f"summary.{command}.csv"


def _kept_summary(job: Job) -> list[str]:
    """The name under which the present summary will be kept, if it is of another command."""
    command = command_of(job.out / SUMMARY_FILE)
    return [] if command is None or command == job.command else [_summary_of(command)]


def _frame(rows: Sequence[dict[str, Any]], columns: tuple[str, ...]) -> pd.DataFrame:
    """A table with nullable columns, so that integers stay integers next to the empty cells of failed records."""
    return pd.DataFrame({name: pd.array([row.get(name) for row in rows]) for name in ("record", *columns)})


def _listed(job: Job) -> set[str]:
    """The records that were done in the last summary of this command."""
    path = job.out / SUMMARY_FILE
    path = path if command_of(path) == job.command else job.out / _summary_of(job.command)
    try:
        table = pd.read_csv(path, usecols=["record", "status"], dtype=str, keep_default_na=False)
    except (OSError, ValueError):
        return set()
    return set(table.record[table.status == "ok"].str.lstrip("'"))


def _reserve(job: Job) -> Path:
    return job.out / FOLDER / f"{job.command}.reserve"
