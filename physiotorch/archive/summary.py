"""The tables that cover all records of a command in an output folder."""

import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch._version import __version__
from physiotorch.archive.common_files import CommonFiles
from physiotorch.archive.job import SUMMARY_FILE, Job, Outcome
from physiotorch.archive.receipts import Receipts
from physiotorch.files import FOLDER, digest, without_paths
from physiotorch.migrations import command_of
from physiotorch.records import Channel, Found
from physiotorch.records.clock import time_cell
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.layout import named_channels
from physiotorch.records.notes import Opened
from physiotorch.records.record import outline, start_time_of
from physiotorch.records.subjects import subject_key, subject_of
from physiotorch.records.units import is_called
from physiotorch.results.folder import read_table
from physiotorch.results.kinds import describe_channels
from physiotorch.results.reading import FORMAT_VERSION
from physiotorch.results.writing import write_table

RESERVED_BYTES = (65_536, 2048)  # a fixed amount, and an amount for each record
EMPTY_RESULTS = ("no usable signal", "no beats")
MESSAGES = ("message", "passed_over", "reason", "warning")  # the columns that may quote an error
NAMED_CHANNELS = 3  # how many channels the advice lists
IDENTIFIER = re.compile(r"\S*\d\S*")  # such as 17 or p000878; other text may be a name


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
        "subject": _pseudonym(subject_of(source, "", found.path)),
        "channels": describe_channels([channel for channel in channels if channel.name in used]),
        "passed_over": "; ".join(filter(None, passed_over)),
        "kinds": [given for given in _named_in_options(job) if any(is_called(name, given) for name in names)],
    }


def _pseudonym(subject: str) -> str:
    """A subject that the recording names, in a form that groups its records and does not print a person's name."""
    return subject if not subject or IDENTIFIER.fullmatch(subject) else digest(subject_key(subject))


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


def without_folders(outcome: Outcome, folders: Sequence[Path]) -> Outcome:
    """Tables get passed on, so their messages hold no absolute path."""

    def cleared(row: dict[str, Any]) -> dict[str, Any]:
        messages = {column: row[column] for column in MESSAGES if row.get(column)}
        return row | {column: without_paths(message, folders) for column, message in messages.items()}

    return outcome._replace(summary=cleared(outcome.summary), rows=list(map(cleared, outcome.rows)))


def common_names(job: Job) -> list[str]:
    """The files that this call will write for all records together."""
    return [*_kept_summary(job), SUMMARY_FILE, *job.common_files()]


def sum_up(receipts: Receipts, outcomes: Mapping[str, Outcome], earlier: int, ending: str) -> bool:
    """Write the tables, print how many of the call's records are done and what failed, and return whether all are."""
    job = receipts.job
    listed = with_earlier_calls(receipts, outcomes)
    path = write_tables(job, listed, job.other_rows())
    summaries = [outcome.summary for outcome in outcomes.values()]
    done = sum(summary.get("status") != "failed" for summary in summaries)
    already = f" ({earlier} already were)" if earlier else ""
    beside = f", beside {len(listed) - len(outcomes)} of earlier calls" if len(listed) > len(outcomes) else ""
    print(f"{ending} {done} of {len(outcomes)} records{already}{beside}: {path}")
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


def with_earlier_calls(receipts: Receipts, outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
    """What the tables list: the records of this call, and all others that the command has done in this folder."""
    return {**receipts.outcomes(receipts.of_others(outcomes), stated_subjects(receipts.job)), **outcomes}


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def write_tables(job: Job, outcomes: Mapping[str, Outcome], other_rows: Sequence[dict[str, Any]] = ()) -> Path:
    _reserve(job).unlink(missing_ok=True)
    summary = _write_summary(job, outcomes)  # first, since the reserved space is only enough for it
    with CommonFiles(job.out, job.command).writing(job.common_files()) as drafts:
        if job.table_columns:
            rows = [{"record": name} | row for name in sorted(outcomes) for row in outcomes[name].rows]
            rows += other_rows
            # Rows may add the clock time, and those of another call the columns of its settings.
            columns = dict.fromkeys([*job.table_columns, *(column for row in rows for column in row)])
            write_table(_frame(rows, tuple(columns)), drafts / job.table_file)
        job.writing_to(drafts).close(summary)
    return job.out / SUMMARY_FILE


def _write_summary(job: Job, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    """Write summary.csv, and return its rows."""
    usual = {"status": "ok", "message": "", "version": __version__}
    rows = [{"record": name} | usual | outcomes[name].summary for name in sorted(outcomes)]
    table = _frame(rows, ("status", "message", *job.summary_columns, "start_time", "subject"))
    table = table.assign(format_version=FORMAT_VERSION, command=job.command)
    table = table.join(_frame(rows, ("version", "channels", "passed_over", "settings")).drop(columns="record"))

    common = CommonFiles(job.out, job.command)
    kept = _kept_summary(job)
    summaries = [SUMMARY_FILE]
    if common.is_ours(summary_of(job.command)):  # kept while another command ran, it would now be out of date
        summaries.append(summary_of(job.command))
    with common.writing([*kept, *summaries]) as drafts:
        for name in kept:
            shutil.copyfile(job.out / SUMMARY_FILE, drafts / name)
        for name in summaries:
            write_table(table, drafts / name)
    return rows


def summary_of(command: str) -> str:
    return f"summary.{command}.csv"


def _kept_summary(job: Job) -> list[str]:
    """The name under which the present summary will be kept, if it is of another command."""
    command = command_of(job.out / SUMMARY_FILE)
    return [] if command is None or command == job.command else [summary_of(command)]


def _frame(rows: Sequence[dict[str, Any]], columns: tuple[str, ...]) -> pd.DataFrame:
    """A table with nullable columns, so that integers stay integers next to the empty cells of failed records."""
    return pd.DataFrame({name: pd.array([row.get(name) for row in rows]) for name in ("record", *columns)})


def stated_subjects(job: Job) -> dict[str, str]:
    """The subjects in the command's last summary. Those of `--subjects` are stored nowhere else."""
    for path in (job.out / SUMMARY_FILE, job.out / summary_of(job.command)):
        if command_of(path) == job.command:
            table = read_table(path)
            listed = zip(table.get("record", ()), table.get("subject", ()), strict=False)
            return {record: subject for record, subject in listed if subject}
    return {}


def _reserve(job: Job) -> Path:
    return job.out / FOLDER / f"{job.command}.reserve"
