"""Heartbeats from all channels at once."""

from physiotorch.beats.estimation import Estimate, estimate_channel
from physiotorch.beats.published import Published
from physiotorch.beats.result import Beats
from physiotorch.beats.segmenter import segment
from physiotorch.beats.streaming import StreamingSegmenter

__all__ = ["Beats", "Estimate", "Published", "StreamingSegmenter", "estimate_channel", "segment"]
