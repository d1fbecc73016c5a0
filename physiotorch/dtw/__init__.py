"""Batched, channel-weighted dynamic time warping."""

from physiotorch.dtw.api import Alignment, align, distance, pairwise, soft_distance
from physiotorch.dtw.averaging import barycenter
from physiotorch.dtw.subsequence import Matches, search

__all__ = ["Alignment", "Matches", "align", "barycenter", "distance", "pairwise", "search", "soft_distance"]
