"""The files that `score` writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from physiotorch.beats import Beats
from physiotorch.files import write_table
from physiotorch.quality import Quality
from physiotorch.records import Record, write_beat_annotations

FORMAT_VERSION = 1


class SummaryRow(NamedTuple):
    record: str
    status: str
    message: str
    duration_s: float | None = None
    beats: int | None = None
    heart_rate: float | None = None
    usable_share: float | None = None
    good_share: float | None = None


def write_results(name: str, record: Record, beats: Beats, quality: Quality, out: Path) -> SummaryRow:
    write_table(quality.pulses, out / f"{name}.pulses.csv")
    write_table(quality.to_pandas(), out / f"{name}.windows.csv")
    write_table(beats.to_pandas(), out / f"{name}.beats.csv")
    write_beat_annotations(out / f"{name}.wtw", beats.time_s, max(channel.fs for channel in record.channels))
    figures = record.duration_s, len(beats), beats.heart_rate, beats.usable_share, quality.good_share
    return SummaryRow(name, "ok", beats.message, *figures)


def write_summary(rows: Sequence[SummaryRow], out: Path) -> Path:
    table = pd.DataFrame(rows, columns=SummaryRow._fields).astype({"beats": "Int64"}).sort_values("record")
    write_table(table.assign(format_version=FORMAT_VERSION), path := out / "summary.csv")
    return path
