"""The quality of one record."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
from torch import Tensor

from physiotorch.quality.features import WINDOW_S
from physiotorch.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIKELY = 0.5


@dataclass(frozen=True, repr=False)
class Quality:
    """The PPG and arterial `channels` of a record, by 6 s window and by pulse. All tensors are on the CPU.

    Attributes:
        start_s: (window,) float64, from the record's start. A last, shorter stretch has no window.
        p_good: (channel, window) the probability that the window is free of artifacts.
        pulses: a row for each pulse: `channel`, `onset_s`, `duration_s`, `sqi1` to `sqi4`, `grade`, and for arterial
            channels `systolic`, `diastolic`, `mean` (mmHg) and `valid`.
    """

    channels: tuple[str, ...]
    start_s: Tensor
    p_good: Tensor
    pulses: pd.DataFrame

    @property
    def good_share(self) -> float:
        """Of the windows of all channels; NaN without one."""
        return float((self.p_good >= LIKELY).float().mean())

    def to_pandas(self) -> pd.DataFrame:
        """One row for each channel and window: `channel`, `start_s`, `end_s` and `p_good`."""
        start_s = self.start_s.repeat(len(self.channels)).numpy()
        channel = pd.Index(self.channels, dtype=str).repeat(len(self.start_s))
        p_good = self.p_good.flatten().numpy()
        return pd.DataFrame({"channel": channel, "start_s": start_s, "end_s": start_s + WINDOW_S, "p_good": p_good})

    def plot(self, record: Record | None = None) -> "Figure":
        """`p_good`, under the traces of `record` with their bad windows shaded."""
        from physiotorch.quality.figure import quality_figure

        return quality_figure(self.channels, self.start_s.numpy(), self.p_good.numpy(), LIKELY, record)

    def __repr__(self) -> str:
        if not self.channels:
            return "<Quality: no PPG or arterial channel>"
        good = (self.p_good >= LIKELY).sum(-1).tolist()
        counts = ", ".join(f"{name} {count}" for name, count in zip(self.channels, good, strict=True))
        return f"<Quality: good windows of {len(self.start_s)}: {counts}; {len(self.pulses)} pulses>"
