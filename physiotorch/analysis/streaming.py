"""Beats from signals that are still arriving."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from physiotorch.analysis.batch import Analyzer
from physiotorch.analysis.joining import SEAM_S, Neighbors, Seams, Traits, adapted
from physiotorch.analysis.spans import Parts, SpanResult, analyze_spans, blank_results, gather
from physiotorch.analysis.usable import usable_seconds, with_unusable
from physiotorch.beats import Beats
from physiotorch.beats.delays import USUAL_DELAY_S
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.network import Choice
from physiotorch.beats.result import beats_in_row
from physiotorch.devices import CPU, choose_device
from physiotorch.dsp.padded import download_rows
from physiotorch.records import Channel, Kind, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import view
from physiotorch.signals.spans import Span

HOP_S = 2.0  # beats become final in steps of this; shorter means less delay and more computation
LOOKAHEAD_S = 3.0  # the signal that must follow a beat before it is final
HISTORY_S = 49.0  # the window that each step analyzes, including the lookahead

Chunk = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]


@dataclass
class _Bed:
    channels: list[Channel]  # the recent past, and whatever has not been looked at yet
    last_step: SpanResult  # it tells the next one which beat came last
    done_s: float = 0.0

    @property
    def received_s(self) -> list[float]:
        return [(channel.first_sample + len(channel.samples)) / channel.fs for channel in self.channels]

    def append(self, rows: Sequence[Tensor]) -> None:
        pairs = zip(self.channels, rows, strict=True)
        self.channels = [replace(channel, samples=torch.cat([channel.samples, row])) for channel, row in pairs]

    def fill_up(self) -> None:
        """Pad the channels that ended early with NaN, up to the longest one."""
        lags_s = [max(self.received_s) - received_s for received_s in self.received_s]
        counts = [int(lag_s * channel.fs) for lag_s, channel in zip(lags_s, self.channels, strict=True)]
        self.append([torch.full((count,), torch.nan) for count in counts])

    def between(self, start_s: float, end_s: float) -> Record:
        return view(Record(tuple(self.channels), "stream", (), 0.0, max(self.received_s)), start_s, end_s)

    def finish_until(self, end_s: float) -> None:
        self.done_s = end_s
        self.channels = list(self.between(end_s - HISTORY_S, math.inf).channels)


class StreamingSegmenter:
    """The default method of `segment` over a moving window, for one bed or for many as one batch.

    A beat is returned no later than the push that takes the signal `MAX_DELAY_S` past it. The windows lie on a fixed
    time grid, so the result does not depend on how the signal is cut into chunks.

    Args:
        kinds: the name and kind of each row of a chunk, such as `{"II": "ecg", "ART": "abp"}`.
        fs: one sampling rate in Hz, or one for each name. Beats wait for the channel that lags the most.
        beds: None for one bed. With a number, `push` and `flush` take and give one item for each bed.
        model, device: those of `segment`.

    Examples:
        >>> import physiotorch as pt
        >>> stream = pt.StreamingSegmenter({"II": "ecg"}, fs=250.0)
        >>> len(stream.push(pt.simulate(20).record["II"].samples[None])) + len(stream.flush())
        25
    """

    MAX_DELAY_S = HOP_S + LOOKAHEAD_S + SEAM_S

    def __init__(
        self,
        kinds: Mapping[str, str],
        fs: float | Mapping[str, float],
        *,
        beds: int | None = None,
        model: Choice = None,
        device: str | torch.device = "auto",
    ) -> None:
        if not kinds or not set(kinds.values()) <= set(CARDIAC):
            raise ValueError(f"kinds must map each channel to one of {', '.join(CARDIAC)}, got {dict(kinds)}")
        rates = fs if isinstance(fs, Mapping) else dict.fromkeys(kinds, fs)
        if set(rates) != set(kinds):
            raise ValueError(f"fs must give a rate for each of {list(kinds)}, got {list(rates)}")
        if not all(0 < rate < math.inf for rate in rates.values()):
            raise ValueError(f"fs must be a positive rate in Hz, got {fs}")
        if beds is not None and beds < 1:
            raise ValueError(f"beds must be None or at least 1, got {beds}")
        self._names = tuple(kinds)
        self._device = choose_device(device)
        self._single = beds is None
        self._analyzer = Analyzer.choose(method=BeatDetector.choose(model).to(self._device))
        empty = [Channel(name, Kind(kind), rates[name], torch.empty(0)) for name, kind in kinds.items()]
        (nothing,) = blank_results([Span.whole(Record(tuple(empty), "stream", (), 0.0, 0.0))])
        self._beds = [_Bed(empty, nothing) for _ in range(beds or 1)]
        self._usual_delay_s = torch.tensor([USUAL_DELAY_S[channel.kind] for channel in empty])
        self._size, self._excess_s = torch.zeros(2, len(self._beds), len(empty))  # as in `Neighbors`, for each bed

    def push(self, chunk: Chunk | Sequence[Chunk]) -> Beats | list[Beats]:
        """Add samples, NaN where missing, and return the beats that have become final.

        A chunk is an array (channel, time), or a row for each channel in a list or by its name in a dict.
        For several beds, give one chunk for each. Their lengths may differ, and may be 0.
        """
        chunks = [self._checked(item) for item in ([chunk] if self._single else chunk)]  # type: ignore[union-attr]
        if len(chunks) != len(self._beds):
            raise ValueError(f"chunk must hold one item for each of the {len(self._beds)} beds, got {len(chunks)}")
        for bed, rows in zip(self._beds, chunks, strict=True):
            bed.append(rows)
        return self._advance(final=False)

    def flush(self) -> Beats | list[Beats]:
        """Return the beats that were still waiting for more signal. Call it when the recording ends."""
        for bed in self._beds:
            bed.fill_up()
        return self._advance(final=True)

    def _checked(self, chunk: Any) -> list[Tensor]:
        """A row for each channel."""
        if isinstance(chunk, Mapping):
            if not set(chunk) <= set(self._names):
                raise ValueError(f"a chunk must name channels among {list(self._names)}, got {list(chunk)}")
            chunk = [chunk.get(name, []) for name in self._names]
        rows = list(chunk) if np.iterable(chunk) else []
        if len(rows) != len(self._names) or any(np.ndim(row) != 1 for row in rows):
            got = tuple(getattr(chunk, "shape", [len(rows)]))
            raise ValueError(f"a chunk must have shape ({len(self._names)}, time), got {got}")
        return [torch.asarray(row, dtype=torch.float32, device="cpu", copy=True, requires_grad=False) for row in rows]

    def _advance(self, final: bool) -> Beats | list[Beats]:
        steps = [[bed.last_step._replace(start_s=bed.done_s)] for bed in self._beds]
        while due := self._due(final):
            for (i, end_s), result in zip(due, self._analyze(due), strict=True):
                bed = self._beds[i]
                bed.last_step = result._replace(start_s=bed.done_s, end_s=end_s)
                steps[i].append(bed.last_step)
                bed.finish_until(end_s)
        results = [Beats.none(self._names, bed.done_s, bed.done_s) for bed in self._beds]
        if advanced := [i for i, of_bed in enumerate(steps) if len(of_bed) > 1]:
            spans, seams = Seams.gather([steps[i] for i in advanced], CPU)
            beats = seams.join_beats(spans.beats)
            for row, i in enumerate(advanced):
                results[i] = beats_in_row(beats, row, self._names)
        return results[0] if self._single else results

    def _analyze(self, due: Sequence[tuple[int, float]]) -> list[SpanResult]:
        """The window of each bed that is due, with what it learns from the bed's past."""
        window_ends_s = [(self._beds[i], end_s + LOOKAHEAD_S) for i, end_s in due]
        windows = [Span.whole(bed.between(end_s - HISTORY_S, end_s)) for bed, end_s in window_ends_s]
        results = analyze_spans(self._analyzer, windows, self._device, Parts.BEATS)
        spans = download_rows(gather(results, self._device))
        # A quality window is still incomplete when its first beats are due, so only the trust is used.
        spans = replace(spans, beats=with_unusable(spans.beats, usable_seconds(spans.beats)))

        beds = [i for i, _ in due]
        traits = Traits.of(spans)
        size = traits.size.where(traits.has_size[:, None], self._size[beds])
        excess_s = (
            (traits.delay_s - self._usual_delay_s).nan_to_num().where(traits.has_delays[:, None], self._excess_s[beds])
        )
        self._size[beds], self._excess_s[beds] = size, excess_s
        spans = adapted(spans, Neighbors(size, excess_s, torch.zeros_like(size)))
        return [result._replace(batch=spans, row=row) for row, result in enumerate(results)]

    def _due(self, final: bool) -> list[tuple[int, float]]:
        """The beds that have enough signal for another step, each with the time at which that step ends."""
        ends_s = [self._next_end_s(bed, final) for bed in self._beds]
        return [(i, end_s) for i, end_s in enumerate(ends_s) if end_s]

    def _next_end_s(self, bed: _Bed, final: bool) -> float | None:
        if final:
            return max(bed.received_s) if max(bed.received_s) > bed.done_s else None
        return bed.done_s + HOP_S if min(bed.received_s) >= bed.done_s + HOP_S + LOOKAHEAD_S else None
