"""The judgment of one alarm."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import pandas as pd

from physiotorch.alarms.types import AlarmType
from physiotorch.records import Record
from physiotorch.records.clock import time_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Judgement:
    """The verdict on one alarm, with its probability and its reason.

    Attributes:
        alarm_type, alarm_time_s: the alarm, with its time in seconds of the record.
        p_true: the probability that the alarm is true, assuming that true and false alarms are equally common. It is
            at least 0.5 unless a working channel refutes the alarm.
        verdict: True if the alarm stands. That is so from a `p_true` of 1/6, because missing a true alarm costs as
            much as five false ones.
        reason: a sentence of measurements that can be checked on the strip.
        start_time: the record's start. If it is known, the table also has a `time` column.

    Examples:
        >>> import physiotorch as pt
        >>> pt.judge_alarm(pt.simulate(30).record, "asystole").verdict
        False
    """

    alarm_type: AlarmType
    alarm_time_s: float
    p_true: float
    verdict: bool
    reason: str
    start_time: datetime | None = None

    def to_pandas(self) -> pd.DataFrame:
        """One row, with the verdict as "true" or "false"."""
        return pd.DataFrame([self.row()])

    def row(self) -> dict[str, Any]:
        row = vars(self) | {"alarm_type": str(self.alarm_type), "verdict": str(self.verdict).lower()}
        del row["start_time"]
        return row | time_cell(self.start_time, self.alarm_time_s)

    def plot(self, record: Record | None = None) -> "Figure":
        """The verdict and its reason, above the strip of `record` before the alarm."""
        from physiotorch.alarms.figure import alarm_figure

        return alarm_figure(record, self.alarm_type, self.alarm_time_s, self.p_true, self.verdict, self.reason)

    def __repr__(self) -> str:
        alarm = f"{self.alarm_type} at {self.alarm_time_s:g} s"
        return f"<Judgement: {alarm} is {str(self.verdict).lower()} (p_true {self.p_true:.2f}). {self.reason}>"
