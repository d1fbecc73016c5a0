"""The shipped beat network, tried on short excerpts of a single channel."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.beats import CONFIDENT
from physiotorch.beats.robust import Robust
from physiotorch.records import Kind
from physiotorch.records.shapes import LEAST_BEATS
from physiotorch.signals import Signals
from physiotorch.signals.batch import pad
from physiotorch.signals.rate import CELL, FS

MOST_EXCERPTS = 6  # about this many are tried; more would cost time whenever a file is opened
SHORTEST_EXCERPT_S = 4.0  # three beats at a slow rate


class Trials(NamedTuple):
    """What the network makes of each excerpt."""

    beat_s: list[np.ndarray]  # the confident beats, from the excerpt's start
    trust: np.ndarray  # from 0 to 1; it is 0 where the beats are too few to show a rhythm
    fibrillation: np.ndarray  # the probability of ventricular fibrillation, in which a real ECG has no beats


@torch.inference_mode()
def try_as(kind: Kind, excerpts: Sequence[np.ndarray], fs: float) -> Trials:
    """Look for beats in excerpts of equal length, as if they were of this kind."""
    signals = Signals.from_tensor(torch.from_numpy(np.stack(excerpts))[:, None], [kind], fs)
    padded = pad(signals, -signals.samples.shape[-1] % CELL)  # to a whole number of cells
    marks = _shipped_method().find(padded).marks
    assert marks.trust is not None
    assert marks.p_fibrillation is not None
    seconds = int(len(excerpts[0]) / fs)
    is_beat = marks.kept & (marks.confidence >= CONFIDENT)
    beat_s = [positions[chosen].numpy() / FS for positions, chosen in zip(marks.position, is_beat, strict=True)]
    has_rhythm = is_beat.sum(-1) >= LEAST_BEATS
    trust = marks.trust[:, 0, :seconds].mean(-1) * has_rhythm
    fibrillation = marks.p_fibrillation[:, :seconds].mean(-1)
    return Trials(beat_s, trust.numpy(), fibrillation.numpy())


@cache
def _shipped_method() -> Robust:
    return Robust.choose(None)
