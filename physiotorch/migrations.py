"""Opens what earlier releases stored: models, checkpoints and output folders. It does nothing else."""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import torch
from torch import Tensor

from physiotorch.files import FOLDER, digest
from physiotorch.records import Kind
from physiotorch.records.kinds import named_kind
from physiotorch.records.limits import MINUTE_S

# Alarm models. Before 0.3.0, their weights were identified by position and not by name.

# The columns of 0.2.0, by today's names. Those of 0.1.0 are the first 53.
EVIDENCE = """
    no_beat no_beat_for_long few_beats all_leads_quiet one_lead_quiet no_pulses no_pulsation pulse_lost pulse_not_good
    pulse_interrupted
    very_slow very_slow_in_a_lead very_slow_in_every_lead very_slow_in_a_pulse very_slow_in_every_pulse
    slow slow_in_a_lead slow_in_every_lead slow_in_a_pulse slow_in_every_pulse
    fast fast_in_a_lead fast_in_every_lead fast_in_a_pulse fast_in_every_pulse
    no_normal_beats a_lead_without_normal_beats all_leads_odd beats_alike beats_alike_in_all_leads odd_run
    unrefuted_odd_run ventricular ventricular_in_all_leads newly_ventricular newly_ventricular_in_all_leads
    newly_ventricular_and_periodic periodic_in_all_leads fibrillation fibrillation_in_all_leads faster a_lead_trusted
    all_leads_trusted a_lead_was_clean all_leads_were_clean ecg_changed all_changed pulse_changed good_pulse_changed
    pressure_changed pulse_pressure_fell pulse_pressure_not_kept ppg_not_kept
    no_own_beat_in_a_lead no_own_pulse ventricular_run ventricular_run_in_a_lead ventricular_run_in_all_leads
    clean_ventricular_run normal_beats_interrupted pulses_interrupted common_fibrillation rhythm_interrupted lately
""".split()  # noqa: SIM905

NETWORKS_OF_0_3 = "f474fef3a9d5228d"  # the digest of those that release 0.3.0 shipped


def evidence_names(by_evidence: Tensor) -> list[str]:
    """The names of the columns of a (type, evidence) matrix."""
    return EVIDENCE[: by_evidence.shape[-1]]


def networks_behind(state: dict[str, Tensor], prefix: str) -> str:
    """For a state that does not tell. Release 0.3.0 was the first to store names, and earlier networks are gone."""
    return NETWORKS_OF_0_3 if prefix + "names" in state else "0" * len(NETWORKS_OF_0_3)


# Rhythm models. That of 0.3.0 had no timing branch.


def add_timing_branch(state: dict[str, Tensor], branch: dict[str, Tensor]) -> None:
    """Give a `state` without the `branch` one that adds nothing to the log-odds, in place."""
    if not state.keys() & branch.keys():
        state |= {name: torch.zeros_like(weights) for name, weights in branch.items()}


# Checkpoints.

EARLY_STOPPING = "EarlyStopping{'monitor': 'loss/validation', 'mode': 'min'}"  # Lightning's key for its state


def migrate_checkpoint(checkpoint: dict[str, Any], model: dict[str, Any]) -> None:
    """Bring a checkpoint to today's layout, in place. `model` is its entry that holds the model."""
    checkpoint["state_dict"].pop("by_objective", None)  # a switch of EM that 0.2.0 and 0.3.0 had
    if model["format_version"] == 1:
        _from_version_1(checkpoint)
        model["format_version"] = 2  # the later versions differ only in the state of an alarm network


def _from_version_1(checkpoint: dict[str, Any]) -> None:
    """Release 0.1.0 stepped its optimizers by hand, and held all progress in buffers."""
    state = checkpoint["state_dict"]
    loop = checkpoint["loops"]["fit_loop"]
    steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
    loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    checkpoint["finished"] = bool(state.pop("finished"))

    best = {name.removeprefix("best."): state.pop(name) for name in list(state) if name.startswith("best.")}
    best_loss = state.pop("best_loss")
    validated = False
    if "stale_epochs" in state:  # a classifier
        waited = int(state.pop("stale_epochs"))
        validated = loop["epoch_loop.val_loop.batch_progress"]["total"]["completed"] > 0
        if validated:
            stopping = {"wait_count": waited, "stopped_epoch": 0, "best_score": best_loss, "patience": 0}
            checkpoint["callbacks"][EARLY_STOPPING] = stopping  # the run's settings give the patience
    if "last_objective" in state:  # EM
        state["warm"] = torch.tensor(False)
    state["_extra_state"] = {"best": best, "best_loss": float(best_loss), "validated": validated}


# The results of 0.1.0 and 0.2.0.

CONFIDENT = 0.5  # the least confidence of a beat that is counted
GOOD = 0.5  # the least `p_good` of a usable window
PRESSURES = ("systolic", "diastolic", "mean")


