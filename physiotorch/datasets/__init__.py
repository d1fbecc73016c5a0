"""Data to train and evaluate on: windows of an archive, label files and downloads."""

from physiotorch.datasets.windows import WindowDataset

__all__ = ["WindowDataset"]
