"""The tables that cover all records of a command in an output folder: what a record's row holds, and who is listed."""

import math
import re
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any

import pandas as pd

from physiotorch._version import __version__
from physiotorch.archive.job import Job, Outcome, Row
from physiotorch.archive.manifest import SIMULATED, Manifest, Manifests, OutputFolder
from physiotorch.archive.parts import by_part, rewrite
from physiotorch.files import FOLDER, digest, without_paths
from physiotorch.migrations import command_of
from physiotorch.records import Channel, Found, RecordError, Source
from physiotorch.records.clock import time_cell
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ
from physiotorch.records.layout import named_channels
from physiotorch.records.notes import OpenedFile
from physiotorch.records.record import outline, start_time_of
from physiotorch.records.subjects import subject_key, subject_of
from physiotorch.records.units import is_called
from physiotorch.results.dataset import TABLES_OF, Heading
from physiotorch.results.reading import FORMAT_VERSION, read_summaries, subjects_in
from physiotorch.results.stored import describe_channels, read_table
from physiotorch.results.writing import valid_text, write_table

SUMMARY_FILE = "summary.csv"
FIRST_COLUMNS = ("record", "status", "message")  # the job's own come next
LAST_COLUMNS = ("start_time", "subject", "format_version", "command", "version", "channels", "passed_over", "settings")
RESERVED_BYTES = 65_536  # for the summary, on a disk that may fill up
RESERVED_ROW_BYTES = 2048
EMPTY_RESULTS = ("no usable signal", "no beats")
MESSAGES = ("message", "passed_over", "reason", "warning")  # the columns that may quote an error
NAMED_CHANNELS = 3  # how many channels the advice lists
IDENTIFIER = re.compile(r"\S*\d\S*")  # such as 17 or p000878; other text may be a name


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


# A record's row.


def described(job: Job, found: Found, opened: OpenedFile, outcome: Outcome) -> Outcome:
    """A job's outcome, plus the cells that every summary has, and the names in the options that the record matched."""
    source, notes = opened
    record = outline(source)
    channels = record.channels
    used = job.used_channels(record, outcome.summary)
    unused = [channel for channel in channels if channel.name not in used]
    passed_over = [describe_channels(unused), *(f"{name} ({reason})" for name, reason in notes.skipped.items())]
    message = outcome.summary.get("message", "")
    advice = _advice(unused) if message.startswith(EMPTY_RESULTS) else ""
    names = [*notes.original_names, *notes.original_names.values(), *notes.skipped]
    outcome = outcome.with_cells(
        message="; ".join(filter(None, [message, advice, opened.remark])),
        start_time=time_cell(start_time_of(source), 0).get("time"),
        subject=_own_subject(source, found),
        channels=describe_channels([channel for channel in channels if channel.name in used]),
        passed_over="; ".join(filter(None, passed_over)),
        kinds=[given for given in _named_in_options(job) if any(is_called(name, given) for name in names)],
    )
    return _without_folders(outcome, [found.path.parent])


def heading_of(found: Found, source: Source, given_subject: str) -> Heading:
    """For a record's rows in a dataset. If other records bear on its subject, `follow_subjects` corrects that."""
    return Heading(found.name, given_subject or _own_subject(source, found) or found.name, start_time_of(source))


def outcome_of(folder: OutputFolder, manifest: Manifest) -> Outcome:
    """With the cells that tell apart the records of calls with other releases, methods or models."""
    where = {"part": manifest.part} if manifest.part and manifest.files else {}
    return manifest.outcome.with_cells(
        version=manifest.version, settings=folder.method_code(manifest.settings), **where
    )


def failed_outcome(folder: OutputFolder, found: Found, message: str) -> Outcome:
    return _without_folders(folder.job.failure(found.path, message), [found.path.parent, folder.path])


def beside_earlier(failed: Outcome, manifest: Manifest) -> Outcome:
    """Earlier results that are still in the folder keep their rows."""
    return Outcome(failed.summary | {"version": manifest.version}, manifest.outcome.rows or failed.rows)


def warn_of_unused_options(job: Job, outcomes: Iterable[Outcome]) -> None:
    matched = {name for outcome in outcomes for name in outcome.summary.get("kinds", ())}
    unmatched = {name: option for name, option in _named_in_options(job).items() if name not in matched}
    for option in sorted(set(unmatched.values())):
        names = sorted(name for name in unmatched if unmatched[name] == option)
        warn(f"{option} had no effect on {', '.join(names)}: no record that was done has such a channel")


def _own_subject(source: Source, found: Found) -> str:
    """The subject that the recording names, in a form that groups its records and does not print a person's name."""
    subject = subject_of(source, "", found.path)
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


def _without_folders(outcome: Outcome, folders: Sequence[Path]) -> Outcome:
    """Tables get passed on, so their messages hold no absolute path."""

    def cleared(row: Row) -> Row:
        messages = {column: row[column] for column in MESSAGES if row.get(column)}
        return row | {column: without_paths(message, folders) for column, message in messages.items()}

    return Outcome(cleared(outcome.summary), list(map(cleared, outcome.rows)))


# The tables.


