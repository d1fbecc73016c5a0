"""From the pieces of overlapping spans to one series of beats, with one delay for each pulse channel."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from physiotorch.beats.channels import QUIET_LEVEL
from physiotorch.beats.delays import DRIFT_S, followed_delay, likeliest_delay
from physiotorch.beats.pieces import Piece
from physiotorch.beats.result import STRETCH_FIELDS, Beats
from physiotorch.beats.rhythm import SHORTEST_S
from physiotorch.records.record import sample_at
from physiotorch.signals.rate import FS

SEAM_S = 0.1  # two spans can time one beat a little differently, so each also offers the beats just before its part
LONGEST_INTERVAL_S = 3.0  # that of 20 beats a minute
BY_BEAT = ("time_s", "confidence", "weights", "p_types", "p_supraventricular", "p_af", "time_error_s")
BY_SECOND = ("trust", "delay_s", "p_fibrillation")


class Stitcher:
    """Takes consecutive parts of overlapping pieces, and remembers the last beat, delays and sizes.

    Args:
        ahead: all pieces of the record, unless it is still arriving. They vote on its delays, and the first that
            have delays and sizes stand in until `take` has seen some.
    """

    def __init__(self, ahead: Iterable[Piece] = ()) -> None:
        self._record_delay_s: Tensor | None = None
        self._size: Tensor | None = None
        self._last_s = -torch.inf
        first_measured = None
        votes = torch.zeros(())
        for piece in ahead:
            votes = votes + piece.delay_votes
            if first_measured is None and piece.delay_votes.any():
                first_measured = piece
            if self._size is None and _mostly_beats(piece.beats):
                self._size = piece.size

        self._last_delay_s: Tensor | None = None
        if first_measured is not None:
            self._record_delay_s = likeliest_delay(votes, first_measured.usual_delay_s)
            self._last_delay_s = self._delay_s(first_measured).mean(-1)

    def take(self, piece: Piece, start_s: float, end_s: float) -> Beats:
        beats = piece.beats
        if _mostly_beats(beats):
            self._size = piece.size
        elif not len(beats) and self._is_loud(piece):
            beats = replace(beats, gaps_s=piece.gaps_if_loud_s)

        if piece.delay_votes.any():
            beats = replace(beats, delay_s=self._delay_s(piece))
            self._last_delay_s = beats.delay_s.mean(-1)
        elif self._last_delay_s is not None and len(beats):
            # Without an ECG the span assumed the usual delay of its leading channel. This patient's is known.
            leading = beats.weights.sum(0).argmax()
            excess_s = (self._last_delay_s - piece.usual_delay_s)[leading].nan_to_num()
            beats = replace(beats, time_s=beats.time_s - excess_s)
        return self._cut(beats, start_s, end_s)

    def _delay_s(self, piece: Piece) -> Tensor:
        """In a regular rhythm a span can pair its pulses with the wrong beats. Then it follows the whole record."""
        if self._record_delay_s is None:
            return piece.beats.delay_s
        chosen_s = likeliest_delay(piece.delay_votes, piece.usual_delay_s)
        shift_s = followed_delay(piece.delay_votes, self._record_delay_s, self._record_delay_s) - chosen_s
        by_whole_beats = shift_s.abs() > 2 * DRIFT_S
        return piece.beats.delay_s + (shift_s * by_whole_beats)[:, None]

    def _is_loud(self, piece: Piece) -> bool:
        return self._size is not None and bool(((piece.size > QUIET_LEVEL * self._size) & (self._size > 0)).any())

    def _cut(self, beats: Beats, start_s: float, end_s: float) -> Beats:
        earliest_s = max(start_s - SEAM_S, self._last_s + SHORTEST_S, beats.start_s)
        inside = (beats.time_s >= earliest_s) & (beats.time_s < end_s)
        if inside.any():
            self._last_s = float(beats.time_s[inside][-1])
        fields = {name: getattr(beats, name)[inside] for name in BY_BEAT}

        first_second = round(start_s - beats.start_s)
        seconds = slice(first_second, first_second + sample_at(end_s - start_s, 1))
        fields |= {name: getattr(beats, name)[..., seconds] for name in BY_SECOND}
        for name in STRETCH_FIELDS.values():
            limits_s = getattr(beats, name).clamp(start_s, end_s)
            fields[name] = limits_s[limits_s[:, 1] > limits_s[:, 0]]
        return replace(beats, start_s=start_s, end_s=end_s, **fields)


def concatenate(parts: Sequence[Beats]) -> Beats:
    """Join consecutive results, and the stretches that meet at their seams."""
    if len(parts) == 1:
        return parts[0]
    joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in BY_BEAT}
    joined |= {name: torch.cat([getattr(part, name) for part in parts], -1) for name in BY_SECOND}
    for name in STRETCH_FIELDS.values():
        edges_s = torch.cat([getattr(part, name) for part in parts]).flatten()
        at_seam = torch.zeros_like(edges_s, dtype=torch.bool)
        at_seam[1:-1:2] = at_seam[2::2] = edges_s[2::2] - edges_s[1:-1:2] < 2 / FS
        joined[name] = edges_s[~at_seam].view(-1, 2)
    return replace(parts[0], end_s=parts[-1].end_s, **joined)


def _mostly_beats(beats: Beats) -> bool:
    """Only then is a span's usual size that of its beats."""
    return bool(beats.intervals_s.clamp_max(LONGEST_INTERVAL_S).nansum() > (beats.end_s - beats.start_s) / 2)
