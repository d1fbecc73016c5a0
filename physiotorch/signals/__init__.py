"""Records as one batch on one grid and device."""

from physiotorch.signals.batch import Signals

__all__ = ["Signals"]
