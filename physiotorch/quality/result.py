"""The quality of one record."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from physiotorch.lazy import lazy
from physiotorch.quality.pulses import LONGEST_PULSE_S
from physiotorch.records import Record
from physiotorch.records.clock import Columns, timed
from physiotorch.signals.rate import WINDOW_S

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIKELY = 0.5  # a window counts as good from this `p_good` on: more likely good than bad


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
        return pd.DataFrame(window_columns(self))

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


def window_columns(quality: Quality) -> Columns:
    start_s = quality.start_s.repeat(len(quality.channels)).numpy()
    columns = {
        "channel": np.array(quality.channels, object).repeat(len(quality.start_s)),
        "start_s": start_s,
        "end_s": start_s + WINDOW_S,
        "p_good": quality.p_good.flatten().numpy(),
        "fault": quality.fault.flatten(),
    }
    return timed(columns, "start_s", quality.start_time)
