"""Beats, signal quality, pressure forecasts and false alarms from ICU waveforms, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from physiotorch._version import __version__

if TYPE_CHECKING:
    from physiotorch import dtw, nn
    from physiotorch.alarms import Judgement, judge_alarm, judge_alarm_log
    from physiotorch.analysis import (
        Analysis,
        StreamingSegmenter,
        analyze,
        assess,
        estimate_channel,
        minute_trends,
        pulse_arrivals,
        segment,
    )
    from physiotorch.beats import Beats
    from physiotorch.datasets import WindowDataset
    from physiotorch.forecast import Forecast, predict_pressure, rolling_forecast
    from physiotorch.inputs import read
    from physiotorch.quality import Quality
    from physiotorch.records import Record, RecordError, simulate
    from physiotorch.results import read_results
    from physiotorch.signals import Signals
    from physiotorch.training.windows import WindowDataModule
    from physiotorch.windows import predict_windows

# Searched in this order for a public name.
PACKAGES = (
    "records",
    "signals",
    "beats",
    "quality",
    "analysis",
    "forecast",
    "alarms",
    "datasets",
    "windows",
    "results",
)

__all__ = [
    "Analysis",
    "Beats",
    "Forecast",
    "Judgement",
    "Quality",
    "Record",
    "RecordError",
    "Signals",
    "StreamingSegmenter",
    "WindowDataModule",
    "WindowDataset",
    "__version__",
    "analyze",
    "assess",
    "dtw",
    "estimate_channel",
    "judge_alarm",
    "judge_alarm_log",
    "minute_trends",
    "nn",
    "predict_pressure",
    "predict_windows",
    "pulse_arrivals",
    "read",
    "read_results",
    "rolling_forecast",
    "segment",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for torch."""
    if name in ("dtw", "nn", *PACKAGES):
        return import_module(f"physiotorch.{name}")
    if name == "read":
        return import_module("physiotorch.inputs").read
    if name == "WindowDataModule":  # only this one needs Lightning
        return import_module("physiotorch.training.windows").WindowDataModule
    if name in __all__:
        for package in PACKAGES:
            module = import_module(f"physiotorch.{package}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'physiotorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
