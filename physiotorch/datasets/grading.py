"""One quality for each 6 s of a record, over the channels that a data set uses."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from physiotorch.beats import BeatNetwork, Segmenter
from physiotorch.beats.features import FRAME_S
from physiotorch.models import load_model
from physiotorch.quality import WINDOW_S
from physiotorch.quality.assessor import assess_spans
from physiotorch.quality.grading import choose_grader
from physiotorch.records import Kind, Source
from physiotorch.signals import Signals
from physiotorch.signals.spans import Span, map_source


def grading_identity() -> object:
    return choose_grader(None).identity(), load_model(BeatNetwork, None).identity()


def grade_source(source: Source, names: Sequence[str], device: torch.device) -> np.ndarray:
    """(window,) the quality of the worst of the channels `names`, from 0 to 1.

    For a PPG or an arterial pressure that is `p_good`, and 0 in a last, shorter window. For an ECG or another pressure
    it is the segmenter's mean trust. Other channels are not graded.
    """
    count = math.ceil(source.duration_s / WINDOW_S)
    p_good, trust, frames = zip(*map_source(_grade_spans, source, device, names), strict=True)
    pulsatile = np.concatenate(p_good, -1)
    pulsatile = np.pad(pulsatile, [(0, 0), (0, count - pulsatile.shape[-1])])
    window = np.concatenate(frames)
    sizes = np.bincount(window, minlength=count).clip(1)
    others = [np.bincount(window, own, count) / sizes for own in np.concatenate(trust, -1)]
    return np.min([np.ones(count), *pulsatile, *others], 0)


def _grade_spans(spans: Sequence[Span], signals: Signals) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each span's `p_good` (channel, window), its trust (channel, frame), and the window of each frame."""
    trust, trusted = Segmenter()(signals).trust.cpu(), signals.is_kind(Kind.ECG, Kind.PRESSURE).cpu()
    for i, (span, graded) in enumerate(zip(spans, assess_spans(spans, signals, choose_grader(None)), strict=True)):
        time_s = span.record.start_s + FRAME_S * np.arange(trust.shape[-1])
        own = (time_s >= span.start_s) & (time_s < span.end_s)
        p_good = np.stack([channel.grades.p_good.numpy() for channel in graded]) if graded else np.empty((0, 0))
        yield p_good, trust[i, trusted[i]].numpy()[:, own], ((time_s[own] - span.origin_s) // WINDOW_S).astype(int)
