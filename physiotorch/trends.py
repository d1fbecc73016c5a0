"""The trends of a record, which are a view of its analysis."""

from physiotorch.analysis import minute_trends, pulse_arrivals

__all__ = ["minute_trends", "pulse_arrivals"]
