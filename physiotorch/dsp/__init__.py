"""Batched filters and resampling. Time is the last axis."""

from physiotorch.dsp.filters import butterworth, median_filter
from physiotorch.dsp.resampling import resample

__all__ = ["butterworth", "median_filter", "resample"]
