"""The ten pressure bins of Waldin et al., and their choice of the most volatile segment of each patient."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.devices import constant

OUTER_MMHG = (45, 115)  # the assumed ends of the two open bins, for turning a bin back into a pressure

# The rest is from the paper.
BINS = 10  # eight inner bins and two open ones
EDGES_MMHG = tuple(range(55, 96, 5))  # for the mean pressure
BIN_NAMES = ("under_55", *(f"{edge}_to_{edge + 5}" for edge in EDGES_MMHG[:-1]), "95_and_over")
SPREAD = 2.0  # for other aggregates, the inner bins cover this many standard deviations on each side of the mean
HYPOTENSION_MMHG = 60.0  # patients are ranked by their number of beats below this
EVENTFUL_PATIENTS = 1000  # how many of them are kept

# The volatility index, set so that it reproduces the paper's worked example.
CHANGE_WEIGHT = 1.0  # of the mean change between units
LOW_WEIGHT = 2.0  # of the share of low units
LOW_BINS = 2  # the bins that count as low


def mean_bin(mmhg: Tensor) -> Tensor:
    """From 0 (below 55 mmHg) to 9 (95 or more)."""
    return torch.bucketize(mmhg.contiguous(), constant(EDGES_MMHG, mmhg.device, mmhg.dtype), right=True)


def fit_edges(values: Tensor) -> Tensor:
    """(BINS - 1,) edges for an aggregate other than the mean."""
    sd, mean = torch.std_mean(values[values.isfinite()], correction=0)
    return mean + sd * torch.linspace(-SPREAD, SPREAD, BINS - 1).to(values)


def volatility(bins: Tensor) -> Tensor:
    """The paper's equation 1, for (..., unit) bins counted from 0: how much they change, and how many are low."""
    change = bins.diff().abs().double().mean(-1) / (BINS - 1)
    return CHANGE_WEIGHT * change + LOW_WEIGHT * (bins < LOW_BINS).double().mean(-1)


def most_volatile(subjects: Sequence[str], volatility: Tensor, low_beats: Tensor, unbroken: Tensor) -> np.ndarray:
    """A mask over segments: the most volatile unbroken one of each of the patients with the most beats below 60 mmHg.

    `low_beats` holds each record's count at one of its segments, and 0 at the others.
    """
    segments = pd.DataFrame({"subject": subjects, "volatility": volatility.numpy(), "low": low_beats.numpy()})
    eventful = segments.groupby("subject")["low"].sum().nlargest(EVENTFUL_PATIENTS).index
    candidates = segments[segments["subject"].isin(eventful) & unbroken.numpy()]
    return segments.index.isin(candidates.groupby("subject")["volatility"].idxmax())
