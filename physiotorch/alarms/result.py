"""The judgement of one alarm."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from physiotorch.alarms.types import AlarmType
from physiotorch.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Judgement:
    """`verdict` is true, and the alarm stands, from a `p_true` of 1/6: missing one costs five false ones.

    `p_true` presumes that true and false alarms are equally common.
    """

    alarm_type: AlarmType
    alarm_time_s: float
    p_true: float
    verdict: bool
    reason: str

    def to_pandas(self) -> pd.DataFrame:
        """One row, with the verdict as "true" or "false"."""
        return pd.DataFrame([vars(self) | {"alarm_type": str(self.alarm_type), "verdict": str(self.verdict).lower()}])

    def plot(self, record: Record | None = None) -> "Figure":
        """The verdict and its reason, above the strip of `record` before the alarm."""
        from physiotorch.alarms.figure import alarm_figure

        return alarm_figure(record, **vars(self))

    def __repr__(self) -> str:
        alarm = f"{self.alarm_type} at {self.alarm_time_s:g} s"
        return f"<Judgement: {alarm} is {str(self.verdict).lower()} (p_true {self.p_true:.2f}). {self.reason}>"
