"""The quality of one record."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.lazy import lazy
from physiotorch.quality.grading import FAULT_NAMES
from physiotorch.quality.indices import GRADES
from physiotorch.quality.pulses import LONGEST_PULSE_S
from physiotorch.quality.tables import LIKELY, MEASURES, NO_CHANNEL, PRESSURES, QualityRows
from physiotorch.records import Record
from physiotorch.records.clock import Columns, timed
from physiotorch.signals.rate import WINDOW_S

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Quality:
    """The quality of a record's PPG and arterial channels, per 6 s window and per pulse. All tensors are on the CPU.

    Attributes:
        channels: the names of the graded channels.
        start_s: (window,) float64 seconds from the record's start. An incomplete last window is left out.
        p_good: (channel, window) the probability that the window is free of artifacts.
        pulses: a row for each pulse: `channel`, `onset_s`, `duration_s`, `sqi1` to `sqi4`, `grade`, and for arterial
            channels `systolic`, `diastolic`, `mean` (mmHg) and `valid`.
        fault: (channel, window) the name of the fault, or "" for none: "missing", "clipped", "impossible",
            "test_wave", "damped" or "ringing". A window without a fault may still hold an artifact.
        artifacts: a row for each artifact: `channel`, `start_s` and `end_s`, to a quarter of a second.
        start_time: the record's start time. If it is known, each table also has a `time` column.

    Examples:
        >>> import physiotorch as pt
        >>> pt.assess(pt.simulate(30).record).p_good.shape
        torch.Size([2, 5])
    """

    channels: tuple[str, ...]
    start_s: Tensor
    p_good: Tensor
    pulse_columns: Columns  # the two tables are made only if they are asked for, which the commands never do
    fault: np.ndarray
    artifact_columns: Columns
    start_time: datetime | None

    @lazy
    def pulses(self) -> pd.DataFrame:
        return pd.DataFrame(self.pulse_columns)

    @lazy
    def artifacts(self) -> pd.DataFrame:
        return pd.DataFrame(self.artifact_columns)

    @property
    def good_share(self) -> float:
        """The share of good windows, over all channels. NaN if there are no windows."""
        return float((self.p_good >= LIKELY).float().mean())

    def to_pandas(self) -> pd.DataFrame:
        """One row for each channel and window: `channel`, `start_s`, `end_s`, `p_good` and `fault`."""
        start_s = self.start_s.repeat(len(self.channels)).numpy()
        columns = {
            "channel": np.array(self.channels, object).repeat(len(self.start_s)),
            "start_s": start_s,
            "end_s": start_s + WINDOW_S,
            "p_good": self.p_good.flatten().numpy(),
            "fault": self.fault.flatten(),
        }
        return pd.DataFrame(timed(columns, "start_s", self.start_time))

    def plot(self, record: Record | None = None) -> "Figure":
        """Plot `p_good`. If `record` is given, its traces are drawn above, with the bad windows shaded."""
        from physiotorch.quality.figure import quality_figure

        return quality_figure(self.channels, self.start_s.numpy(), self.p_good.numpy(), LIKELY, record)

    def __repr__(self) -> str:
        if not self.channels:
            return "<Quality: no PPG or arterial channel>"
        good = (self.p_good >= LIKELY).sum(-1).tolist()
        counts = ", ".join(f"{name} {count}" for name, count in zip(self.channels, good, strict=True))
        return f"<Quality: good windows of {len(self.start_s)}: {counts}; {len(self.pulses)} pulses>"


def onsets_s(quality: Quality, channel: str, chosen: np.ndarray | bool = True) -> np.ndarray:
    """The onsets of a channel's `chosen` pulses, plus the onset that ends the last one, which has no row."""
    pulses = quality.pulse_columns
    of_channel = (pulses["channel"] == channel) & chosen
    onset_s = pulses["onset_s"][of_channel]
    last_duration_s = pulses["duration_s"][of_channel][-1:]
    ended_by_a_pulse = last_duration_s < LONGEST_PULSE_S
    closing_onset_s = (onset_s[-1:] + last_duration_s)[ended_by_a_pulse]
    return np.r_[onset_s, closing_onset_s]


def as_row(quality: Quality, channels: Sequence[str]) -> QualityRows:
    """A batch of one, for beats with these `channels`. It has neither artifacts nor the pulses' grades."""
    pulses = quality.pulse_columns
    of_waves = [pulses["channel"] == name for name in quality.channels]
    shape = (1, len(of_waves), max(map(np.sum, of_waves), default=0))
    onset_s = np.full(shape, np.inf)
    measures = np.full((*shape, len(MEASURES)), np.nan, "f4")
    for wave, chosen in enumerate(of_waves):
        onset_s[0, wave, : chosen.sum()] = pulses["onset_s"][chosen]
        for name in ("duration_s", *PRESSURES):
            measures[0, wave, : chosen.sum(), MEASURES.index(name)] = pulses[name][chosen]
    fault = (quality.fault[..., None] == np.array(FAULT_NAMES)).argmax(-1)
    return QualityRows(
        channel=torch.tensor([[channels.index(name) for name in quality.channels]], dtype=torch.long),
        start_s=quality.start_s[:1].sum()[None],
        windows=torch.tensor([len(quality.start_s)]),
        p_good=quality.p_good[None],
        fault=torch.from_numpy(fault)[None],
        artifact=torch.zeros(1, *fault.shape, 0, dtype=torch.bool),
        onset_s=torch.from_numpy(onset_s),
        measures=torch.from_numpy(measures),
    )


def quality_in_row(
    rows: QualityRows, artifacts_s: Tensor, row: int, channels: Sequence[str], start_time: datetime | None
) -> Quality:
    """`rows` and their `artifacts_s` are on the CPU. The result shares no memory with them."""
    names = tuple(channels[i] for i in rows.channel.numpy()[row] if i != NO_CHANNEL)
    windows = slice(rows.windows.numpy()[row] if names else 0)
    p_good, fault = (values.numpy()[row, : len(names), windows] for values in (rows.p_good, rows.fault))

    onset_s = rows.onset_s.numpy()[row]
    wave, _ = pulse = np.nonzero(onset_s < np.inf)
    pulses = {"channel": np.array(names, object)[wave], "onset_s": onset_s[pulse]}
    pulses |= pulse_columns(rows.measures.numpy()[row][pulse])
    pulses["grade"] = np.array(GRADES, object)[pulses["grade"]]

    start_s, end_s = np.moveaxis(artifacts_s.numpy()[row], -1, 0)
    wave, _ = artifact = np.nonzero(start_s < np.inf)
    artifacts = {"channel": np.array(names, object)[wave], "start_s": start_s[artifact], "end_s": end_s[artifact]}
    return Quality(
        names,
        torch.from_numpy(rows.window_s.numpy()[row, windows].copy()),
        torch.from_numpy(p_good.copy()),
        timed(pulses, "onset_s", start_time),
        np.take(FAULT_NAMES, fault),
        timed(artifacts, "start_s", start_time),
        start_time,
    )


def pulse_columns(measures: np.ndarray) -> Columns:
    """From (pulse, MEASURES). `grade` is an index into GRADES, and `valid` is missing for a PPG."""
    columns: Columns = dict(zip(MEASURES, np.ascontiguousarray(measures.T), strict=True))
    valid = pd.arrays.BooleanArray(columns["valid"] == 1, np.isnan(columns["valid"]))
    return columns | {"grade": columns["grade"].astype(np.int8), "valid": valid}
