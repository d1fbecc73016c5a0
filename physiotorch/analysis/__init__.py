"""The one analysis of a record, and its views. Names beyond `__all__` serve the other jobs."""

from physiotorch.analysis.batch import Analyzer as Analyzer
from physiotorch.analysis.batch import BatchAnalysis as BatchAnalysis
from physiotorch.analysis.estimation import Estimate as Estimate
from physiotorch.analysis.estimation import estimate_channel as estimate_channel
from physiotorch.analysis.functions import Analysis, analyze, minute_trends, pulse_arrivals
from physiotorch.analysis.functions import assess as assess
from physiotorch.analysis.functions import segment as segment
from physiotorch.analysis.streaming import StreamingSegmenter as StreamingSegmenter

__all__ = ["Analysis", "analyze", "minute_trends", "pulse_arrivals"]