def rebuilt_trends(beats: pd.DataFrame, pulses: pd.DataFrame, windows: pd.DataFrame, duration_s: float) -> pd.DataFrame:
    """The trends of 0.1.0, which wrote only these three tables. They do not tell an ECG lead's usable time."""
    trends = pd.DataFrame({"start_s": MINUTE_S * np.arange(math.ceil(duration_s / MINUTE_S), dtype=float)})
    confident = beats.confidence >= CONFIDENT
    minute = beats.time_s // MINUTE_S
    ends_interval = confident & confident.shift(fill_value=False)  # this beat and the one before are confident
    trends["heart_rate"] = MINUTE_S / beats.interval_s[ends_interval].groupby(minute).mean()
    trends["beats"] = confident.groupby(minute).sum().reindex(trends.index, fill_value=0)

    for channel, graded in windows.groupby("channel"):
        good = graded.p_good >= GOOD
        trends[f"usable_{channel}"] = good.groupby(graded.start_s // MINUTE_S).mean()
        of_channel = pulses[pulses.channel == channel]
        started = graded.start_s[good].searchsorted(of_channel.onset_s, "right")  # how many good windows have begun
        in_good = of_channel[of_channel.onset_s < np.r_[-np.inf, graded.end_s[good]][started]]
        for pressure in PRESSURES:
            trends[f"{pressure}_{channel}"] = in_good[pressure].groupby(in_good.onset_s // MINUTE_S).median()
    return trends


def implied_kinds(beat_columns: Iterable[str], pulses: pd.DataFrame, windows: pd.DataFrame) -> dict[str, Kind]:
    """For the releases before 0.3.0, whose summary does not describe the channels.

    Only PPG and arterial channels are graded, and of those only the arterial ones have pressures.
    """
    has_pressures = pulses.systolic.notna().groupby(pulses.channel).any()
    graded = set(windows.channel)
    kinds = {}
    for name in (column.removeprefix("weight_") for column in beat_columns if column.startswith("weight_")):
        if name in has_pressures.index:
            kinds[name] = Kind.ABP if has_pressures[name] else Kind.PPG
        elif name in graded:
            kinds[name] = Kind.ABP if named_kind(name) is Kind.ABP else Kind.PPG
        else:
            named = named_kind(name)
            kinds[name] = named if named in (Kind.ABP, Kind.PPG, Kind.PRESSURE) else Kind.ECG
    return kinds


# Manifests. Before 0.4.0, a record had a receipt (versions 1 and 2), and the common files had a ledger (version 1).
# Version 3 had no datasets.


def upgraded_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any version, a receipt or a ledger, with today's keys."""
    return {"part": "", "subject": ""} | (stored if stored["format_version"] >= 3 else _from_receipt(stored))


def _from_receipt(stored: dict[str, Any]) -> dict[str, Any]:
    if "written" in stored:  # a size, a digest and a release; first those of the old file, while it was being replaced
        files = {name: marks[-1][:2] for name, marks in stored["written"].items()}
        replacing = {name: marks[0][:2] for name, marks in stored["written"].items() if len(marks) > 1}
    else:
        files = {name: [size, None] for name, size in stored["files"].items()}
        replacing = {}
    upgraded = stored | {"files": files, "replacing": replacing}

    if "unrecorded_commands" in stored:
        no_record: dict[str, Any] = {
            "place": "",
            "inputs": [],
            "stamp": None,
            "content": None,
            "summary": {},
            "rows": [],
        }
        settings = {"unrecorded_commands": stored["unrecorded_commands"]}
        return upgraded | no_record | {"record": "/", "settings": settings, "version": "0.3.0"}
    if not stored.get("content"):
        # Without a digest, a namesake of the same size counts as this record, moved. It cannot be if this one is there.
        is_in_place = os.path.exists(stored["path"])  # noqa: PTH110, as Path.exists raises for a folder that is locked
        upgraded |= {"stamp": None, "content": "unknown" if is_in_place else None}
    return upgraded | {"place": digest(stored["path"])}


# The files that 0.1.0 and 0.2.0 kept no record of: the common tables, the demo's, and those of a run that was killed
# before its receipt. Only their contents tell them from a user's files, so they are set aside and never replaced.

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
COMMANDS = ("score", "forecast", "alarms", "report")  # those that releases before 0.3.0 had


def commands_with_traces(out: Path) -> list[str]:
    """The commands that have run in a folder."""
    commands = {command_of(path) for path in out.glob("summary*.csv") if _looks_like_ours(path)}
    for command in COMMANDS:
        if (out / FOLDER / command).is_dir() or (out / FOLDER / f"{command}.reserve").exists():
            commands.add(command)
    if "report" in commands and _looks_like_ours(out / "demo.html"):  # the demo's summary was that of a report
        commands |= {"score", "demo"}
    return sorted(filter(None, commands))


def unrecorded_common_files(out: Path, names: Sequence[str], command: str, had_run: Sequence[str]) -> list[str]:
    """Those of a command's files for all records that look like ours, if a command that wrote them had run here."""

    def may_be_ours(name: str) -> bool:
        if name.startswith("summary."):
            return bool(had_run)
        return ("demo" if name == "demo.png" else command) in had_run

    return [name for name in names if may_be_ours(name) and _looks_like_ours(out / name)]


def unrecorded_record_files(out: Path, names: Sequence[str]) -> list[str]:
    """The files of a record that look like ours. The list is empty if all of them could just as well be a user's."""
    alike = [name for name in names if _looks_like_ours(out / name)]
    return alike if any(_kind(Path(name)) not in PLAIN_KINDS for name in alike) else []


def _looks_like_ours(path: Path) -> bool:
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
