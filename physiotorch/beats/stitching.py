"""Join the pieces of overlapping spans into one series of beats, with consistent pulse delays."""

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

# Two spans may time one beat slightly differently, so each also offers the beats this far before its start.
SEAM_S = 0.1
LONGEST_INTERVAL_S = 3.0  # 20 beats a minute
BY_BEAT = ("time_s", "confidence", "weights", "p_types", "p_supraventricular", "p_af", "time_error_s")
BY_SECOND = ("trust", "delay_s", "p_fibrillation")


class Stitcher:
    """Cuts consecutive parts out of overlapping pieces, and carries the last beat, delays and sizes between them.

    Args:
        ahead: all pieces of the record, or none for a stream. They vote on the record's delays. The first ones with
            delays and sizes supply the initial values.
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
        """The beats of `piece` from `start_s` to `end_s`. Call it in time order."""
        beats = piece.beats
        if _mostly_beats(beats):
            self._size = piece.size
        elif not len(beats) and self._is_loud(piece):
            beats = replace(beats, gaps_s=piece.gaps_if_loud_s)

        if piece.delay_votes.any():
            beats = replace(beats, delay_s=self._delay_s(piece))
            self._last_delay_s = beats.delay_s.mean(-1)
        elif self._last_delay_s is not None and len(beats):
            # Without an ECG, the span assumed the usual delay for its main channel. Use this patient's instead.
            main_channel = beats.weights.sum(0).argmax()
            excess_s = (self._last_delay_s - piece.usual_delay_s)[main_channel].nan_to_num()
            beats = replace(beats, time_s=beats.time_s - excess_s)
        return self._cut(beats, start_s, end_s)

    def _delay_s(self, piece: Piece) -> Tensor:
        """A span's delays, corrected to the record's if a regular rhythm made it pair pulses with the wrong beats."""
        if self._record_delay_s is None:
            return piece.beats.delay_s
        chosen_s = likeliest_delay(piece.delay_votes, piece.usual_delay_s)
        shift_s = followed_delay(piece.delay_votes, self._record_delay_s, self._record_delay_s) - chosen_s
        off_by_a_beat = shift_s.abs() > 2 * DRIFT_S
        return piece.beats.delay_s + (shift_s * off_by_a_beat)[:, None]

    def _is_loud(self, piece: Piece) -> bool:
        if self._size is None:
            return False
        is_loud = (piece.size > QUIET_LEVEL * self._size) & (self._size > 0)
        return bool(is_loud.any())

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
        meets_next = edges_s[2::2] - edges_s[1:-1:2] < 2 / FS  # each start against the previous end
        at_seam[1:-1:2] = meets_next
        at_seam[2::2] = meets_next
        joined[name] = edges_s[~at_seam].view(-1, 2)
    return replace(parts[0], end_s=parts[-1].end_s, **joined)


def _mostly_beats(beats: Beats) -> bool:
    """Whether beats cover over half of the span. Only then is its usual size the size of its beats."""
    covered_s = beats.intervals_s.clamp_max(LONGEST_INTERVAL_S).nansum()
    return bool(covered_s > (beats.end_s - beats.start_s) / 2)