def listed_outcomes(
    folder: OutputFolder, manifests: Mapping[str, Manifest], subjects: Mapping[str, str], of_call: Mapping[str, Outcome]
) -> dict[str, Outcome]:
    """The records of this call, and those of the other `manifests` that still have files, with their `subjects`."""
    listed = dict(of_call)
    names = {name.casefold() for name in of_call}
    seen = set()  # before 0.4.0, a file got a second name when it was reached from another folder
    for name, manifest in sorted(manifests.items(), key=lambda named: named[0] not in names):
        recording = manifest.origin.place, manifest.origin.sizes
        is_listed = name in names or recording in seen
        seen.add(recording)
        if is_listed or manifest.is_of_newer_format or manifest.origin == SIMULATED:
            continue
        if manifest.files and not any((folder.path / file).exists() for file in manifest.files):  # a user deleted them
            continue
        outcome = outcome_of(folder, manifest)
        subject = subjects.get(manifest.record) or outcome.summary.get("subject")
        listed[manifest.record] = outcome.with_cells(subject=subject)
    return listed


def stated_subjects(folder: OutputFolder) -> dict[str, str]:
    """The subjects in the command's last summary. Those of `--subjects` are stored nowhere else."""
    for path in (folder.path / SUMMARY_FILE, folder.path / summary_of(folder.job.command)):
        if command_of(path) == folder.job.command:
            return subjects_in(read_table(path, lambda column: column in ("record", "subject")))
    return {}


def follow_subjects(folder: OutputFolder, manifests: Mapping[str, Manifest]) -> None:
    """Rewrite the parts whose subjects are not those of `read_results`. What one command was given holds for all."""
    for command in TABLES_OF:
        of_command = Manifests(folder.path, command)
        listed = manifests if command == folder.command else of_command.read_all(f"{command}-*")
        if not (parts := by_part(listed.values())):
            continue
        try:
            summary = read_summaries(folder.path).get(command)
        except RecordError as error:
            warn(f"the dataset of {command} keeps its subjects: {error}")
            continue
        subjects = {} if summary is None else subjects_in(summary)
        for part in parts.values():
            wanted = [subjects.get(valid_text(manifest.record), manifest.subject) for manifest in part]
            if part[0].replacing or wanted != [manifest.subject for manifest in part]:
                try:
                    rewrite(of_command, [replace(one, subject=new) for one, new in zip(part, wanted, strict=True)])
                except RecordError as error:
                    warn(f"a part keeps its subjects: {error}")


def summary_of(command: str) -> str:
    """Where a command's summary is kept once another command has run in the folder."""
    return f"summary.{command}.csv"


def common_names(folder: OutputFolder) -> list[str]:
    """The files that this call will write for all records together."""
    return [*_summary_to_keep(folder), SUMMARY_FILE, *folder.job.common_files()]


def reserve_room(folder: OutputFolder, records: int) -> None:
    """Reserve disk space, so that the summary can still be written, and report it, if the disk fills up."""
    summary = folder.path / SUMMARY_FILE
    copy_bytes = summary.stat().st_size if summary.is_file() else 0  # that of another command is kept
    further_blocks = math.ceil((RESERVED_ROW_BYTES * records + copy_bytes) / RESERVED_BYTES)
    with _reserve(folder).open("wb") as file:
        file.writelines(repeat(b"\xff" * RESERVED_BYTES, 1 + further_blocks))


def write_tables(folder: OutputFolder, outcomes: Mapping[str, Outcome], other_rows: Sequence[Row] = ()) -> Path:
    """Write the summary and the job's other common files, and return the summary's path."""
    job = folder.job
    usual = {"status": "ok", "message": "", "version": __version__}
    constant = {"format_version": FORMAT_VERSION, "command": job.command}
    summary = [{"record": name} | usual | outcomes[name].summary | constant for name in sorted(outcomes)]
    of_dataset = ["part"] if any("part" in row for row in summary) else []  # it tells `read_results` where to look
    table = _frame(summary, [*FIRST_COLUMNS, *job.summary_columns, *LAST_COLUMNS, *of_dataset])

    _reserve(folder).unlink(missing_ok=True)
    for name in _summary_to_keep(folder):
        with folder.publishing_common() as drafts:
            shutil.copyfile(folder.path / SUMMARY_FILE, drafts / name)
    with folder.publishing_common() as drafts:  # the summary goes first, since the reserved room is only enough for it
        write_table(table, drafts / SUMMARY_FILE)
        if folder.unchanged(folder.read_common(), summary_of(job.command)):  # it would now be out of date
            write_table(table, drafts / summary_of(job.command))

    with folder.publishing_common() as drafts:
        if job.table_columns:
            rows = [{"record": name} | row for name in sorted(outcomes) for row in outcomes[name].rows]
            rows += other_rows
            # Rows may add the clock time, and those of another call the columns of its settings.
            columns = dict.fromkeys(["record", *job.table_columns, *(column for row in rows for column in row)])
            write_table(_frame(rows, columns), drafts / job.table_file)
        job.close(summary, drafts)
    return folder.path / SUMMARY_FILE


def _summary_to_keep(folder: OutputFolder) -> list[str]:
    """The name under which the present summary will be kept, if it is of another command."""
    command = command_of(folder.path / SUMMARY_FILE)
    return [] if command is None or command == folder.job.command else [summary_of(command)]


def _frame(rows: Sequence[Row], columns: Iterable[str]) -> pd.DataFrame:
    """A table with nullable columns, so that integers stay integers next to the empty cells of failed records."""

    def column(name: str) -> Any:
        cells = [row.get(name) for row in rows]
        return pd.array([valid_text(cell) if isinstance(cell, str) else cell for cell in cells])

    return pd.DataFrame({name: column(name) for name in columns})


def _reserve(folder: OutputFolder) -> Path:
    return folder.path / FOLDER / f"{folder.job.command}.reserve"
