"""Minute trends for the output of release 0.1.0, which wrote only beats, pulses and windows."""

import math

import numpy as np
import pandas as pd

MINUTE_S = 60  # the length of a trend's row
CONFIDENT = 0.5  # the least confidence of a beat that is counted
GOOD = 0.5  # the least `p_good` of a usable window
PRESSURES = ("systolic", "diastolic", "mean")


def rebuilt_trends(beats: pd.DataFrame, pulses: pd.DataFrame, windows: pd.DataFrame, duration_s: float) -> pd.DataFrame:
    """The columns of `<record>.trends.csv` that the three tables can give. An ECG lead's usable time is not one."""
    trends = pd.DataFrame({"start_s": MINUTE_S * np.arange(math.ceil(duration_s / MINUTE_S), dtype=float)})
    confident = beats.confidence >= CONFIDENT
    minute = beats.time_s // MINUTE_S
    ends_interval = confident & confident.shift(fill_value=False)  # this beat and the one before are confident
    trends["heart_rate"] = MINUTE_S / beats.interval_s[ends_interval].groupby(minute).mean()
    trends["beats"] = confident.groupby(minute).sum().reindex(trends.index, fill_value=0)

    for channel, graded in windows.groupby("channel"):
        good = graded.p_good >= GOOD
        trends[f"usable_{channel}"] = good.groupby(graded.start_s // MINUTE_S).mean()
        of_channel = pulses[pulses.channel == channel]
        started = graded.start_s[good].searchsorted(of_channel.onset_s, "right")  # how many good windows have begun
        in_good = of_channel[of_channel.onset_s < np.r_[-np.inf, graded.end_s[good]][started]]
        for pressure in PRESSURES:
            trends[f"{pressure}_{channel}"] = in_good[pressure].groupby(in_good.onset_s // MINUTE_S).median()
    return trends
