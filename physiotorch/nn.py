"""The jobs as modules: `Signals` in, and tensors out on the same device."""

from physiotorch.beats import Segmentation, Segmenter
from physiotorch.quality import Assessment, Assessor

__all__ = ["Assessment", "Assessor", "Segmentation", "Segmenter"]
