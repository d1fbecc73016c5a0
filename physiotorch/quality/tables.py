"""From graded rows of pulse waves to the tables of a record, on the CPU."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.dsp.windows import long_runs
from physiotorch.quality.features import TICKS
from physiotorch.quality.grading import FAULT_NAMES, Grades
from physiotorch.quality.indices import GRADES, INDICES
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pressure import Pressures, measure_pressures
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.result import Quality
from physiotorch.records.clock import Columns, timed
from physiotorch.signals.rate import FS, WINDOW_S
from physiotorch.signals.spans import Span

SHORTEST_ARTIFACT_S = 0.75  # about one pulse
PULSE_COLUMNS = ("onset_s", "duration_s", *INDICES, "grade", "systolic", "diastolic", "mean", "valid")
ROUNDING = 1e-6  # in windows; keeps floating-point error from dropping the last window


class Graded(NamedTuple):
    """One channel of a span, without its context."""

    channel: str
    pulses: Table
    grades: Grades


def pulse_table(pulses: Pulses) -> Table:
    """(pulse,) each: the times of all rows' pulses, counted from the rows' start, and if arterial their pressures."""
    table = {"row": pulses.row, "whole": pulses.whole}
    table |= {"onset_s": pulses.onset.double() / FS, "duration_s": pulses.length / FS}
    if pulses.arterial is None:
        return table
    return table | measure_pressures(pulses)._asdict() | {"arterial": pulses.arterial[pulses.row]}


def pulses_in_span(table: Table, row: int, row_start_s: float, span: Span) -> Table:
    """The complete pulses of one row that start in `span`, from a `pulse_table` on the CPU."""
    arrays = {name: column.numpy() for name, column in table.items()}
    first, stop = arrays.pop("row").searchsorted([row, row + 1])
    whole = arrays.pop("whole")[first:stop]
    if "arterial" in arrays and not arrays.pop("arterial")[first:stop].all():
        arrays = {name: column for name, column in arrays.items() if name not in Pressures._fields}
    # Adjacent spans share a sample grid up to rounding. Adding half a sample puts a boundary onset in exactly one.
    time_s = arrays["onset_s"][first:stop] + row_start_s + 0.5 / FS
    chosen = first + np.flatnonzero(whole & (time_s >= span.start_s) & (time_s < span.end_s))
    pulses = {name: column[chosen] for name, column in arrays.items()}
    pulses["onset_s"] += row_start_s
    return {name: torch.from_numpy(column) for name, column in pulses.items()}


def windows_in_span(row_start_s: float, span: Span) -> slice:
    """The whole windows of a row that lie in `span`."""
    first = round((span.start_s - row_start_s) / WINDOW_S)
    return slice(first, first + math.floor((span.end_s - span.start_s) / WINDOW_S + ROUNDING))


def ungraded(span: Span) -> list[Graded]:
    """Grades that mark every PPG and arterial channel of a span as missing."""
    windows = windows_in_span(span.start_s, span).stop
    missing = torch.full((windows,), FAULT_NAMES.index("missing"))
    grades = Grades(torch.zeros(windows), missing, torch.ones(windows, TICKS, dtype=torch.bool))
    pulses = {"onset_s": torch.empty(0, dtype=torch.float64)}
    return [Graded(channel.name, pulses, grades) for channel in span.record.only(*PULSATILE).channels]


def join_graded(spans: Sequence[Sequence[Graded]], start_s: float, start_time: datetime | None) -> Quality:
    """Join the results of consecutive spans, the first of which begins at `start_s`."""
    channels = list(zip(*spans, strict=True))
    names = tuple(parts[0].channel for parts in channels)
    p_good, fault, artifact = _joined_grades(channels)
    window_s = start_s + WINDOW_S * torch.arange(p_good.shape[1], dtype=torch.float64)
    pulses = timed(_pulse_columns([part for parts in channels for part in parts]), "onset_s", start_time)
    artifacts = timed(_artifact_columns(names, artifact.flatten(1), start_s), "start_s", start_time)
    return Quality(names, window_s, p_good, pulses, np.take(FAULT_NAMES, fault.numpy()), artifacts, start_time)


def _joined_grades(channels: Sequence[Sequence[Graded]]) -> Grades:
    """All channels' grades, joined over the spans: (channel, window, ...)."""
    if not channels:
        return Grades(torch.empty(0, 0), torch.empty(0, 0, dtype=torch.long), torch.empty(0, 0, TICKS).bool())

    def joined(field: str) -> Tensor:
        return torch.stack([torch.cat([getattr(part.grades, field) for part in parts]) for parts in channels])

    return Grades._make(map(joined, Grades._fields))


def _artifact_columns(names: Sequence[str], artifact: Tensor, start_s: float) -> Columns:
    """Artifact spans from (channel, tick) flags. Very short gaps are closed, and then very short spans dropped."""
    least = round(SHORTEST_ARTIFACT_S * TICKS / WINDOW_S)
    marked = artifact
    if artifact.numel():
        clean = F.pad(~artifact, (least, least), value=True)  # so that a short clean run at either end stays clean
        long_clean = long_runs(clean, least)[:, least:-least]
        marked = long_runs(~long_clean, least)
    channel, edge = F.pad(marked, (1, 1)).diff().nonzero().T.numpy()
    limits_s = start_s + edge.reshape(-1, 2) * WINDOW_S / TICKS
    return {"channel": np.array(names, object)[channel[::2]], "start_s": limits_s[:, 0], "end_s": limits_s[:, 1]}


def _pulse_columns(parts: Sequence[Graded]) -> Columns:
    """All pulses, with empty cells where a channel has no pressures."""
    counts = [len(part.pulses["onset_s"]) for part in parts]

    def column(name: str) -> np.ndarray:
        pieces = [np.empty(0, "f4")]  # `concatenate` needs at least one
        for part, count in zip(parts, counts, strict=True):
            pieces.append(part.pulses[name].numpy() if name in part.pulses else np.full(count, np.nan, "f4"))
        return np.concatenate(pieces, dtype="f8" if name == "onset_s" else "f4")

    columns: Columns = {name: column(name) for name in PULSE_COLUMNS}
    columns["grade"] = np.array(GRADES, object)[columns["grade"].astype(int)]
    columns["valid"] = pd.arrays.BooleanArray(columns["valid"] == 1, np.isnan(columns["valid"]))
    return {"channel": np.array([part.channel for part in parts], object).repeat(counts), **columns}
