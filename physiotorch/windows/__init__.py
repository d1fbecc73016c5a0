"""Models of a user's own labels, which give a class or a number for each window."""

from physiotorch.windows.network import WindowNetwork
from physiotorch.windows.prediction import predict_windows

__all__ = ["WindowNetwork", "predict_windows"]
