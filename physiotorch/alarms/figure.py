"""The figure of `Judgement.plot`."""

import textwrap

from physiotorch.alarms.network import THRESHOLD
from physiotorch.plotting import Figure, traces
from physiotorch.records import Record
from physiotorch.records.kinds import CARDIAC

STRIP_S = 16.0  # the seconds that decide a verdict, and a few before them


def alarm_figure(
    record: Record | None, alarm_type: str, alarm_time_s: float, p_true: float, verdict: bool, reason: str
) -> Figure:
    """The strip before the alarm, or without a record the probability against its threshold, under the reason."""
    channels = record.only(*CARDIAC).crop(alarm_time_s - STRIP_S, alarm_time_s).channels if record else ()
    if channels:
        figure, _ = traces(channels)
    else:
        figure, (axes,) = traces([], "")
        axes.barh(0, p_true, color="C3" if verdict else "C2")
        axes.axvline(THRESHOLD, color="k", ls=":")
        axes.set(xlim=(0, 1), yticks=[], xlabel="p(true), and the threshold")
    heading = f"{alarm_type}: {str(verdict).lower()} (p = {p_true:.2f})"
    figure.suptitle(f"{heading}\n{textwrap.fill(reason, 140)}", parse_math=False)
    return figure
