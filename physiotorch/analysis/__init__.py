"""The shared analysis of a record: beats, quality and trends. Names outside `__all__` are for the other packages."""

from physiotorch.analysis.batch import Analyzer as Analyzer
from physiotorch.analysis.batch import BatchAnalysis as BatchAnalysis
from physiotorch.analysis.estimation import Estimate as Estimate
from physiotorch.analysis.estimation import estimate_channel as estimate_channel
from physiotorch.analysis.functions import Analysis, analyze, minute_trends, pulse_arrivals
from physiotorch.analysis.functions import assess as assess
from physiotorch.analysis.functions import segment as segment
from physiotorch.analysis.streaming import StreamingSegmenter as StreamingSegmenter

__all__ = ["Analysis", "analyze", "minute_trends", "pulse_arrivals"]
