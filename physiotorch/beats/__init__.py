"""Heartbeats from all channels at once. Names beyond `__all__` serve the other jobs."""

from physiotorch.beats.estimation import Estimate, estimate_channel
from physiotorch.beats.published import Published
from physiotorch.beats.result import CONFIDENT as CONFIDENT
from physiotorch.beats.result import Beats
from physiotorch.beats.robust import Analysis as Analysis
from physiotorch.beats.robust import analyse as analyse
from physiotorch.beats.segmenter import segment
from physiotorch.beats.streaming import StreamingSegmenter

__all__ = ["Beats", "Estimate", "Published", "StreamingSegmenter", "estimate_channel", "segment"]
