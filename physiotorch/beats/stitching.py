"""From a method's marks in overlapping spans to one series of beats."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.channels import QUIET_LEVEL, USUAL_DELAY_S, Marks
from physiotorch.beats.features import FRAME
from physiotorch.beats.network import BEAT_TYPES
from physiotorch.beats.result import Beats
from physiotorch.beats.rhythm import SHORTEST_S
from physiotorch.devices import download
from physiotorch.records import Record
from physiotorch.records.record import sample_at
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

SEAM_S = 0.1  # two spans can time one beat a little differently, so each also offers the beats just before its part
LONGEST_INTERVAL_S = 3.0
BY_BEAT = ("time_s", "confidence", "weights", "p_types")
STRETCHES = ("gaps_s", "fibrillation_s")


@dataclass(frozen=True)
class Piece:
    """All that one span holds."""

    beats: Beats
    excess_delay_s: Tensor  # (channel,) measured delay minus the usual one for the kind; NaN if there was no ECG
    size: Tensor  # (channel,) the usual size
    # Without beats, a span's own size is no measure of noise. These are its gaps if it is as loud as those with beats.
    gaps_if_loud_s: Tensor


def unstack(marks: Marks, signals: Signals, records: Sequence[Record]) -> list[Piece]:
    """One piece for each of the `records` that `signals` was stacked from."""
    seconds = _by_second(signals.mask[..., ::FRAME].float() if marks.trust is None else marks.trust)
    fields = {name: field for name, field in marks._replace(trust=seconds)._asdict().items() if field is not None}
    live, *on_cpu = download([signals.mask.any(1), *fields.values()])
    marks = Marks(**dict(zip(fields, on_cpu, strict=True)))
    assert marks.trust is not None
    p_types = torch.full((*marks.kept.shape, len(BEAT_TYPES)), torch.nan) if marks.p_types is None else marks.p_types
    unreadable, fibrillating = (
        torch.zeros_like(live) if mask is None else mask.repeat_interleave(FRAME, -1)
        for mask in (marks.unreadable, marks.fibrillating)
    )
    size = torch.zeros_like(marks.delay) if marks.size is None else marks.size
    pieces = []
    for i, record in enumerate(records):
        names, position = tuple(channel.name for channel in record.channels), marks.position[i]
        time_s = position.double() / FS + record.start_s
        inside = live[i, position.long().clamp(0, live.shape[-1] - 1)] & (position >= 0) & (time_s < record.end_s)
        chosen = (marks.kept[i] & inside).nonzero()[:, 0]
        chosen = chosen[time_s[chosen].argsort()]
        found = time_s[chosen], marks.confidence[i, chosen], marks.weights[i, chosen, : len(names)]
        masks = ~live[i], ~live[i] | unreadable[i], fibrillating[i]
        dead_s, all_gaps_s, fibrillation_s = (_stretches(mask, record) for mask in masks)
        gaps_s = all_gaps_s if len(chosen) else dead_s
        others = p_types[i, chosen], fibrillation_s, marks.trust[i, : len(names), : _seconds(record.duration_s)]
        beats = Beats(*found, names, gaps_s, record.start_s, record.end_s, *others, record.start_time)
        usual_s = torch.tensor([USUAL_DELAY_S[channel.kind] for channel in record.channels])
        pieces.append(Piece(beats, marks.delay[i, : len(names)] / FS - usual_s, size[i, : len(names)], all_gaps_s))
    return pieces


def blank_piece(record: Record) -> Piece:
    """Of a record without a single sample."""
    names, whole_s = tuple(channel.name for channel in record.channels), [[record.start_s, record.end_s]]
    nothing = Beats.none(names, record.start_s, record.end_s)
    beats = replace(nothing, gaps_s=nothing.gaps_s.new_tensor(whole_s), start_time=record.start_time)
    return Piece(beats, torch.full((len(names),), torch.nan), torch.zeros(len(names)), beats.gaps_s)


def _by_second(by_frame: Tensor) -> Tensor:
    """(..., frame) -> (..., second) means."""
    second = torch.arange(by_frame.shape[-1], device=by_frame.device) * FRAME // round(FS)
    sums = by_frame.new_zeros(*by_frame.shape[:-1], math.ceil(by_frame.shape[-1] * FRAME / FS))
    frames = torch.zeros_like(sums[0, 0]).index_add_(0, second, torch.ones_like(by_frame[0, 0]))
    return sums.index_add_(-1, second, by_frame) / frames.clamp_min(1)


def _seconds(duration_s: float) -> int:
    """Those that are begun."""
    return sample_at(duration_s, 1)


def _stretches(mask: Tensor, record: Record) -> Tensor:
    edges = F.pad(mask[: samples(record.duration_s)], (1, 1)).diff().nonzero()
    return edges.view(-1, 2).double() / FS + record.start_s


class Stitcher:
    """Takes consecutive parts of overlapping pieces, and remembers the last beat, delays and sizes.

    Until it has seen delays or sizes, it goes by the first of those in the pieces `ahead`.
    """

    def __init__(self, ahead: Iterable[Piece] = ()) -> None:
        self._excess_delay_s: Tensor | None = None
        self._size: Tensor | None = None
        for piece in ahead:
            if self._excess_delay_s is None and piece.excess_delay_s.isfinite().any():
                self._excess_delay_s = piece.excess_delay_s
            if self._size is None and _mostly_beats(piece.beats):
                self._size = piece.size
            if self._size is not None and self._excess_delay_s is not None:
                break
        self._last_s = -torch.inf

    def take(self, piece: Piece, start_s: float, end_s: float) -> Beats:
        beats = piece.beats
        if _mostly_beats(beats):
            self._size = piece.size
        elif not len(beats) and self._is_loud(piece):
            beats = replace(beats, gaps_s=piece.gaps_if_loud_s)
        if piece.excess_delay_s.isfinite().any():
            self._excess_delay_s = piece.excess_delay_s
        elif self._excess_delay_s is not None and len(beats):
            # Without an ECG the span assumed the usual delay of its leading channel. This patient's is known.
            excess_s = self._excess_delay_s[beats.weights.sum(0).argmax()].nan_to_num()
            beats = replace(beats, time_s=beats.time_s - excess_s)
        earliest_s = max(start_s - SEAM_S, self._last_s + SHORTEST_S, beats.start_s)
        own = (beats.time_s >= earliest_s) & (beats.time_s < end_s)
        if own.any():
            self._last_s = float(beats.time_s[own][-1])
        by_beat = {name: getattr(beats, name)[own] for name in BY_BEAT}
        stretches = {name: getattr(beats, name).clamp(start_s, end_s) for name in STRETCHES}
        stretches = {name: limits[limits[:, 1] > limits[:, 0]] for name, limits in stretches.items()}
        trust = beats.trust[:, round(start_s - beats.start_s) :][:, : _seconds(end_s - start_s)]
        return replace(beats, start_s=start_s, end_s=end_s, trust=trust, **by_beat, **stretches)

    def _is_loud(self, piece: Piece) -> bool:
        return self._size is not None and bool(((piece.size > QUIET_LEVEL * self._size) & (self._size > 0)).any())


def _mostly_beats(beats: Beats) -> bool:
    """Only then is a span's usual size that of its beats."""
    return bool(beats.intervals_s.clamp_max(LONGEST_INTERVAL_S).nansum() > (beats.end_s - beats.start_s) / 2)


def concatenate(parts: Sequence[Beats]) -> Beats:
    """Join consecutive results, and the stretches that meet at their seams."""
    joined: dict[str, Any] = {
        name: torch.cat([getattr(part, name) for part in parts]) for name in (*BY_BEAT, *STRETCHES)
    }
    for name in STRETCHES:
        edges = joined[name].flatten()
        seam = torch.zeros_like(edges, dtype=torch.bool)
        seam[1:-1:2] = seam[2::2] = edges[2::2] - edges[1:-1:2] < 2 / FS
        joined[name] = edges[~seam].view(-1, 2)
    return replace(parts[0], end_s=parts[-1].end_s, trust=torch.cat([part.trust for part in parts], -1), **joined)
