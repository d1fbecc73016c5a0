"""The waveform around a beat, and how closely two of them match under a warping of time."""

from torch import Tensor

from physiotorch.dsp.windows import excerpts, unit_shape
from physiotorch.dtw.api import distance
from physiotorch.signals.rate import samples

BEFORE_S, AFTER_S = 0.16, 0.336
STRIDE = 2  # shapes are smooth enough for half the working rate
WARP_S = 0.032


def shapes_at(wave: Tensor, position: Tensor) -> Tensor:
    """(batch, channel, n, time): the normalised waveform around each position."""
    return unit_shape(excerpts(wave, position, samples(BEFORE_S), samples(AFTER_S), STRIDE))


def mean_shapes(shapes: Tensor, weights: Tensor) -> Tensor:
    """The patient's templates: (..., beat, time) shapes and (..., template, beat) weights -> (..., template, time)."""
    return unit_shape(weights @ shapes)


def warped_match(shapes: Tensor, templates: Tensor, *, weights: Tensor | None = None) -> Tensor:
    """(n, channel, time) twice -> (n,): the weighted correlation that one shared warping of time can reach."""
    band = samples(WARP_S) // STRIDE
    return (1 - distance(shapes, templates, weights=weights, metric="sqeuclidean", band=band) / 2).clamp_min(0)
