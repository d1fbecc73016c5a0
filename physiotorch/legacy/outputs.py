"""Files that releases before 0.3.0 wrote and kept no record of.

Those are the common tables, the demo's files, and the files of a record whose run was killed before its receipt. Only
their contents tell them from a user's files, so they are set aside and never replaced.
"""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

# The first columns of each table in both releases. Do not update them when today's tables change.
COLUMNS = {
    "beats": ["time_s", "interval_s", "confidence"],
    "pulses": ["channel", "onset_s", "duration_s", "sqi1"],
    "windows": ["channel", "start_s", "end_s", "p_good"],
    "trends": ["start_s", "heart_rate", "sdnn_ms", "rmssd_ms"],
    "stretches": ["kind", "start_s", "end_s"],
    "artifacts": ["channel", "start_s", "end_s"],
    "forecast": ["record", "start_min", "end_min", "map_mmhg", "low_mmhg"],
    "alarms": ["record", "alarm_type", "alarm_time_s", "p_true", "verdict"],
    "summary": ["record", "status", "message"],
}
SIGNATURES = {".html": b'name="generator" content="physiotorch', ".png": b"Matplotlib", ".wtw": b"## time resolution"}
SIGNATURE_BYTES = 1000  # a signature is sought in this many bytes at the start of a file
NO_BEATS = b"\0\0"  # a whole .wtw file
PLAIN_KINDS = ("stretches", "artifacts", "wtw")  # anyone's file may look like these
FOLDER = ".physiotorch"  # of their receipts
COMMANDS = ("score", "forecast", "alarms", "report")


def commands_with_traces(out: Path) -> list[str]:
    """The commands that have run in a folder."""
    commands = {command_of(path) for path in out.glob("summary*.csv") if looks_like_ours(path)}
    for command in COMMANDS:
        if (out / FOLDER / command).is_dir() or (out / FOLDER / f"{command}.reserve").exists():
            commands.add(command)
    if "report" in commands and looks_like_ours(out / "demo.html"):  # the demo's summary was that of a report
        commands |= {"score", "demo"}
    return sorted(filter(None, commands))


def leftovers_of_record(out: Path, names: Sequence[str]) -> list[str]:
    """The files of a record that look like ours. The list is empty if all of them could just as well be a user's."""
    alike = [name for name in names if looks_like_ours(out / name)]
    return alike if any(_kind(Path(name)) not in PLAIN_KINDS for name in alike) else []


def looks_like_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.suffix in SIGNATURES:
        with path.open("rb") as file:
            opening = file.read(SIGNATURE_BYTES)
        return SIGNATURES[path.suffix] in opening or (path.suffix == ".wtw" and opening == NO_BEATS)
    kind = _kind(path)
    if kind not in COLUMNS:
        return False
    columns = _column_names(path)
    if kind == "summary" and "format_version" not in columns:
        return False
    return columns[: len(COLUMNS[kind])] == COLUMNS[kind]


def _column_names(path: Path) -> list[str]:
    """The names of a table's columns, or an empty list if the file is not a table."""
    try:
        if path.suffix == ".parquet":
            import pyarrow.parquet as pq

            return list(pq.read_schema(path).names)
        return list(pd.read_csv(path, nrows=0, encoding_errors="replace"))
    except (OSError, ValueError):
        return []


def command_of(summary: Path) -> str | None:
    """The command that wrote a summary, of any release."""
    if not summary.is_file():
        return None
    try:
        command = str(pd.read_csv(summary, nrows=1).get("command", ["score"])[0])  # if no column names one
    except (LookupError, OSError, ValueError):
        return None
    return command if command.isalpha() else None


def _kind(path: Path) -> str:
    """`beats` for `bed.beats.csv`, `wtw` for `bed.wtw`, and `summary` for `summary.score.csv`."""
    if path.suffix in SIGNATURES:
        return path.suffix[1:]
    if path.stem in (f"summary.{command}" for command in COMMANDS):
        return "summary"
    return path.stem.rpartition(".")[2]
