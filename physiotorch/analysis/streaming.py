"""Beats from signals that are still arriving."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from physiotorch.analysis.batch import Analyzer
from physiotorch.analysis.spans import Parts, analyze_spans
from physiotorch.analysis.usable import usable_seconds, with_unusable
from physiotorch.beats import Beats
from physiotorch.beats.network import Choice
from physiotorch.beats.robust import Robust
from physiotorch.beats.stitching import SEAM_S, Stitcher, concatenate
from physiotorch.devices import choose_device
from physiotorch.records import Channel, Kind, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import view
from physiotorch.signals.spans import Span

HOP_S = 2.0
LOOKAHEAD_S = 3.0
HISTORY_S = 49.0


@dataclass
class _Bed:
    samples: Tensor  # (channel, time): the recent past, and whatever has not been looked at yet
    first_sample: int = 0
    done_s: float = 0.0
    stitcher: Stitcher = field(default_factory=Stitcher)

    @property
    def received(self) -> int:
        return self.first_sample + self.samples.shape[-1]


class StreamingSegmenter:
    """The default method of `segment` over a moving window, for one bed or for many as one batch.

    A beat is returned at the latest by the push that brings the signal `MAX_DELAY_S` past it. The windows lie on a
    fixed grid of time, so the result does not depend on how the signal is cut into chunks.

    Args:
        kinds: the name and kind of each row of a chunk, such as `{"II": "ecg", "ART": "abp"}`.
        fs: their sampling rate, in Hz.
        beds: None for one bed. With a number, `push` and `flush` take and give one item for each bed.
        model, device: those of `segment`.

    Example:
        >>> import physiotorch as pt
        >>> stream = pt.StreamingSegmenter({"II": "ecg"}, fs=250.0)
        >>> len(stream.push(pt.simulate(20).record["II"].samples[None])) + len(stream.flush())
        25
    """

    MAX_DELAY_S = HOP_S + LOOKAHEAD_S + SEAM_S

    def __init__(
        self,
        kinds: Mapping[str, str],
        fs: float,
        *,
        beds: int | None = None,
        model: Choice = None,
        device: str | torch.device = "auto",
    ) -> None:
        if not kinds or not set(kinds.values()) <= set(CARDIAC):
            raise ValueError(f"kinds must map each channel to one of {', '.join(CARDIAC)}, got {dict(kinds)}")
        if not 0 < fs < math.inf:
            raise ValueError(f"fs must be a positive rate in Hz, got {fs}")
        if beds is not None and beds < 1:
            raise ValueError(f"beds must be None or at least 1, got {beds}")
        self._kinds = {name: Kind(kind) for name, kind in kinds.items()}
        self._fs, self._device, self._single = fs, choose_device(device), beds is None
        self._analyzer = Analyzer.choose(method=Robust.choose(model).to(self._device))
        self._beds = [_Bed(torch.empty(len(kinds), 0)) for _ in range(beds or 1)]

    def push(self, chunk: ArrayLike | Sequence[ArrayLike]) -> Beats | list[Beats]:
        """Add samples (channel, time), NaN where missing, and return the beats that have become final.

        For several beds, give one chunk for each. Their lengths may differ, and may be 0.
        """
        chunks = [self._checked(item) for item in ([chunk] if self._single else chunk)]  # type: ignore[union-attr]
        if len(chunks) != len(self._beds):
            raise ValueError(f"chunk must hold one item for each of the {len(self._beds)} beds, got {len(chunks)}")
        for bed, samples in zip(self._beds, chunks, strict=True):
            bed.samples = torch.cat([bed.samples, samples], -1)
        return self._advance(final=False)

    def flush(self) -> Beats | list[Beats]:
        """Return the beats that were still waiting for more signal. Call it when the recording ends."""
        return self._advance(final=True)

    def _checked(self, chunk: object) -> Tensor:
        samples = torch.asarray(chunk, dtype=torch.float32, device="cpu", copy=True, requires_grad=False)
        if samples.ndim != 2 or len(samples) != len(self._kinds):
            raise ValueError(f"a chunk must have shape ({len(self._kinds)}, time), got {tuple(samples.shape)}")
        return samples.masked_fill_(samples.isinf(), torch.nan)

    def _advance(self, final: bool) -> Beats | list[Beats]:
        parts = [[Beats.none(tuple(self._kinds), bed.done_s, bed.done_s)] for bed in self._beds]
        while due := [(i, end) for i, bed in enumerate(self._beds) if (end := self._next_end_s(bed, final))]:
            windows = [self._window(self._beds[i], end_s + LOOKAHEAD_S) for i, end_s in due]
            spans = analyze_spans(self._analyzer, windows, self._device, Parts.BEATS)
            for (i, end_s), (piece, _) in zip(due, spans, strict=True):
                bed = self._beds[i]
                # A window of quality is not yet whole when its first beats are due, so every channel goes by its trust.
                piece = replace(piece, beats=with_unusable(piece.beats, usable_seconds(piece.beats)))
                parts[i].append(bed.stitcher.take(piece, bed.done_s, end_s))
                forget = max(math.floor((end_s - HISTORY_S) * self._fs) - bed.first_sample, 0)
                bed.samples, bed.first_sample, bed.done_s = bed.samples[:, forget:], bed.first_sample + forget, end_s
        results = [concatenate(of_bed) for of_bed in parts]
        return results[0] if self._single else results

    def _next_end_s(self, bed: _Bed, final: bool) -> float | None:
        received_s = bed.received / self._fs
        if final:
            return received_s if received_s > bed.done_s else None
        return bed.done_s + HOP_S if received_s >= bed.done_s + HOP_S + LOOKAHEAD_S else None

    def _window(self, bed: _Bed, end_s: float) -> Span:
        rows = zip(self._kinds.items(), bed.samples, strict=True)
        channels = tuple(Channel(name, kind, self._fs, row, "", bed.first_sample) for (name, kind), row in rows)
        record = Record(channels, "stream", (), bed.first_sample / self._fs, bed.received / self._fs)
        return Span.whole(view(record, end_s - HISTORY_S, end_s))
