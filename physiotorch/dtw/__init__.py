"""Batched, channel-weighted dynamic time warping."""

from physiotorch.dtw.api import Alignment, align, distance

__all__ = ["Alignment", "align", "distance"]
