"""Heartbeats from all channels at once. Names beyond `__all__` serve the other jobs."""

from physiotorch.beats.channels import usual_delay as usual_delay
from physiotorch.beats.estimation import Estimate, estimate_channel
from physiotorch.beats.features import FRAME as FRAME
from physiotorch.beats.module import Segmentation as Segmentation
from physiotorch.beats.module import Segmenter as Segmenter
from physiotorch.beats.network import BEAT_TYPES as BEAT_TYPES
from physiotorch.beats.network import BeatNetwork
from physiotorch.beats.published import Published
from physiotorch.beats.result import CONFIDENT as CONFIDENT
from physiotorch.beats.result import Beats
from physiotorch.beats.segmenter import segment
from physiotorch.beats.streaming import StreamingSegmenter

__all__ = ["BeatNetwork", "Beats", "Estimate", "Published", "StreamingSegmenter", "estimate_channel", "segment"]
