from . import alarms, beats, dsp, dtw, forecast, nn, quality, records, results, windows
from ._version import __version__
from .alarms import Judgement, judge_alarm, judge_alarm_log
from .analysis import (
    Analysis,
    StreamingSegmenter,
    analyze,
    assess,
    estimate_channel,
    minute_trends,
    pulse_arrivals,
    segment,
)
from .beats import Beats
from .datasets import WindowDataset
from .forecast import Forecast, predict_pressure, rolling_forecast
from .inputs import read
from .quality import Quality
from .records import Record, RecordError, simulate
from .results import read_results
from .signals import Signals
from .training.windows.data import WindowDataModule
from .windows import predict_windows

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
    "alarms",
    "analyze",
    "assess",
    "beats",
    "dsp",
    "dtw",
    "estimate_channel",
    "forecast",
    "judge_alarm",
    "judge_alarm_log",
    "minute_trends",
    "nn",
    "predict_pressure",
    "predict_windows",
    "pulse_arrivals",
    "quality",
    "read",
    "read_results",
    "records",
    "results",
    "rolling_forecast",
    "segment",
    "simulate",
    "windows",
]
