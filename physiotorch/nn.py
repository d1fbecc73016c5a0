"""The jobs as modules: `Signals` in, padded tensors out, on the signals' device."""

from physiotorch.beats.module import Segmentation, Segmenter

__all__ = ["Segmentation", "Segmenter"]
