"""`assess`: grade the pulses and windows of records."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.devices import choose_device
from physiotorch.models import load_model
from physiotorch.quality.analysis import analyse, map_rows
from physiotorch.quality.features import FEATURES, WINDOW_S
from physiotorch.quality.indices import GRADES
from physiotorch.quality.labels import BAD_SHARE
from physiotorch.quality.network import QualityNetwork, Rule
from physiotorch.quality.onsets import PULSATILE
from physiotorch.quality.pressure import Pressures
from physiotorch.quality.result import Quality
from physiotorch.records import Record
from physiotorch.records.record import require_record
from physiotorch.signals import Signals
from physiotorch.signals.spans import Span, map_spans, spans_of

Grader = QualityNetwork | Rule
Choice = Grader | str | Path | None
PULSE_COLUMNS = ["onset_s", "duration_s", "sqi1", "sqi2", "sqi3", "sqi4", "grade", *Pressures._fields]


class Graded(NamedTuple):
    """One channel of a span."""

    channel: str
    pulses: Table
    p_good: Tensor


@overload
def assess(records: Record, *, model: Choice = ..., device: str | torch.device = ...) -> Quality: ...
@overload
def assess(records: Sequence[Record], *, model: Choice = ..., device: str | torch.device = ...) -> list[Quality]: ...
def assess(
    records: Record | Sequence[Record], *, model: Choice = None, device: str | torch.device = "auto"
) -> Quality | list[Quality]:
    """Grade each PPG and arterial channel of a record, or of a list of records as one batch.

    Args:
        model: None for the shipped one, a model file or checkpoint, a `QualityNetwork`, "rule" or a `Rule`.
        device: where to compute; "auto" is CUDA if there is one. Results are on the CPU.
    """
    if isinstance(records, Record):
        return assess([records], model=model, device=device)[0]
    grader, target = choose_grader(model), choose_device(device)
    for record in (records := list(records)):
        require_record(record)
    grade = partial(assess_spans, grader=grader)
    graded = map_nested(
        lambda flat: map_spans(grade, flat, target, PULSATILE), [spans_of(record) for record in records]
    )
    return [join_graded(own, record.start_s) for own, record in zip(graded, records, strict=True)]


def choose_grader(model: Choice) -> Grader:
    if isinstance(model, Rule):
        return model
    return Rule() if model == "rule" else load_model(QualityNetwork, model)


def assess_spans(spans: Sequence[Span], signals: Signals, grader: Grader) -> list[list[Graded]]:
    return [
        [Graded(channel, pulses, p_good(grader, features)) for channel, pulses, features in analyses]
        for analyses in map_rows(analyse, spans, signals, grader.onsets)
    ]


def p_good(grader: Grader, features: Tensor) -> Tensor:
    """The grader's answer, or 0 where so much is missing, flat or clipped that the window is bad by definition."""
    intact = features[:, [FEATURES.index(name) for name in ("live", "sqi4")]].amin(-1)
    return grader.probability(features) * (intact > 1 - BAD_SHARE)


def join_graded(spans: Sequence[Sequence[Graded]], start_s: float) -> Quality:
    channels = list(zip(*spans, strict=True))
    names = tuple(parts[0].channel for parts in channels)
    rows = [torch.cat([part.p_good for part in parts]) for parts in channels]
    windows = torch.stack(rows) if rows else torch.empty(0, 0)
    pulses = _pulse_frame(names, [concatenate([part.pulses for part in parts]) for parts in channels])
    return Quality(names, start_s + WINDOW_S * torch.arange(windows.shape[1], dtype=torch.float64), windows, pulses)


def _pulse_frame(names: Sequence[str], tables: Sequence[Table]) -> pd.DataFrame:
    """All channels' pulses, with empty cells where a channel has no pressures."""
    counts = [len(table["onset_s"]) for table in tables]

    def column(name: str) -> np.ndarray:
        parts = (table.get(name, torch.full((count,), torch.nan)) for table, count in zip(tables, counts, strict=True))
        return torch.cat([torch.empty(0), *parts]).numpy()

    columns: dict[str, Any] = {name: column(name) for name in PULSE_COLUMNS}
    columns["grade"] = np.take(GRADES, columns["grade"].astype(int))
    columns["valid"] = pd.arrays.BooleanArray(columns["valid"] == 1, np.isnan(columns["valid"]))
    return pd.DataFrame({"channel": np.repeat(np.array(names, str), counts), **columns})
