"""From a method's marks in overlapping spans to one series of beats."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.channels import USUAL_DELAY_S, Marks
from physiotorch.beats.result import Beats
from physiotorch.beats.rhythm import REFRACTORY_S
from physiotorch.records import Record
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

SEAM_S = 0.1  # two spans can time one beat a little differently, so each also offers the beats just before its part


@dataclass(frozen=True)
class Piece:
    """All that one span holds."""

    beats: Beats
    excess_delay_s: Tensor  # (channel,) measured delay minus the usual one for the kind; NaN if there was no ECG


def unstack(marks: Marks, signals: Signals, records: Sequence[Record]) -> list[Piece]:
    """One piece for each of the `records` that `signals` was stacked from."""
    position, kept, confidence, weights, delay = (field.cpu() for field in marks)
    live, pieces = signals.mask.any(1).cpu(), []
    for i, record in enumerate(records):
        channels = record.channels
        dead = ~live[i, : samples(record.duration_s)]
        gaps = F.pad(dead, (1, 1)).diff().nonzero().view(-1, 2).double() / FS + record.start_s
        time_s = position[i].double() / FS + record.start_s
        inside = live[i, position[i].long().clamp(0, live.shape[-1] - 1)] & (position[i] >= 0) & (time_s < record.end_s)
        chosen = (kept[i] & inside).nonzero()[:, 0]
        chosen = chosen[time_s[chosen].argsort()]
        names = tuple(channel.name for channel in channels)
        found = time_s[chosen], confidence[i, chosen], weights[i, chosen, : len(names)]
        usual_s = torch.tensor([USUAL_DELAY_S[channel.kind] for channel in channels])
        beats = Beats(*found, names, gaps, record.start_s, record.end_s)
        pieces.append(Piece(beats, delay[i, : len(names)] / FS - usual_s))
    return pieces


class Stitcher:
    """Takes consecutive parts of overlapping pieces. It remembers only the last beat and the last measured delays."""

    def __init__(self, excess_delay_s: Tensor | None = None) -> None:
        self._excess_delay_s = excess_delay_s
        self._last_s = -torch.inf

    def take(self, piece: Piece, start_s: float, end_s: float) -> Beats:
        beats, time_s = piece.beats, piece.beats.time_s
        if piece.excess_delay_s.isfinite().any():
            self._excess_delay_s = piece.excess_delay_s
        elif self._excess_delay_s is not None and len(beats):
            # Without an ECG the span assumed the usual delay of its leading channel. This patient's is known.
            time_s = time_s - self._excess_delay_s[beats.weights.sum(0).argmax()].nan_to_num()
        own = (time_s >= max(start_s - SEAM_S, self._last_s + REFRACTORY_S, beats.start_s)) & (time_s < end_s)
        if own.any():
            self._last_s = float(time_s[own][-1])
        gaps = beats.gaps_s.clamp(start_s, end_s)
        gaps = gaps[gaps[:, 1] > gaps[:, 0]]
        return Beats(time_s[own], beats.confidence[own], beats.weights[own], beats.channels, gaps, start_s, end_s)


def concatenate(parts: Sequence[Beats]) -> Beats:
    """Join consecutive results, and the gaps that meet at their seams."""
    edges = torch.cat([part.gaps_s for part in parts]).flatten()
    seam = torch.zeros_like(edges, dtype=torch.bool)
    seam[1:-1:2] = seam[2::2] = edges[2::2] - edges[1:-1:2] < 2 / FS
    found = (torch.cat([getattr(part, name) for part in parts]) for name in ("time_s", "confidence", "weights"))
    time_s, confidence, weights = found
    gaps = edges[~seam].view(-1, 2)
    return Beats(time_s, confidence, weights, parts[0].channels, gaps, parts[0].start_s, parts[-1].end_s)
