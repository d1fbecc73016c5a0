"""`assess`: grade the pulses and windows of records."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple, overload

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table, map_nested
from physiotorch.devices import choose_device, download
from physiotorch.dsp.windows import long_runs
from physiotorch.quality.analysis import ASSESSED, Row, map_rows, pulse_columns, split_by_row
from physiotorch.quality.features import TICKS, WINDOW_S, window_features
from physiotorch.quality.grading import FAULT_NAMES, Choice, Grader, Grades, choose_grader, grade
from physiotorch.quality.indices import GRADES, grade_pulses
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.result import PlainQuality, Quality
from physiotorch.records import Record
from physiotorch.records.clock import Columns, timed
from physiotorch.records.record import require_record
from physiotorch.signals import Signals
from physiotorch.signals.spans import Span, map_spans, spans_of

SHORTEST_ARTIFACT_S = 0.75
INDICES = ("sqi1", "sqi2", "sqi3", "sqi4")
PULSE_COLUMNS = ("onset_s", "duration_s", *INDICES, "grade", "systolic", "diastolic", "mean", "valid")


class Graded(NamedTuple):
    """One channel of a span."""

    channel: str
    pulses: Table
    grades: Grades


@overload
def assess(records: Record, *, model: Choice = ..., device: str | torch.device = ...) -> Quality: ...
@overload
def assess(records: Sequence[Record], *, model: Choice = ..., device: str | torch.device = ...) -> list[Quality]: ...
def assess(
    records: Record | Sequence[Record], *, model: Choice = None, device: str | torch.device = "auto"
) -> Quality | list[Quality]:
    """Grade each PPG and arterial channel of a record, or of a list of records as one batch.

    Args:
        records: a `Record`, or a list of them. An ECG beside the pulse waves is used, and not needed.
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.

    Returns:
        A `Quality`, or a list of them.

    Example:
        >>> import physiotorch as pt
        >>> pt.assess(pt.simulate(30).record).good_share
        1.0
    """
    if isinstance(records, Record):
        return assess([records], model=model, device=device)[0]
    grader, target = choose_grader(model), choose_device(device)
    for record in (records := list(records)):
        require_record(record)
    work = partial(assess_spans, grader=grader)
    spans = [spans_of(record) for record in records]
    graded = map_nested(lambda flat: map_spans(work, flat, target, ASSESSED, blank=assess_blank), spans)
    pairs = zip(graded, records, strict=True)
    return [join_graded(own, record.start_s, record.start_time).result() for own, record in pairs]


def assess_spans(spans: Sequence[Span], signals: Signals, grader: Grader) -> list[list[Graded]]:
    def grade_rows(rows: list[Row], pulses: Pulses) -> Iterator[Graded]:
        indices = grade_pulses(pulses)
        columns = pulse_columns(pulses) | dict(zip(INDICES, indices.sqi.T, strict=True)) | {"grade": indices.grade}
        p_good, fault, artifact, *values = download(
            [*grade(grader, window_features(pulses, indices)), *columns.values()]
        )
        tables = split_by_row(rows, dict(zip(columns, values, strict=True)))
        for i, (row, table) in enumerate(zip(rows, tables, strict=True)):
            own = Grades._make(x[i, row.own_windows] for x in (p_good, fault, artifact.unflatten(-1, (-1, TICKS))))
            yield Graded(row.channel.name, table, own)

    return map_rows(grade_rows, spans, signals, grader.onsets)


def assess_blank(span: Span) -> list[Graded]:
    own = Row(span, 0, 0).own_windows
    missing = torch.full((own.stop - own.start,), FAULT_NAMES.index("missing"))
    grades = Grades(torch.zeros(len(missing)), missing, torch.ones(len(missing), TICKS, dtype=torch.bool))
    pulses = {"onset_s": torch.empty(0, dtype=torch.float64)}
    return [Graded(channel.name, pulses, grades) for channel in span.record.only(*PULSATILE).channels]


def join_graded(spans: Sequence[Sequence[Graded]], start_s: float, start_time: datetime | None) -> PlainQuality:
    """`start_s` is that of the first window."""
    channels = list(zip(*spans, strict=True))
    names = tuple(parts[0].channel for parts in channels)
    joined = [[torch.cat(own) for own in zip(*(part.grades for part in parts), strict=True)] for parts in channels]
    none = [torch.empty(0, 0), torch.empty(0, 0, dtype=torch.long), torch.empty(0, 0, TICKS, dtype=torch.bool)]
    p_good, fault, artifact = map(torch.stack, zip(*joined, strict=True)) if joined else none
    window_s = start_s + WINDOW_S * torch.arange(p_good.shape[1], dtype=torch.float64)
    pulses = timed(_pulse_columns([part for parts in channels for part in parts]), "onset_s", start_time)
    artifacts = timed(_artifact_columns(names, artifact.flatten(1), start_s), "start_s", start_time)
    return PlainQuality(names, window_s, p_good, pulses, np.take(FAULT_NAMES, fault.numpy()), artifacts, start_time)


def _artifact_columns(names: Sequence[str], artifact: Tensor, start_s: float) -> Columns:
    """From (channel, tick) marks. A lull shorter than an artifact can be does not part two."""
    least = round(SHORTEST_ARTIFACT_S * TICKS / WINDOW_S)
    marked = artifact
    if artifact.numel():
        lulls = long_runs(F.pad(~artifact, (least, least), value=True), least)[:, least:-least]
        marked = long_runs(~lulls, least)
    channel, edge = F.pad(marked, (1, 1)).diff().nonzero().T.numpy()
    limits_s = start_s + edge.reshape(-1, 2) * WINDOW_S / TICKS
    return {"channel": np.array(names, object)[channel[::2]], "start_s": limits_s[:, 0], "end_s": limits_s[:, 1]}


def _pulse_columns(parts: Sequence[Graded]) -> Columns:
    """All pulses, with empty cells where a channel has no pressures."""
    counts = [len(part.pulses["onset_s"]) for part in parts]

    def column(name: str) -> np.ndarray:
        pairs = zip(parts, counts, strict=True)
        own = (part.pulses[name].numpy() if name in part.pulses else np.full(n, np.nan, "f4") for part, n in pairs)
        return np.concatenate([np.empty(0, "f4"), *own], dtype="f8" if name == "onset_s" else "f4")

    columns: Columns = {name: column(name) for name in PULSE_COLUMNS}
    columns["grade"] = np.array(GRADES, object)[columns["grade"].astype(int)]
    columns["valid"] = pd.arrays.BooleanArray(columns["valid"] == 1, np.isnan(columns["valid"]))
    return {"channel": np.array([part.channel for part in parts], object).repeat(counts), **columns}
