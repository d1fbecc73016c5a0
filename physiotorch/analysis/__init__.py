"""The shared analysis of a record: beats, quality and trends. Names outside `__all__` are for the other packages."""

from physiotorch.analysis.batch import Analyzer as Analyzer
from physiotorch.analysis.batch import BatchAnalysis as BatchAnalysis
from physiotorch.analysis.estimation import estimate_channel
from physiotorch.analysis.functions import analyze, assess, minute_trends, pulse_arrivals, segment
from physiotorch.analysis.result import Analysis
from physiotorch.analysis.streaming import StreamingSegmenter

__all__ = [
    "Analysis",
    "StreamingSegmenter",
    "analyze",
    "assess",
    "estimate_channel",
    "minute_trends",
    "pulse_arrivals",
    "segment",
]
