"""The figure of `Forecast.plot`."""

import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd

from physiotorch.plotting import INK, KIND_COLORS, Figure
from physiotorch.records import Kind

FAN_IN = (7.5, 3.2)  # it stands beside its table in the report
WARNING_WIDTH = 110  # characters


def forecast_figure(
    windows: pd.DataFrame, history_mmhg: np.ndarray, unit_min: float, limits_mmhg: Iterable[float]
) -> Figure:
    """The means of the history, and the fan of the forecast."""
    figure = Figure(figsize=FAN_IN, layout="constrained")
    axes = figure.add_subplot(xlabel="minutes from the record's end", ylabel="mean pressure (mmHg)")
    history_min = unit_min * (np.arange(-len(history_mmhg), 0) + 0.5)
    axes.plot(history_min, history_mmhg, "o-", color=KIND_COLORS[Kind.ABP][0], label="measured")
    windows = windows.sort_values("start_min")
    middle = (windows.start_min + windows.end_min) / 2
    width = windows.end_min - windows.start_min
    spread = windows.high_mmhg - windows.low_mmhg
    axes.bar(middle, spread, width, bottom=windows.low_mmhg, color=INK, alpha=0.15, label="80% interval")
    axes.plot(middle, windows.map_mmhg, "o-", color=INK, label="forecast")
    for limit in limits_mmhg:
        axes.axhline(limit, color="C3", ls=":", lw=1)
    axes.use_sticky_edges = False
    if warning := windows.warning.iloc[0]:
        axes.set_title(textwrap.fill(f"Warning: {warning}", WARNING_WIDTH), color="C3", size="small", parse_math=False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
